"""Mixtures, hidden states and conditional variances. All but the mixture on a grid are not concave."""

import numpy as np
from scipy.stats import poisson

from benchmarks.constrained.model import Model, adding_to_one, at_least_zero
from benchmarks.real_models.model import FREE, UNIT, normal, published

SCALE = (1e-3, None)


def mixing_distribution():
    """Poisson means on a grid of 40, nearly collinear, of which few keep any mass."""
    y = published("datasets", "discoveries").value.to_numpy()
    kernel, rows = poisson.pmf(y[:, None], np.linspace(0.1, 12, 40)), adding_to_one(np.sum, 40)
    return Model(lambda p, kernel: np.log(kernel @ p), np.full(40, 0.1), kernel, bounds=UNIT, **rows)


def bounded_variance_ratios():
    """Three normals with ordered means for the galaxies' speeds. No deviation is below half of another."""
    i, j = np.nonzero(1 - np.eye(3))

    def loglik(p, y):
        return np.log(np.exp(normal(y[:, None] - p[3:6], p[6:] ** 2)) @ p[:3])

    rows = adding_to_one(lambda p: p[:3].sum(), 9) | at_least_zero(lambda p: np.diff(p[3:6]), 9)
    start, bounds = [0.5, 0.5, 0.5, 10, 20, 30, 1, 5, 3], [UNIT] * 3 + [FREE] * 3 + [SCALE] * 3
    speeds = published("MASS", "galaxies").dat.to_numpy() / 1000
    return Model(loglik, start, speeds, bounds=bounds, ineq_proc=lambda p: p[6 + i] / p[6 + j] - 0.5, **rows)


def mixture_with_moments():
    """Two normals for the length of eruptions, which must reproduce the sample's mean and third central moment."""
    y = published("datasets", "faithful").eruptions.to_numpy()

    def loglik(p, y):
        return np.log(p[0] * np.exp(normal(y - p[1], p[3])) + (1 - p[0]) * np.exp(normal(y - p[2], p[4])))

    def moments(p):
        shares, gaps = np.array([p[0], 1 - p[0]]), p[1:3] - y.mean()
        return [shares @ gaps, shares @ (gaps**3 + 3 * gaps * p[3:]) - np.mean((y - y.mean()) ** 3)]

    return Model(loglik, [0.5, 1, 5, 1, 1], y, bounds=[UNIT, FREE, FREE, SCALE, SCALE], eq_proc=moments)


def stationary_hidden_markov():
    """Three states for a geyser's waits. The first state is drawn from the chain's stationary distribution."""

    def loglik(p, y):
        moves, belief, terms = p[:9].reshape(3, 3), p[9:12], []
        for densities in np.exp(normal(y[:, None] - p[12:15], p[15:] ** 2)):
            joint = belief * densities
            terms.append(joint.sum())
            belief = joint / terms[-1] @ moves
        return np.log(np.array(terms))

    def stationary(p):
        return (p[9:12] @ p[:9].reshape(3, 3) - p[9:12])[:2]

    start = [*(0.1 + 0.7 * np.eye(3)).ravel(), 0.5, 0.3, 0.2, 55, 70, 85, 10, 10, 10]
    rows = adding_to_one(lambda p: p[:12].reshape(4, 3).sum(axis=1), 18)
    waits, bounds = (
        published("MASS", "geyser").waiting.to_numpy(float)[:100],
        [UNIT] * 12 + [FREE] * 3 + [(1, None)] * 3,
    )
    return Model(loglik, start, waits, bounds=bounds, eq_proc=stationary, **rows)


def targeted_garch():
    """A GARCH(2, 2) whose unconditional variance is that of the sample."""
    returns = published("MASS", "SP500").dat.to_numpy()[:400]
    target = returns.var()

    def loglik(p, y):
        errors = y - p[0]
        shocks, h = p[1] + p[2] * errors[1:-1] ** 2 + p[3] * errors[:-2] ** 2, [target, target]
        for shock in shocks:
            h.append(shock + p[4] * h[-1] + p[5] * h[-2])
        return normal(errors[2:], np.array(h[2:]))

    start, bounds = [0, 0.5, 0.1, 0.1, 0.3, 0.3], [FREE, (1e-8, None)] + [UNIT] * 4
    options = {"eq_proc": lambda p: [p[1] / (1 - p[2:].sum()) - target], "C": [[0, 0, -1, -1, -1, -1]], "D": [-0.999]}
    return Model(loglik, start, returns, bounds=bounds, num_obs=len(returns) - 2, **options)


def mixed_logit():
    """Choices of a train, with 15 fixed draws. An hour is worth 20 guilders, and at most 5% like a longer trip."""
    trips = published("Ecdat", "Train")[::12]
    gaps = np.column_stack([trips[f"{name}1"] - trips[f"{name}2"] for name in ("price", "time", "change", "comfort")])
    x = gaps / [1000, 60, 1, 1] * np.where(trips.choice == "choice1", 1, -1)[:, None]
    draws = np.random.default_rng(0).normal(size=(2, len(x), 15))

    def loglik(p, x):
        index = (x @ p[:4])[:, None] + p[4] * (x[:, 1:2] * draws[0]) + p[5] * (x[:, 3:4] * draws[1])
        return np.log((1 / (1 + np.exp(-index))).sum(axis=1) / 15)

    options = {"eq_proc": lambda p: [10 * p[1] / p[0] - 20], "C": [[0, -1, 0, 0, -1.645, 0]], "D": [0]}
    return Model(loglik, [-1, -1, 0, 0, 1, 1], x, bounds=[FREE] * 4 + [(0, None)] * 2, **options)


MODELS = (
    mixing_distribution, bounded_variance_ratios, mixture_with_moments, stationary_hidden_markov, targeted_garch,
    mixed_logit,
)  # fmt: skip
