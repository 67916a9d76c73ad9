"""Plain functions with default settings, estimates and standard errors, beside SLSQP and iminuit.

Arguments: the likelihoods to run (default: all).
"""

import functools
import statistics
import sys

import numpy as np

import cml
from benchmarks.likelihoods import CASES, FURTHER
from benchmarks.peers import by_minuit, by_slsqp
from benchmarks.timing import best_time, best_times, check_same_answer


def rows_of(data):
    parts = data.values() if isinstance(data, dict) else data if isinstance(data, tuple) else [data]
    return len(next(iter(parts)))


def as_array(loglik):
    """The peers' callers ask for the sum of an array, and step back from what is undefined."""

    def values(theta, data):
        try:
            return np.asarray(loglik(theta, data))
        except (ArithmeticError, ValueError):
            return np.array(-1e100)

    return values


def beside_peers(ours, loglik, start, data, bounds):
    """Our seconds and result, and the seconds of the faster of the peers that reach the same answer."""
    case = as_array(loglik), start, data, bounds
    with np.errstate(all="ignore"):
        (seconds, result), *peers = best_times([ours, lambda: by_slsqp(*case, rows_of(data)), lambda: by_minuit(*case)])
    return seconds, result, min(took for took, answer in peers if check_same_answer(answer, (result.x, result.se))[1])


def run(name):
    loglik, start, data, bounds = case = CASES[name]()
    fit = functools.partial(cml.fit, loglik, start, data, bounds=bounds)
    fit()  # loads Numba
    seconds, result, peer = beside_peers(fit, *case)
    call = best_time(lambda: loglik(result.x, data), budget=0.2)[0]
    times = f"{seconds * 1e3:7.1f} {seconds / call:6.1f} {peer * 1e3:8.0f}"
    print(f"{name:20} {result.jit:6} {times} {peer / seconds:6.1f}", flush=True)
    return peer / seconds


def main(names):
    print(f"{'':20} {'replay':6} {'ms':>7} {'calls':>6} {'peer ms':>8} {'ratio':>6}")
    ratios = {name: run(name) for name in names}
    if further := [ratios[case.__name__] for case in FURTHER if case.__name__ in ratios]:
        print(f"Geometric mean of the last {len(further)}: {statistics.geometric_mean(further):.1f}")


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
