"""The options that all commands take, and running a command without ever showing a traceback."""

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from cml.cli.output import FORMATS, render
from cml.data.files.grid import Options
from cml.data.files.reader import read_leniently
from cml.errors import CMLWarning, ConvergenceWarning, InputError
from cml.estimation.result import Result
from cml.version import __version__

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
Fit = Callable[[argparse.Namespace, Any, dict[str, Any]], Result]
EPILOG = "Exit status: 0 for a converged fit, 1 for one that did not converge, 2 for bad input."


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(**options, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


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
    parser.add_argument("file", metavar="FILE", help="text, Stata, GAUSS, NumPy, Excel or Parquet")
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
    model.add_argument("--drop-missing", action="store_true", help="leave out rows with missing values")
    model.add_argument("--max-iters", type=int, metavar="N", help="limit the iterations")
    inference = parser.add_argument_group("inference")
    inference.add_argument("--cov", choices=variances, metavar="KIND", help=f"the covariance: {', '.join(variances)}")
    inference.add_argument("--cluster", metavar="COLUMN", help="clusters for the covariance and the bootstrap")
    inference.add_argument("--lags", type=int, metavar="N", help="lags of the HAC covariance")
    inference.add_argument("--limits", choices=("t", "wald", "lr"), help="add confidence limits")
    inference.add_argument("--level", type=float, default=95.0, metavar="PERCENT", help="of the limits (default: 95)")
    inference.add_argument("--bootstrap", type=int, metavar="N", help="add a bootstrap of N replicates")
    inference.add_argument("--seed", type=int, metavar="N", help="of the bootstrap")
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


def _limits(text: str) -> tuple[float | None, ...]:
    low, high = text.split(":")
    return tuple(float(side) if side.strip() else None for side in (low, high))


def run(parser: Parser, fit: Fit, arguments: Sequence[str] | None) -> int:
    def say(kind: str, message: object) -> None:
        # The lines under a parse error only repeat its position; and here the reading options are flags.
        text = " ".join(str(message).partition("\n    ")[0].split()).replace('miss="drop"', "--drop-missing")
        text = text.replace('weight_type="sampling"', "--weight-type sampling")
        print(f"{parser.prog}: {kind}: {_as_flags(text)}", file=sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", CMLWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.showwarning = lambda message, *rest, **more: say("warning", message)
        try:
            result = _fit_and_report(parser.parse_args(arguments), fit)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except (InputError, OSError, MemoryError) as error:
            say("error", error if str(error) else "out of memory")
            return BAD_INPUT
        except KeyboardInterrupt:
            say("error", "interrupted")
            return INTERRUPTED
    if not result.converged:
        say("error", f"return code {result.retcode}, {result.message}")
    return 0 if result.converged else NOT_CONVERGED


def _as_flags(text: str) -> str:
    before, found, after = text.partition("read_table ")
    after = re.sub(
        r"""\b(sep|decimal|encoding|header|sheet|missing|text)=\[?("[^"]*"|'[^']*')?\]?""",
        lambda m: f"--{m[1]} {m[2] or ''}".strip(),
        after,
    )
    return before + after if found else text


def _fit_and_report(given: argparse.Namespace, fit: Fit) -> Result:
    if not 0 < given.level < 100:
        raise InputError(f"--level must be between 0 and 100, not {given.level:g}")
    if given.plot and (
        Path(given.plot).suffix.lower() not in (".png", ".pdf", ".svg") or not Path(given.plot).parent.is_dir()
    ):
        raise InputError(f"--plot needs a .png, .pdf or .svg file in a folder that exists, not {given.plot!r}")
    sep = "\t" if given.sep in ("tab", r"\t") else given.sep
    options = Options(
        sep, given.decimal, given.encoding, given.header, given.sheet, tuple(given.missing), tuple(given.text_columns)
    )
    settings = {
        "constraints": given.constraint,
        "bounds": assignments(given.bound, "--bound", "NAME=LOW:HIGH", _limits) or None,
        "weight": given.weight,
        "weight_type": given.weight_type,
        "miss": "drop" if given.drop_missing else "refuse",
        "max_iters": given.max_iters,
        "cluster": given.cluster,
        "hac_lags": given.lags,
        "alpha": 1 - given.level / 100,
        "state": given.seed,
    }
    given.start = assignments(given.start, "--start", "NAME=VALUE", float) or None
    result = fit(given, given.file if options == Options() else read_leniently(given.file, options), settings)
    limits = (
        result.conf_int(given.limits) if given.limits and result.retcode in (0, 20) and _has_errors(result) else None
    )
    draws = result.bootstrap(given.bootstrap) if given.bootstrap is not None and result.converged else None
    print(render(given.format, result, limits, draws), end="", flush=True)
    if given.plot and result.converged:
        import matplotlib

        matplotlib.use("Agg")
        (result.plot() if hasattr(result, "plot") else result.profile().plot()).savefig(given.plot, dpi=150)
    return result


def _has_errors(result: Result) -> bool:
    return result._fitted.solution.stationary
