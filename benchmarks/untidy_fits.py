"""Untidy likelihoods, with standard errors, beside SciPy's default minimize followed by statsmodels' approx_hess.

Arguments: the problems to run (default: all), and --first to time a script's first fit in a new process.
"""

import math
import statistics
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

from scipy import optimize

import cml
from benchmarks.timing import best_times, load_numba
from benchmarks.untidy import IDIOMS, STYLES

PROBLEMS = IDIOMS | STYLES
BUDGET = 1.0  # seconds for each way of fitting a problem
SAME_MAXIMUM = 1e-3
FORGIVEN = 0.02  # seconds
MOST_OVER_PEER, MOST_OVER_CHOICE = 2.0, 1.5


def fit(problem, **settings):
    return cml.fit(problem.loglik, problem.start, problem.data, bounds=problem.bounds, **settings)


def fit_recorded(problem):
    """None if the function cannot be recorded."""
    try:
        return fit(problem, jit=True)
    except cml.InputError:
        return None


def load_peer():
    """The peer's fit, which returns its maximum. statsmodels is imported here so that our first fit runs without it."""
    from statsmodels.tools.numdiff import approx_hess

    def peer(problem):
        def cost(p):
            return -problem.loglik(p, problem.data)

        found = optimize.minimize(cost, problem.start, bounds=problem.bounds)
        approx_hess(found.x, cost)
        return -found.fun

    return peer


def count_calls(fitter, problem):
    """Counted in a run of its own, so that the timed fits see the function without a wrapper."""
    calls = []

    def counted(p, data):
        calls.append(None)
        return problem.loglik(p, data)

    fitter(problem._replace(loglik=counted))
    return len(calls)


def shortfall(who, loglik, height):
    return [] if loglik >= height - SAME_MAXIMUM else [f"{who} is {loglik - height:+.1e} from SciPy's maximum"]


def race(name):
    """The columns of the problem's line, the seconds by way of fitting, and a list of what went wrong."""
    problem, peer, plain = PROBLEMS[name](), load_peer(), partial(fit, jit=False)
    ways = {"cml": fit, "SciPy": peer, "jit=True": fit_recorded, "jit=False": plain}
    runs = dict(zip(ways, best_times([partial(way, problem) for way in ways.values()], BUDGET), strict=True))
    seconds = {way: math.inf if outcome is None else spent for way, (spent, outcome) in runs.items()}
    _, height = runs.pop("SciPy")
    faults = []
    for way, (_, result) in runs.items():
        if result is not None:
            faults += shortfall(way, result.loglik, height)
    ran = str(runs["cml"][1].jit).partition(":")[0]
    columns = (
        f"{ran:12} {compare(seconds)} {1000 * seconds['jit=True']:9.1f} {1000 * seconds['jit=False']:9.1f} "
        f"{count_calls(plain, problem):6} {count_calls(peer, problem):7}"
    )
    return columns, seconds, faults


def first_fit(name, who):
    """Print the seconds and the maximum of one fit. This runs in a new process."""
    warnings.simplefilter("ignore")
    problem, fitter = PROBLEMS[name](), fit if who == "cml" else load_peer()
    began = time.perf_counter()
    outcome = fitter(problem)
    print(time.perf_counter() - began, outcome.loglik if who == "cml" else outcome)


def race_first(name):
    """As race, for the first fit of a process."""
    seconds, heights = {}, {}
    for who in ("cml", "SciPy"):
        script = f"from benchmarks.untidy_fits import first_fit; first_fit({name!r}, {who!r})"
        run = subprocess.run(
            [sys.executable, "-c", script], cwd=Path(__file__).parents[1], capture_output=True, text=True
        )
        if run.returncode:
            raise RuntimeError(run.stderr.strip().rpartition("\n")[2] or f"exit status {run.returncode}")
        seconds[who], heights[who] = map(float, run.stdout.split()[-2:])
    return compare(seconds), seconds, shortfall("cml", heights["cml"], heights["SciPy"])


def compare(seconds):
    return f"{1000 * seconds['cml']:9.1f} {1000 * seconds['SciPy']:9.1f} {seconds['SciPy'] / seconds['cml']:11.2f}"


def summarise(title, names, times):
    """A problem that failed has no ratio, and the count shows it."""
    if found := [times[name]["SciPy"] / times[name]["cml"] for name in names if name in times]:
        figures = f"geometric mean {statistics.geometric_mean(found):.2f}, least {min(found):.2f}"
        print(f"{title:7} {figures} ({len(found)} of {len(names)} problems)")


def list_slow(times):
    print(f"\nWith {1000 * FORGIVEN:.0f} ms forgiven")
    for title, most, rivals in (
        ("SciPy's time", MOST_OVER_PEER, ["SciPy"]),
        ("the faster of jit=True and jit=False", MOST_OVER_CHOICE, ["jit=True", "jit=False"]),
    ):
        slow = [name for name, own in times.items() if own["cml"] - FORGIVEN > most * min(own[way] for way in rivals)]
        print(f"Over {most:g} times {title}: {', '.join(slow) or 'none'}")


def main(arguments):
    first = "--first" in arguments
    names = [name for name in arguments if name != "--first"] or list(PROBLEMS)
    if unknown := [name for name in names if name not in PROBLEMS]:
        sys.exit(f"unknown: {', '.join(unknown)}; the problems are {', '.join(PROBLEMS)}")
    warnings.simplefilter("ignore")
    heading = f"{'cml, ms':>9} {'SciPy, ms':>9} {'SciPy / cml':>11}"
    if not first:
        load_numba()
        heading = f"{'Ran as':12} {heading} {'jit=True':>9} {'jit=False':>9} {'Calls':>6} SciPy's"
    print(f"{'Problem':20} {heading}")
    times = {}
    for name in names:
        try:
            columns, seconds, faults = (race_first if first else race)(name)
        except Exception as error:
            columns, faults = "", [f"{type(error).__name__}: {error}"]
        if not faults:
            times[name] = seconds
        print(f"{name:20} {columns}" + (f"  FAILED: {'; '.join(faults)}" if faults else ""), flush=True)
    print("\nSciPy's time over ours")
    for title, problems in (("IDIOMS", IDIOMS), ("STYLES", STYLES), ("All", PROBLEMS)):
        summarise(title, [name for name in names if name in problems], times)
    if not first:
        list_slow(times)
    if failed := [name for name in names if name not in times]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:])
