"""From the names and values of GAUSS globals to those of settings."""

import difflib
import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from cml.errors import InputError, listing, unknown_name, warn

# Names without their prefix, underscores and capitals.
_OTHER_SPELLINGS = {
    "gridradius": "grid_search_radius",
    "gridssearch": "grid_search",
    "usergrad": "user_num_grad",
    "userhess": "user_num_hess",
    "gradtol": "dir_tol",
    "zerotruncate": "truncated",
}
_OUTPUTS = {
    "lagrange": "result.lagrange",
    "finalhess": "result.final_hess",
    "hesscov": 'result.covariance("hessian")',
    "xprodcov": 'result.covariance("opg")',
    "iterdata": "result.iter_data",
    "cutpoint": "the second output of CMLHist",
    "version": "cml.__version__",
}
_OPTIONS: dict[str, tuple[str, Any]] = {
    word: (name, word)
    for name, words in {
        "algorithm": "bfgs dfp newton nr bhhh",
        "line_search": "one stepbt half brent bhhhstep",
        "cov_par": "nocov info xprod hetcon",
        "grad_method": "central forward backward",
    }.items()
    for word in words.split()
} | {word: ("output", level) for level, word in enumerate(("none", "file", "screen"))}
_OPTIONS["trust"] = ("trust", True)  # not in the 2.0 manual, but King's EI uses it
_CML_RULES = {1: "bfgs", 2: "dfp", 3: "newton", 4: "bhhh", 5: "scaled-bfgs", 6: "scaled-dfp"}
_MAXLIK_RULES = {2: "bfgs", 3: "dfp", 4: "newton", 5: "bhhh"}
_CHARACTER_VECTORS = ("par_names", "altnam", "select", "kernel", "inference", "censor", "fix", "weight")
_BRACED = re.compile(r"\s*\{(.*)\}\s*", re.DOTALL)
# The lone numbers by which GAUSS says "not set".
_UNSET = {"weight": (0, 1), "active": (1,)} | dict.fromkeys(
    (
        "switch", "select", "par_names", "altnam", "center", "increment", "end_points", "smoothing", "truncate",
        "boot_fname", "censor", "fix", "start_value",
    ),
    (0,),
)  # fmt: skip


def translate(given: Iterable[tuple[str, Any]], fields: Iterable[str]) -> dict[str, Any]:
    """Keywords for a settings class with these fields. As in GAUSS, the options override single globals."""
    known = {_bare(name): name for name in fields}
    known |= {spelling: name for spelling, name in _OTHER_SPELLINGS.items() if _bare(name) in known}
    settings: dict[str, Any] = {}
    options: dict[str, Any] = {}
    spellings: dict[str, str] = {}
    for spelling, value in given:
        key = _bare(spelling)
        key = key if key in known else _bare(re.sub(r"(?i)^_*(cmlc?|max)_", "", spelling))
        if key == "options":
            options |= _read_options(value)
        elif key in _OUTPUTS:
            raise InputError(f"{spelling} is an output; its place is taken by {_OUTPUTS[key]}")
        elif key not in known:
            close = difflib.get_close_matches(key, list(known), 1)
            hint = (
                f"did you mean {known[close[0]]}?"
                if close
                else "see the porting guide; CMLCount's go to CountSettings.from_gauss"
            )
            raise InputError(f"unknown global {spelling!r}; {hint}")
        else:
            settings[known[key]] = _read_value(known[key], key, value)
            spellings[known[key]] = spelling
    for name in ("algorithm", "switch"):
        if name not in options and re.match(r"(?i)_*max_", spellings.get(name, "")):
            _warn_of_maxlik_numbers(spellings[name], settings[name])
    return settings | options


def _warn_of_maxlik_numbers(spelling: str, value: Any) -> None:
    """``value`` is an algorithm, or a switch table, whose first row holds algorithms."""
    for number in np.array(value, dtype=object, ndmin=1)[:1].reshape(-1).tolist():
        if isinstance(number, int | Real) and number in _CML_RULES:
            if meant := _MAXLIK_RULES.get(int(float(number))):
                maxlik = f'in MAXLIK it means "{meant}"'
            else:
                maxlik = "MAXLIK has other numbers: " + listing(f'{at} is "{one}"' for at, one in _MAXLIK_RULES.items())
            warn(
                f'the number {float(number):g} in {spelling} chooses "{_CML_RULES[int(float(number))]}", as in CML, '
                f"but {maxlik}. Give the algorithm by name"
            )


def _bare(name: str) -> str:
    return name.replace("_", "").lower()


def _read_options(value: Any) -> dict[str, Any]:
    words = re.findall(r"[^\s,{}]+", " ".join(map(str, np.ravel(value))).lower())
    for word in words:
        if word not in _OPTIONS and word != "0":
            raise InputError(unknown_name("option", word, list(_OPTIONS)))
    return dict(_OPTIONS[word] for word in words if word != "0")


def _read_words(text: str) -> list[Any]:
    """What stands between the braces of a character vector: words, quoted texts and column numbers."""
    found = re.findall(r'"([^"]*)"|([^\s,"]+)', text)
    return [int(word) if word.isdecimal() else word or quoted for quoted, word in found]


def _read_value(name: str, key: str, value: Any) -> Any:
    if name in _CHARACTER_VECTORS and isinstance(value, str) and (braced := _BRACED.fullmatch(value)):
        value = _read_words(braced[1])
    lone = value
    while isinstance(lone, list | tuple | np.ndarray) and np.size(np.array(lone, dtype=object)) == 1:
        lone = lone.item() if isinstance(lone, np.ndarray) else lone[0]
    if isinstance(lone, Real) and (math.isnan(lone) or lone in _UNSET.get(name, ())):
        return None
    if key == "zerotruncate":  # GAUSS's 0 asks for truncation
        if lone not in (0, 1):
            raise InputError(f"_cmlc_ZeroTruncate must be 0 (truncated) or 1, not {value!r}")
        return lone == 0
    return value if name in ("A", "C", "active", "start_value") else lone  # GAUSS has no scalars, only 1 x 1 matrices
