"""Likelihoods with a loop: a new process, the peers of a determined user, LR limits, and growth with the rows."""

import functools
import os
import subprocess
import sys
import tempfile
import warnings

import numpy as np
from numba import njit

import cml
from benchmarks.likelihoods import CASES, arrays, loops
from benchmarks.plain import beside_peers
from benchmarks.timing import best_time, best_times, check_same_answer, peak_memory

IN_A_NEW_PROCESS = """
import sys, time, cml
from benchmarks.likelihoods import CASES
loglik, start, data, bounds = CASES[sys.argv[1]]()
began = time.perf_counter()
cml.fit(loglik, start, data, bounds=bounds)
print(time.perf_counter() - began)
"""


def fit(case, **options):
    loglik, start, data, bounds = case
    return cml.fit(loglik, start, data, bounds=bounds, **options)


def in_a_new_process(name, cache):
    command = [sys.executable, "-c", IN_A_NEW_PROCESS, name]
    return float(subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache}))


def built_in(name, data):
    """The nearest model of arch or statsmodels. Each starts its recursion in its own way."""
    import statsmodels.api as sm
    from arch import arch_model

    if name == "garch_loop":
        found = arch_model(data).fit(disp="off", cov_type="classic")
        return found.loglikelihood, found.std_err
    if name == "switching_loop":
        model = sm.tsa.MarkovRegression(data[:, 0], 2, exog=data[:, 1], switching_variance=True)
    else:
        model = sm.tsa.DynamicFactor(data, k_factors=1, factor_order=2)
    found = model.fit(disp=0, maxiter=500)
    return found.llf, found.bse


def beside_determined_users():
    print(
        "Milliseconds   ", *(f"{name:>11}" for name in ("warm", "new process", "first ever", "njit, SciPy", "built in"))
    )
    for name in ("garch_loop", "switching_loop", "kalman_loop"):
        case = loglik, start, data, bounds = CASES[name]()
        fit(case)  # loads Numba
        with tempfile.TemporaryDirectory() as cache:
            first, cached = (in_a_new_process(name, cache) for _ in range(2))
        (compiled := njit(loglik))(start, data)
        warm, result, jitted = beside_peers(functools.partial(fit, case), compiled, start, data, bounds)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            other, (loglik_there, _) = best_time(lambda name=name, data=data: built_in(name, data), 1.5)
        if abs(loglik_there - result.loglik) > 2:
            raise SystemExit(f"{name}: the built-in model reached {loglik_there}, not about {result.loglik}")
        print(f"{name:15}", *(f"{seconds * 1e3:11.0f}" for seconds in (warm, cached, first, jitted, other)))


def limits():
    case, runs = loops.kalman_loop(), []
    for jit in (None, False):
        result = fit(case, jit=jit)
        runs.append(best_time(lambda result=result: np.ravel(result.conf_int("lr")), 2))
    if not check_same_answer((runs[0][1], None), (runs[1][1], result.se.repeat(2)), 0.01)[1]:
        raise SystemExit("the limits differ")
    print(
        f"\nLR limits of kalman_loop: {runs[0][0]:.2f} s, {runs[1][0] / runs[0][0]:.0f} times as fast as with jit=False"
    )


def unrecordable(loglik):
    """It fails in its last line, after all the work of a recording."""
    return lambda p, data: loglik(p, data) + 0 * float(p[0])


def without_a_recording():
    print("\nWhere nothing is recorded: the default over jit=False")
    small = "tobit, N = 1,000", arrays.tobit(0.005)
    for name, (loglik, *rest) in (
        small,
        *((name, CASES[name]()) for name in ("probit_on_a_frame", "garch_loop", "kalman_loop")),
    ):
        case = unrecordable(loglik), *rest
        (default, _), (off, _) = best_times([functools.partial(fit, case, jit=jit) for jit in (None, False)], 5)
        print(f"  {name:20} {default / off:5.2f}")
    slow = loops.kalman_loop(4)
    one, two = (best_time(functools.partial(fit, slow, jit=False, workers=count), 1)[0] for count in (1, 2))
    print(f"workers=2 on a fit of {one:.0f} s: {one / two:.1f} times as fast")


def growth():
    print("\nTen times the rows, as a multiple of the time and of the memory")
    for make in (arrays.tobit, arrays.arma_by_filter, loops.garch_loop, loops.kalman_loop):
        runs = [functools.partial(fit, make(scale)) for scale in (1, 10)]
        ((short, _), (long, _)), (less, more) = best_times(runs, 6), map(peak_memory, runs)
        print(f"  {make.__name__:20} {long / short:5.1f} {more / less:5.1f}")


if __name__ == "__main__":
    beside_determined_users()
    limits()
    without_a_recording()
    growth()
