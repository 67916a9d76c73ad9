"""Coverage and length of LR limits, and the size of tests, in small samples of models with a boundary."""

import collections
import math
import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy import special
from scipy.signal import lfilter

import cml


class Study(NamedTuple):
    simulate: Callable  # from a generator to the data
    loglik: Callable
    start: dict
    options: dict
    truth: dict  # the parameters that are studied
    draws: int = 2000


def gamma(p, y):
    return (p[0] - 1) * np.log(y) - y / p[1] - p[0] * np.log(p[1]) - special.gammaln(p[0])


def bernoulli(p, y):
    return special.xlogy(y, p[0]) + special.xlogy(1 - y, 1 - p[0])


def identity_poisson(p, z):
    mean = p[0] + p[1] * z[:, 1]
    return special.xlogy(z[:, 0], mean) - mean - special.gammaln(z[:, 0] + 1)


def one_way(p, y):
    """Groups in rows, with a random effect of variance p[1] and errors of variance p[2]."""
    size, means = y.shape[1], y.mean(axis=1)
    between, within = p[2] + size * p[1], ((y - means[:, None]) ** 2).sum(axis=1)
    return -0.5 * (np.log(between) + size * (means - p[0]) ** 2 / between + (size - 1) * np.log(p[2]) + within / p[2])


def garch(p, e):
    """Two ARCH terms and one GARCH term."""
    level = np.mean(e**2)
    drive = p[0] + np.convolve(np.r_[level, level, e[:-1] ** 2], p[1:3], "valid")
    h = lfilter([1], [1, -p[3]], drive, zi=[level * p[3]])[0]
    return -0.5 * (np.log(h) + e**2 / h)


def simulate_garch(random, count=500):
    e, h = np.zeros(count + 100), 1.0
    for t, shock in enumerate(random.normal(size=len(e))):
        h = 0.2 + 0.2 * e[t - 1] ** 2 + 0.6 * h
        e[t] = shock * math.sqrt(h)
    return e[100:]


def poisson_study(doses):
    x = np.repeat(doses, 10)
    return Study(
        lambda random: np.column_stack([random.poisson(x), x]),
        identity_poisson,
        {"a": 1, "b": 1},
        {"bounds": (0, None)},
        {"a": 0, "b": 1},
    )


def variance_study(groups, variance):
    return Study(
        lambda random: random.normal(size=(groups, 5)) + variance**0.5 * random.normal(size=(groups, 1)),
        one_way,
        {"mean": 0, "between": 1, "within": 1},
        {"bounds": {"between": (0, None), "within": (0, None)}},
        {"between": variance, "within": 1},
    )


STUDIES = {
    "gamma, n = 15": Study(
        lambda random: random.gamma(2, 3, 15), gamma, {"shape": 1, "scale": 1}, {"bounds": (1e-8, None)}, {"scale": 3}
    ),
    "binomial, n = 100": Study(
        lambda random: 1.0 * (np.arange(100) < random.binomial(100, 0.015)),
        bernoulli,
        {"p": 0.3},
        {"bounds": (0, 1)},
        {"p": 0.015},
        50_000,
    ),
    "Poisson, x from 0": poisson_study(np.arange(5.0)),
    "Poisson, x from 0.5": poisson_study(np.arange(5.0) + 0.5),
    "multinomial, n = 100": Study(
        lambda random: np.repeat(np.arange(3), random.multinomial(100, [0.6, 0.39, 0.01])),
        lambda p, y: np.log(p[y]),
        dict.fromkeys("abc", 1 / 3),
        {"bounds": (0, 1), "constraints": "a + b + c = 1"},
        {"c": 0.01, "a": 0.6},
        20_000,
    ),
    "variances, 6 x 5": variance_study(6, 0),
    "variances, 30 x 5": variance_study(30, 0),
    "variances, 30 x 5, 0.1": variance_study(30, 0.1),
    "GARCH, n = 500": Study(
        simulate_garch,
        garch,
        {"omega": 0.3, "a1": 0.1, "a2": 0.1, "b": 0.5},
        {"bounds": [(1e-8, None)] + [(0, 1)] * 3, "constraints": "a1 + a2 + b <= 1"},
        {"a2": 0, "a1": 0.2},
        1000,
    ),
}


def trial(study, data):
    """By parameter: covered and length, corrected and then plain; the true value rejected; test() rejecting."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cml.CMLWarning)
        result = cml.fit(study.loglik, study.start, data, **study.options)
        if not result.converged:
            return np.full((len(study.truth), 6), np.nan)
        own, found = result.test().pvalue < 0.05, []
        for name, value in study.truth.items():
            row = []
            for corrected in (True, False):
                lower, upper = result.conf_int("lr", params=name, boundary=corrected)[0]
                row += [lower - 1e-9 <= value <= upper + 1e-9, upper - lower]
            found.append([*row, result.test(f"{name} = {value}").pvalue < 0.05, own])
    return np.array(found, dtype=float)


def run(study, draws=None, workers=-1):
    """The trials, and how often each came up: discrete data repeats itself."""
    random = np.random.default_rng(1)
    samples = [study.simulate(random) for _ in range(draws or study.draws)]
    counts, distinct = collections.Counter(one.tobytes() for one in samples), {one.tobytes(): one for one in samples}
    trials = Parallel(workers)(delayed(trial)(study, data) for data in distinct.values())
    return np.array(trials), np.array([counts[key] for key in distinct])


def main():
    print("\nNominal 95% LR limits and 5% tests, in percent. Lost: the fit or a limit failed")
    print(f"  {'':35} covers  plain  length  test(H)  test()   lost")
    short = []
    for title, study in STUDIES.items():
        if sys.argv[1:] and not title.startswith(tuple(sys.argv[1:])):
            continue
        trials, counts = run(study)
        error = 2 * 100 * math.sqrt(0.05 * 0.95 / study.draws)
        for (name, value), table in zip(study.truth.items(), trials.transpose(1, 0, 2), strict=True):
            kept = np.isfinite(table).all(axis=1)
            covers, length, plain, plain_length, size, own = 100 * np.average(table[kept], axis=0, weights=counts[kept])
            print(
                f"  {title:22} {f'{name} = {value}':13} {covers:5.1f} {plain:6.1f} {length / plain_length:7.2f} "
                f"{size:8.1f} {own:7.1f} {100 * counts[~kept].sum() / study.draws:6.1f}",
                flush=True,
            )
            if covers < min(95, plain) - 1.5 - error or length > 1.1 * plain_length or own > 6.5 + error:
                short.append(f"{title}: {name}")
    sys.exit(f"off the mark: {'; '.join(short)}" if short else 0)


if __name__ == "__main__":
    main()
