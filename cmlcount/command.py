"""The cmlcount command, which fits a model to a data file from the shell."""

import argparse
from collections.abc import Sequence
from typing import Any

from cml.cli.arguments import add_command, top_parser
from cml.cli.main import COVARIANCES
from cml.cli.run import run
from cmlcount import native
from cmlcount.result import CountResult

# Each model with its summary, a formula, and its own options.
_MODELS = {
    "poisson": ("Poisson regression", "y ~ x1 + x2", ("exposure", "truncated")),
    "negbin": ("negative binomial regression", "y ~ x1 + x2 | z", ("exposure", "truncated")),
    "hurdlep": ("hurdle Poisson regression", "y ~ x1 + x2 | z", ("exposure",)),
    "supreme": ("two related Poisson counts", "y1 + y2 ~ x1 | z", ()),
    "supreme2": ("two counts that share an unobserved third", "y1 + y2 ~ x1 | z | w", ()),
    "expon": ("exponential durations", "time ~ x1 + x2", ("censor",)),
    "expgam": ("gamma durations", "time ~ x1 + x2", ("censor",)),
    "pareto": ("Pareto durations", "time ~ x1 + x2", ("censor",)),
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "exposure": {"metavar": "COLUMN", "help": "its logarithm enters with coefficient 1"},
    "truncated": {"action": "store_true", "help": "the counts cannot be 0"},
    "censor": {"metavar": "COLUMN", "help": "1 for an observed duration, 0 for a censored one"},
}


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser, commands = top_parser(
        "cmlcount", "Fit a count or duration regression to a data file, under any constraints."
    )
    for name, (summary, formula, options) in _MODELS.items():
        example = f"cmlcount {name} data.csv '{formula}' -c 'x1 >= 0' --limits lr"
        group = add_command(commands, name, summary, "FORMULA", example, COVARIANCES)
        for option in options:
            group.add_argument(f"--{option}", **_OPTIONS[option])
    return run(parser, _fit, arguments)


def _fit(given: argparse.Namespace, data: Any, settings: dict[str, Any]) -> CountResult:
    own = {option: getattr(given, option) for option in _MODELS[given.model][2]}
    return getattr(native, given.model)(given.text, data, start_value=given.start, cov_par=given.cov, **own, **settings)
