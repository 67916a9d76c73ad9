"""The cml command."""

import argparse
from collections.abc import Sequence
from typing import Any

from cml.cli.arguments import add_command, top_parser
from cml.cli.run import run
from cml.estimation.mlexp import mlexp
from cml.estimation.result import Result
from cml.least_squares.nl import nl

COVARIANCES = ("hessian", "opg", "robust", "cluster", "hac")


def main(arguments: Sequence[str] | None = None) -> int:
    parser, commands = top_parser("cml", "Fit a model that is typed as text to a data file, under any constraints.")
    squares = add_command(
        commands,
        "nl",
        "nonlinear least squares",
        "EXPRESSION",
        "cml nl growth.csv 'y = {top=1}*(1 - exp(-{rate=0.1}*x))' --bound rate=0: --limits lr",
        ("gnr", "robust", "hc2", "hc3", "cluster", "hac", "bootstrap", "jackknife"),
        ("analytic", "frequency", "importance", "sampling"),
    )
    squares.add_argument("--lnlsq", type=float, metavar="SHIFT", help="fit ln(y - SHIFT)")
    example = "cml mlexp visits.dta 'y*{xb: age income _cons} - exp({xb:})' -c 'xb_age >= 0' --cov robust"
    add_command(commands, "mlexp", "maximum likelihood", "EXPRESSION", example, COVARIANCES)
    return run(parser, _fit, arguments)


def _fit(given: argparse.Namespace, data: Any, settings: dict[str, Any]) -> Result:
    if given.model == "mlexp":
        return mlexp(given.text, data, given.start, cov_par=given.cov, **settings)
    own = {"vce": given.cov, "lnlsq": given.lnlsq}
    return nl(given.text, data, given.start, **own, **settings)
