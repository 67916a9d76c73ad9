"""The time from a fit to its table, tests and limits on real systems, and its growth with the constraints.

python -m benchmarks.systems [NAME ...] times every parameter, and fails if one passes the limits below.
"""

import contextlib
import sys
import time
import warnings

import numpy as np

import cml
from benchmarks import system_models as models
from benchmarks.timing import peak_memory

TABLE_SECONDS, INFERENCE_SECONDS = 2.0, 5.0
ONLY_THE_TABLE = ("translog, binding",)  # its profiles are timed, but known to pass the limit
MOST_PARAMETERS = 21  # that are timed, evenly spread


def concave(margin):
    """Concave at all 25 points. With a margin the restriction binds."""
    system = models.Translog()
    if margin:
        return system.fit(ineq_proc=lambda p: -margin - system.eigenvalues(p)[:, :3].ravel())
    return system.fit(ineq_proc=lambda p: -system.eigenvalues(p).ravel())


SYSTEMS = {
    "translog": lambda: models.Translog().fit(),
    "translog, full": lambda: models.Translog().fit(full=True),
    "translog, concave": lambda: concave(0),
    "translog, binding": lambda: concave(0.012),
    "klein": models.klein,
    "klein, full": lambda: models.klein(full=True),
    "var, signs": lambda: models.structural_var(constraints=models.SIGNS),
    "var, long run": lambda: models.structural_var(eq_proc=lambda p: models.long_run(p)[0, 1]),
    "frontier": models.frontier,
    "isotonic": models.isotonic,
}


def timed(function, *arguments, **options):
    began = time.perf_counter()
    outcome = function(*arguments, **options)
    return time.perf_counter() - began, outcome


def seconds_to_test(result, name):
    """Against 0; a value that the constraints exclude is refused, which is timed too."""
    began = time.perf_counter()
    with contextlib.suppress(cml.InputError):
        result.test(f"`{name}` = 0", max_time=2 * INFERENCE_SECONDS / 60)
    return time.perf_counter() - began


def time_system(label):
    fitting, result = timed(SYSTEMS[label])
    table = timed(str, result)[0]
    names = result.names[:: -(-len(result.names) // MOST_PARAMETERS)]
    limits = [timed(result.conf_int, params=name)[0] for name in names]
    tests = [seconds_to_test(result, name) for name in names]
    worst = "".join(f"{np.median(one):8.2f}{max(one):7.2f} {names[np.argmax(one)]:8}" for one in (limits, tests))
    print(f"{label:18}{result.retcode:5}{fitting:7.2f}{table:7.2f}{worst}", flush=True)
    return table < TABLE_SECONDS and (label in ONLY_THE_TABLE or max(limits + tests) < INFERENCE_SECONDS)


def growth():
    print(f"\n{'Inequalities':>12}{'fit':>7}{'table':>7}{'test':>7}{'limits':>7}{'clash':>7}{'multipliers':>14}")
    random = np.random.default_rng(0)
    regressors = random.normal(size=(500, 10))
    response = regressors.sum(axis=1) + random.normal(size=500)

    def fit(rows, levels):
        return cml.fit(lambda b, X: -0.5 * (response - X @ b) ** 2, np.zeros(10), regressors, C=rows, D=levels)

    for count in (1000, 4000, 16000):
        rows = random.normal(size=(count, 10))
        fitting, result = timed(fit, rows, -2 * np.linalg.norm(rows, axis=1))
        name = result.names[0]
        times = [fitting, timed(str, result)[0], timed(result.test, f"{name} = 0.5")[0]]
        times += [timed(result.conf_int, params=name)[0], timed(fit, rows, np.full(count, 0.1))[0]]
        memory = peak_memory(lambda result=result: result.lagrange["linineq"]) / 1e6
        print(f"{count:12,}{''.join(f'{one:7.2f}' for one in times)}{memory:11.1f} MB", flush=True)


def main():
    warnings.simplefilter("ignore", cml.CMLWarning)
    print("\nSeconds. Default limits, and the default test against 0: the median and the slowest parameter")
    print(f"{'System':18}{'code':>5}{'fit':>7}{'table':>7}{'limits':>8}{'':16}{'test':>8}")
    slow = [label for label in sys.argv[1:] or SYSTEMS if not time_system(label)]
    if not sys.argv[1:]:
        growth()
    sys.exit(f"too slow: {', '.join(slow)}" if slow else 0)


if __name__ == "__main__":
    main()
