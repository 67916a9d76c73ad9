"""The library's messages in the words of the command line."""

import re

_PHRASES = {
    'miss="drop"': "--drop-missing",
    'weight_type="sampling"': "--weight-type sampling",
    'conf_int("lr")': "--limits lr",
    'method="lr"': "--limits lr",
    'method="wald"': "--limits wald",
    'vce="robust"': "--cov robust",
    "cluster=: a column name, or one label per observation": "--cluster",
    "weight_type needs weights": "--weight-type needs --weight",
    "cluster and the HAC settings": "--cluster and --lags",
    "no account of cluster": "no account of --cluster",
}
# No message uses these words in another sense; a user's own names come in quotes.
_ANYWHERE = {
    "max_iters": "--max-iters",
    "max_time": "--max-time",
    "hac_lags": "--lags",
    "num_sample": "--bootstrap",
    "boot_fname": "--draws",
    "cov_par": "--cov",
    "start_value": "--start",
}
_AS_SUBJECT = {
    "state": "--seed",
    "initial": "--start",
    "start": "--start",
    "bounds": "--bound",
    "the exposure": "--exposure",
}
_AS_SUBJECT |= {name: f"--{name}" for name in ("weight", "cluster", "censor", "where", "lnlsq")}
_READING = "sep|decimal|encoding|header|sheet|missing|text|skip|nrows"


def in_flags(message: str) -> str:
    # The lines under a parse error only repeat its position.
    text = " ".join(message.partition("\n    ")[0].split())
    for phrase, flag in _PHRASES.items():
        text = text.replace(phrase, flag)
    text = re.sub(rf"'[^' ]*'|\b({'|'.join(_ANYWHERE)})\b", lambda found: _ANYWHERE.get(found[1], found[0]), text)
    text = re.sub(
        rf"^({'|'.join(_AS_SUBJECT)})\b(?= (must|is|are|has|names|needs|may)\b|=|\[)",
        lambda found: _AS_SUBJECT[found[1]],
        text,
    )
    before, reading, after = text.partition("read_table ")
    after = re.sub(
        rf"""\b({_READING})=\[?("[^"]*"|'[^']*'|\d+)?\]?""",
        lambda option: f"--{option[1]} {option[2] or ''}".strip(),
        after,
    )
    return before + after if reading else text
