"""A Poisson regression with a factor of many levels, in three fronts with standard errors, beside glum without them."""

import time
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import gammaln

import cml
import cmlcount
from benchmarks.timing import best_times, check_same_answer, peak_memory

ROWS = 100_000
LEVELS = 1_000
GROWTH = 10  # times the rows, in the second run
REPLICATES = 10
BUDGET = 3.0  # seconds for each front
REGRESSORS = ["x1", "x2", "x3"]
TERMS = " + ".join([*REGRESSORS, "C(group)"])
PEER = "glum, without errors"


def simulate(rows, levels, seed=1):
    """The regressors are correlated with the effects, so slopes that ignored the groups would be wrong."""
    random = np.random.default_rng(seed)
    group = random.permutation(np.arange(rows) % levels)
    effect = random.normal(0.5, 0.5, levels)[group]
    X = random.normal(size=(rows, len(REGRESSORS))) + 0.5 * effect[:, None]
    y = random.poisson(np.exp(effect + X @ [0.3, -0.2, 0.1]))
    return pd.DataFrame(X, columns=REGRESSORS).assign(y=y, group=group)


def slopes(result, names):
    if result.retcode:
        raise SystemExit(f"a fit ended with code {result.retcode}")
    places = [result.names.index(name) for name in names]
    return result.x[places], result.se[places]


def count_model(frame):
    return cmlcount.poisson(f"y ~ {TERMS}", frame)


def by_cmlcount(frame):
    return slopes(count_model(frame), [f"mean.{name}" for name in REGRESSORS])


def poisson(y, index):
    return y * index - np.exp(index) - gammaln(y + 1)


def by_index_model(frame):
    model = cml.IndexModel(poisson, response="y", equations={"mean": TERMS})
    return slopes(cml.fit(model, None, frame), [f"mean.{name}" for name in REGRESSORS])


def by_plain_function(frame):
    X, group = frame[REGRESSORS].to_numpy(), frame.group.to_numpy()

    def loglik(p, y):
        return poisson(y, X @ p.beta + p.alpha[group])

    start = {"beta": np.zeros(len(REGRESSORS)), "alpha": np.zeros(group.max() + 1)}
    return slopes(cml.fit(loglik, start, frame.y.to_numpy()), [f"beta[{at}]" for at in range(len(REGRESSORS))])


def by_glum(frame):
    from glum import GeneralizedLinearRegressor

    X = frame[REGRESSORS].assign(group=frame.group.astype("category"))
    found = GeneralizedLinearRegressor(family="poisson", alpha=0, drop_first=True, gradient_tol=1e-8).fit(X, frame.y)
    return found.coef_[: len(REGRESSORS)], None


FRONTS = {"cmlcount": by_cmlcount, "IndexModel": by_index_model, "plain function": by_plain_function, PEER: by_glum}


def measure(frame):
    """The seconds and the peak bytes of each front. Tracing slows a fit, so memory has a call of its own."""
    calls = {name: partial(front, frame) for name, front in FRONTS.items()}
    runs = dict(zip(calls, best_times([*calls.values()], BUDGET), strict=True))
    for name, (_, answer) in runs.items():
        gap, same = check_same_answer(answer, runs["cmlcount"][1], tolerance=0.01)
        if not same:
            raise SystemExit(f"{name} reached other slopes or errors; the former are {gap:.2g} standard errors off")
    return {name: (runs[name][0], peak_memory(call)) for name, call in calls.items()}


def after_the_fit(frame):
    """Each task runs once, since a second run could find its answer cached."""
    result = count_model(frame)
    tasks = {
        "errors clustered by group": lambda: result.covariance("cluster", cluster=frame.group.to_numpy()),
        "predict()": result.predict,
        f"{REPLICATES} bootstrap replicates": lambda: result.bootstrap(REPLICATES),
    }
    for name, task in tasks.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", cml.CMLWarning)  # a group's own effect has no score within its cluster
            began = time.perf_counter()
            task()
            print(f"  {name:26} {time.perf_counter() - began:8.3f} s", flush=True)


def main():
    frame = simulate(ROWS, LEVELS)
    print(f"Poisson, N = {ROWS:,}, {len(REGRESSORS)} regressors and {LEVELS:,} levels", flush=True)
    first = measure(frame)
    for name, (seconds, peak) in first.items():
        ratio = f"glum's time over it {first[PEER][0] / seconds:6.2f}"
        print(f"  {name:26} {seconds:8.3f} s   {ratio}   peak {peak / 1e6:8.1f} MB")
    print(f"\n{GROWTH} times the rows", flush=True)
    for name, (seconds, peak) in measure(simulate(GROWTH * ROWS, LEVELS)).items():
        print(f"  {name:26} {seconds / first[name][0]:8.1f} x the time {peak / first[name][1]:8.1f} x the memory")
    print(f"\nAfter the cmlcount fit, N = {ROWS:,}", flush=True)
    after_the_fit(frame)


if __name__ == "__main__":
    main()
