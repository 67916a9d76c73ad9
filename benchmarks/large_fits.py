"""Large constrained fits, with standard errors, beside CasADi with IPOPT, without them.

Arguments: the models to run (default: all).
"""

import gc
import statistics
import sys
import time
import warnings

from benchmarks.large_models import TUNED, UNSEEN
from benchmarks.large_models.peer import ipopt
from benchmarks.timing import load_numba

MODELS = TUNED | UNSEEN
MOST_RUNS = 3
BUDGET = 10.0  # seconds, after which a function is not run again
SAME_MAXIMUM = 1e-3


def fastest(function, runs=MOST_RUNS):
    """The seconds of the fastest run, and the outcome of the last."""
    times = []
    while len(times) < runs and sum(times) < BUDGET:
        gc.collect()
        began = time.perf_counter()
        outcome = function()
        times.append(time.perf_counter() - began)
    return min(times), outcome


def warm_up():
    """Load Numba and IPOPT, so that the first model does not pay for them."""
    load_numba()
    ipopt(lambda ca, x: (-ca.sumsqr(x), [], []), [1.0])


def race(model):
    """The columns of the model's line, IPOPT's time over ours, and a list of what went wrong."""
    theirs, height = fastest(model.peer)
    ours, result = fastest(model.fit)
    # Nothing has been asked of this result yet, so the table and the limits find nothing cached.
    report, _ = fastest(lambda: (str(result), result.conf_int(params=[model.parameter])), runs=1)
    faults = [f"code {result.retcode}"] if result.retcode else []
    for who, loglik in (("cml", result.loglik), ("IPOPT", height)):
        if not abs(loglik - model.reference) <= SAME_MAXIMUM:
            faults.append(f"{who} is {loglik - model.reference:+.1e} from the reference")
    return f"{len(result.x):6} {ours:9.3f} {theirs:9.3f} {theirs / ours:11.2f} {report:18.3f}", theirs / ours, faults


def summarise(title, names, ratios):
    """A model that failed has no ratio, and the count shows it."""
    if found := [ratios[name] for name in names if name in ratios]:
        figures = f"geometric mean {statistics.geometric_mean(found):.2f}, least {min(found):.2f}"
        print(f"{title:7} {figures} ({len(found)} of {len(names)} models)")


def main(names):
    if unknown := [name for name in names if name not in MODELS]:
        sys.exit(f"unknown: {', '.join(unknown)}; the models are {', '.join(MODELS)}")
    warnings.simplefilter("ignore")
    warm_up()
    print(f"{'Model':24} {'K':>6} {'cml, s':>9} {'IPOPT, s':>9} {'IPOPT / cml':>11} {'Table, limits, s':>18}")
    ratios = {}
    for name in names:
        try:
            columns, ratio, faults = race(MODELS[name]())
        except Exception as error:
            columns, faults = "", [f"{type(error).__name__}: {error}"]
        if not faults:
            ratios[name] = ratio
        print(f"{name:24} {columns}" + (f"  FAILED: {'; '.join(faults)}" if faults else ""), flush=True)
    print("\nIPOPT's time over ours")
    for title, models in (("TUNED", TUNED), ("UNSEEN", UNSEEN), ("All", MODELS)):
        summarise(title, [name for name in names if name in models], ratios)
    if failed := [name for name in names if name not in ratios]:
        sys.exit(f"failed: {', '.join(failed)}")


if __name__ == "__main__":
    main(sys.argv[1:] or list(MODELS))
