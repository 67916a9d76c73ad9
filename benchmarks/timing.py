"""Timing beside peers, with a check that all reach the same answer."""

import gc
import time
import tracemalloc

import numpy as np

import cml

ROUNDS = 5
MOST_RUNS = 40  # in a round


def best_times(functions, budget=3.0):
    """For each function its fastest run and its outcome. Each runs twice, and on within its budget in seconds.

    They take turns, so that a slow spell of a shared machine does not fall on one alone.
    """
    times, outcomes = [[] for _ in functions], [None] * len(functions)
    for turn in range(1, ROUNDS + 1):
        for at, (function, own) in enumerate(zip(functions, times, strict=True)):
            gc.collect()
            least = 2 if turn == ROUNDS else 1
            while len(own) < least or (len(own) < MOST_RUNS * turn and sum(own) < budget * turn / ROUNDS):
                began = time.perf_counter()
                outcomes[at] = function()
                own.append(time.perf_counter() - began)
    return list(zip(map(min, times), outcomes, strict=True))


def best_time(function, budget=3.0):
    return best_times([function], budget)[0]


def load_numba():
    """So that the first problem does not pay for it."""

    def smoothed(p, y):  # a loop makes a tape, which Numba runs
        level, terms = p[0], []
        for value in y:
            terms.append(-0.5 * (value - level) ** 2)
            level = 0.5 * (level + value)
        return np.array(terms)

    cml.fit(smoothed, [0.0], np.random.default_rng(1).normal(size=100), jit=True)


def peak_memory(function):
    """The most bytes that Python and NumPy held during the call, beyond what they held before."""
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def check_same_answer(answer, reference, tolerance=0.05):
    """The gap of the estimates in standard errors, and whether it and the errors' relative gap are tolerable."""
    (found, found_errors), (estimates, errors) = answer, reference
    gap = np.max(np.abs(np.asarray(found) - estimates) / errors)
    error_gap = 0.0 if found_errors is None else np.max(np.abs(np.asarray(found_errors) / errors - 1))
    return gap, gap < tolerance and error_gap < tolerance


def race(title, ours, peers, budget=3.0, tolerance=0.05):
    """Time functions that return (estimates, standard errors or None), and print each ratio.

    All must agree with the first of ours: estimates within ``tolerance`` standard errors, errors within it too.
    """
    print(f"\n{title}")
    runs = dict(zip(ours | peers, best_times([*ours.values(), *peers.values()], budget), strict=True))
    reference = runs[next(iter(ours))][1]
    fastest = min(runs[name][0] for name in peers)
    for name, (seconds, answer) in runs.items():
        gap, same = check_same_answer(answer, reference, tolerance)
        if not same:
            raise SystemExit(f"{name} reached other estimates or errors; the former are {gap:.2g} standard errors off")
        if name in ours:
            ratio = f"{fastest / seconds:6.1f} x the fastest peer"
        else:
            ratio = f"{seconds / runs[next(iter(ours))][0]:6.1f} x our time"
        print(f"  {name:34} {seconds * 1000:10.1f} ms {ratio:27} gap {gap:.0e} se")
