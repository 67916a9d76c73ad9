"""The options that all commands take."""

import argparse
import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

from cml.cli.output import FORMATS
from cml.errors import InputError
from cml.version import __version__

EPILOG = "Exit status: 0 for a converged fit, 1 for one that did not converge, 2 for bad input."
_HIDDEN = "\0"  # no real argument can hold it


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        message = message.replace(_HIDDEN, "").replace(repr(_HIDDEN)[1:-1], "")
        raise InputError(f"{message} (see {self.prog} --help)")

    def read(self, arguments: Sequence[str]) -> argparse.Namespace:
        """An expression or a constraint may begin with a minus, which argparse would take for an option."""
        before = ["", *arguments]
        given = self.parse_args([_HIDDEN * _is_text(*pair) + pair[1] for pair in zip(before, arguments, strict=False)])
        for name, value in vars(given).items():
            if isinstance(value, str):
                setattr(given, name, value.removeprefix(_HIDDEN))
            elif isinstance(value, list):
                setattr(given, name, [item.removeprefix(_HIDDEN) for item in value])
        return given


def _is_text(before: str, argument: str) -> bool:
    if not re.match(r"-[^-]", argument) or re.fullmatch(r"-[a-zA-Z]|-\d+|-\d*\.\d+", argument):
        return False
    return before in ("-c", "--constraint", "--where", "--missing") or "{" in argument or not argument[1].isalpha()


def top_parser(name: str, description: str) -> tuple[Parser, Any]:
    parser = Parser(prog=name, description=description, epilog=EPILOG)
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    return parser, parser.add_subparsers(dest="model", required=True, metavar="MODEL")


def add_command(
    commands: Any,
    name: str,
    summary: str,
    text: str,
    example: str,
    variances: Sequence[str],
    weights: Sequence[str] = ("frequency", "sampling"),
) -> Any:
    """A subcommand with the common options. Returns the group for the model's own."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=f"Example:\n  {example}\n\n{EPILOG}",
    )
    parser.add_argument(
        "file", metavar="FILE", help="text, Stata, SPSS, SAS, GAUSS, NumPy, Excel or Parquet; - for standard input"
    )
    parser.add_argument("text", metavar=text, help="the model; quote it for the shell")
    model = parser.add_argument_group("model")
    model.add_argument(
        "-c", "--constraint", action="append", default=[], metavar="TEXT", help="such as 'a + b <= 1'; may be repeated"
    )
    model.add_argument(
        "--bound",
        action="append",
        default=[],
        metavar="NAME=LOW:HIGH",
        help="either limit may be empty; may be repeated",
    )
    model.add_argument(
        "--start", action="append", default=[], metavar="NAME=VALUE", help="a start value; may be repeated"
    )
    model.add_argument("--weight", metavar="COLUMN", help="weights")
    model.add_argument("--weight-type", choices=weights, help=f"default: {weights[0]}")
    model.add_argument("--where", metavar="CONDITION", help="use only these rows, such as 'age > 17'")
    model.add_argument("--drop-missing", action="store_true", help="leave out rows with missing values")
    model.add_argument("--max-iters", type=int, metavar="N", help="limit the iterations")
    model.add_argument("--max-time", type=float, metavar="MINUTES", help="limit the fit, and then the bootstrap")
    inference = parser.add_argument_group("inference")
    inference.add_argument("--cov", choices=variances, metavar="KIND", help=f"the covariance: {', '.join(variances)}")
    inference.add_argument(
        "--cluster",
        metavar="COLUMN",
        action="append",
        help="clusters for the covariance and the bootstrap; twice for two ways",
    )
    inference.add_argument("--lags", type=int, metavar="N", help="lags of the HAC covariance")
    inference.add_argument("--limits", choices=("t", "wald", "lr"), help="add confidence limits")
    inference.add_argument("--level", type=float, metavar="PERCENT", help="of the limits (default: 95)")
    inference.add_argument("--df", type=float, metavar="N", help="the degrees of freedom of t; inf for the normal")
    inference.add_argument("--bootstrap", type=int, metavar="N", help="add a bootstrap of N replicates")
    inference.add_argument("--seed", type=int, metavar="N", help="of the bootstrap")
    inference.add_argument("--draws", metavar="FILE", help="keep the bootstrap's draws there; a second run resumes")
    output = parser.add_argument_group("output")
    output.add_argument("--format", choices=FORMATS, default="table", help="default: table")
    output.add_argument(
        "--plot", metavar="IMAGE", help="save a plot of the fit (for mlexp, of the profiles) as .png, .pdf or .svg"
    )
    reading = parser.add_argument_group("reading the file, where it leaves something open")
    reading.add_argument("--sep", metavar="CHARACTER", help="the delimiter; 'tab' for tabs, ' ' for aligned columns")
    reading.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    reading.add_argument("--encoding", metavar="NAME")
    reading.add_argument("--header", type=int, metavar="LINE", help="the line of the names, from 1; 0 for none")
    reading.add_argument("--skip", type=int, metavar="LINES", help="lines to pass over at the top")
    reading.add_argument("--nrows", type=int, metavar="ROWS", help="the most rows of data to read")
    reading.add_argument("--sheet", metavar="NAME")
    reading.add_argument(
        "--missing", action="append", default=[], metavar="MARK", help="a further mark of a missing value"
    )
    reading.add_argument(
        "--text", action="append", default=[], dest="text_columns", metavar="COLUMN", help="keep a column as text"
    )
    return model


def assignments(texts: Sequence[str], option: str, form: str, convert: Callable[[str], Any]) -> dict[str, Any]:
    found = {}
    for text in texts:
        name, sign, value = text.rpartition("=")
        try:
            found[name.strip()] = convert(value if sign else "?")
        except ValueError:
            raise InputError(f"{option} must look like {form}, not {text!r}") from None
    return found


def bound_pair(text: str) -> tuple[float | None, ...]:
    low, high = text.split(":")
    return tuple(float(side) if side.strip() else None for side in (low, high))
