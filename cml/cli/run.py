"""Running a command without ever showing a traceback."""

import argparse
import contextlib
import errno
import io
import os
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from cml.cli.arguments import Parser, assignments, bound_pair
from cml.cli.messages import in_flags
from cml.cli.output import render
from cml.data.files.grid import Options
from cml.data.files.reader import read_leniently
from cml.errors import CMLWarning, ConvergenceWarning, InputError, listing, warn
from cml.estimation.result import Result
from cml.inference.resampling.run import check_replicates
from cml.settings import Settings
from cml.streams import STREAM_FAULTS, is_terminal, tell

NOT_CONVERGED, BAD_INPUT, INTERRUPTED = 1, 2, 130
Fit = Callable[[argparse.Namespace, Any, dict[str, Any]], Result]


def run(parser: Parser, fit: Fit, arguments: Sequence[str] | None) -> int:
    def say(kind: str, message: object) -> None:
        tell(f"{parser.prog}: {kind}: {in_flags(str(message))}", sys.stderr)

    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():  # the command owns its process, and this is its main thread
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", CMLWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.showwarning = lambda message, *rest, **more: say("warning", message)
        try:
            result, skipped = _fit_and_report(parser.read(sys.argv[1:] if arguments is None else arguments), fit)
        except (InputError, OSError, MemoryError) as error:
            say("error", error if str(error) else "out of memory")
            return BAD_INPUT
        except KeyboardInterrupt:
            say("error", "interrupted")
            return INTERRUPTED
    if not result.converged:
        say(
            "error",
            f"return code {result.retcode}, {result.message}" + f". So {listing(skipped)} gave nothing" * bool(skipped),
        )
    return 0 if result.converged else NOT_CONVERGED


def _fit_and_report(given: argparse.Namespace, fit: Fit) -> tuple[Result, list[str]]:
    """The result, and the options that its failure left without effect."""
    _check(given)
    settings = {
        "constraints": given.constraint,
        "bounds": assignments(given.bound, "--bound", "NAME=LOW:HIGH", bound_pair) or None,
        "weight": given.weight,
        "weight_type": given.weight_type,
        "where": given.where,
        "miss": "drop" if given.drop_missing else "refuse",
        "max_iters": given.max_iters,
        "max_time": given.max_time,
        "cluster": given.cluster and (given.cluster[0] if len(given.cluster) == 1 else given.cluster),
        "hac_lags": given.lags,
        "alpha": None if given.level is None else 1 - given.level / 100,
        "df": given.df,
        "state": given.seed,
        "boot_fname": given.draws,
        "num_sample": given.bootstrap if given.cov == "bootstrap" else None,
    }
    given.start = assignments(given.start, "--start", "NAME=VALUE", float) or None
    with _data(given) as data:
        result = fit(given, data, settings)
        has_limits = result._fitted.solution.stationary
        limits = result.conf_int(given.limits) if given.limits and has_limits else None
        draws = None
        if given.bootstrap is not None and has_limits:
            draws = result.draws or result.bootstrap(given.bootstrap)
        _print(render(given.format, result, limits, draws), for_people=given.format == "table")
        if given.plot and result.converged:
            _plot(result, given.plot)
    made = {"--limits": has_limits, "--bootstrap": has_limits, "--plot": result.converged}
    return result, [flag for flag, done in made.items() if getattr(given, flag[2:]) and not done]


def _check(given: argparse.Namespace) -> None:
    """Before the time for the fit is spent."""
    if given.level is not None and not 1 < given.level < 100:
        hint = f"; for {100 * given.level:g}%, write {100 * given.level:g}" if 0 < given.level < 1 else ""
        raise InputError(f"--level is a percentage, and must be between 1 and 100, not {given.level:g}{hint}")
    if given.plot and (
        Path(given.plot).suffix.lower() not in (".png", ".pdf", ".svg") or not Path(given.plot).parent.is_dir()
    ):
        raise InputError(f"--plot needs a .png, .pdf or .svg file in a folder that exists, not {given.plot!r}")
    if given.bootstrap is not None:
        check_replicates(Settings(num_sample=given.bootstrap, max_time=given.max_time))
    resampling = given.bootstrap is not None or given.cov == "bootstrap"
    if given.draws and not resampling:
        raise InputError("--draws needs --bootstrap")
    shows_limits = given.limits or given.bootstrap or (given.model == "nl" and given.format not in ("json", "csv"))
    for flag, value, used, needs in (
        ("--seed", given.seed, resampling, "--bootstrap"),
        ("--level", given.level, shows_limits or (given.model == "nl" and given.plot), "--limits or --bootstrap"),
        ("--lags", given.lags, given.cov in (None, "hac"), "--cov hac"),
    ):
        if value is not None and not used:
            warn(f"{flag} has no effect without {needs}")


@contextlib.contextmanager
def _data(given: argparse.Namespace) -> Iterator[Any]:
    """The file's name, so that a large one may be streamed; or its table, where options say how to read it."""
    sep = "\t" if given.sep in ("tab", r"\t") else given.sep
    marks = tuple(given.missing), tuple(given.text_columns)
    options = Options(sep, given.decimal, given.encoding, given.header, given.sheet, *marks, given.skip, given.nrows)
    whole = options != Options() or given.bootstrap is not None or given.cov == "bootstrap" or given.plot
    if given.file != "-":
        yield read_leniently(given.file, options) if whole else given.file
        return
    if sys.stdin is None or sys.stdin.isatty():
        raise InputError("- stands for standard input, but nothing is piped to it")
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder) / "standard input", "wb") as copy:  # the binary formats need to seek
            shutil.copyfileobj(sys.stdin.buffer, copy)
        try:
            yield read_leniently(path, options)
        except InputError as error:
            raise InputError(str(error).replace(repr(str(path)), "standard input"), error.retcode) from None


def _print(text: str, for_people: bool) -> None:
    stream = sys.stdout
    try:
        # Windows gives a redirected stream the local code page, which neither holds all names nor travels.
        if isinstance(stream, io.TextIOWrapper) and not (for_people or is_terminal(stream)):
            stream.reconfigure(encoding="utf-8", errors=stream.errors)
        print(text, end="", flush=True)
    except OSError as error:
        with contextlib.suppress(*STREAM_FAULTS), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())  # or Python would try again as it exits
        # A reader such as head has seen enough, which Windows calls an invalid argument. The fit's status stands.
        if not (isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)):
            raise InputError(f"cannot write to standard output: {error.strerror}") from None


def _plot(result: Result, path: str) -> None:
    import matplotlib

    matplotlib.use("Agg")
    figure = result.plot() if hasattr(result, "plot") else result.profile().plot()
    try:
        figure.savefig(path, dpi=150)
    except OSError as error:
        raise InputError(f"cannot write the plot to {path!r}: {error.strerror or error}") from None
