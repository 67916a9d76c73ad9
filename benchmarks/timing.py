"""Timing beside peers, with a check that all reach the same answer."""

import gc
import time
import tracemalloc

import numpy as np


def best_time(function, budget=3.0, most=200):
    """The fastest of several runs after a warm-up, and the outcome. A very slow function runs once."""
    gc.collect()
    began = time.perf_counter()
    outcome = function()
    times = [time.perf_counter() - began]
    while len(times) <= most and sum(times) < budget:
        began = time.perf_counter()
        function()
        times.append(time.perf_counter() - began)
    return min(times), outcome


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
    runs = {name: best_time(function, budget) for name, function in (ours | peers).items()}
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
