"""Likelihoods in whole arrays."""

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.signal import lfilter

FREE, POSITIVE = (-np.inf, np.inf), (1e-6, np.inf)


def regressors(rows, columns, seed):
    """A generator, a constant with regressors that are correlated 0.5, and an index of them."""
    random, rows = np.random.default_rng(seed), int(rows)
    X = np.c_[
        np.ones(rows), random.normal(size=(rows, columns - 1)) @ np.linalg.cholesky(0.5 + 0.5 * np.eye(columns - 1)).T
    ]
    return random, X, X @ (0.2 * random.normal(size=columns))


def tobit(scale=1):
    def loglik(theta, z):
        y, mean, variance = z[:, 0], z[:, 1:] @ theta[:-1], theta[-1]
        seen = -0.5 * (y - mean) ** 2 / variance - 0.5 * np.log(2 * np.pi * variance)
        return np.where(y > 0, seen, special.log_ndtr(-mean / np.sqrt(variance)))

    random, X, index = regressors(200_000 * scale, 15, 1)
    z = np.c_[np.maximum(index + random.normal(size=len(X)), 0), X]
    return loglik, np.r_[np.zeros(15), 1], z, [FREE] * 15 + [POSITIVE]


def probit_on_a_frame(scale=1):
    names = [f"x{i}" for i in range(1, 10)]

    def loglik(b, d):
        index = b[0] + d[names].to_numpy() @ b[1:]
        return d["y"] * stats.norm.logcdf(index) + (1 - d["y"]) * stats.norm.logcdf(-index)

    random, X, index = regressors(100_000 * scale, 10, 2)
    frame = pd.DataFrame(X[:, 1:], columns=names).assign(y=1.0 * (index + random.normal(size=len(X)) > 0))
    return loglik, np.zeros(10), frame, [FREE] * 10


def negbin_total(scale=1):
    def loglik(p, data):
        y, X = data
        mu, r = np.exp(X.dot(p[:-1])), np.exp(p[-1])
        terms = special.gammaln(y + r) - special.gammaln(r) - special.gammaln(y + 1)
        return np.sum(terms + r * np.log(r / (r + mu)) + y * np.log(mu / (r + mu)))

    random, X, index = regressors(50_000 * scale, 10, 4)
    return loglik, np.zeros(11), (1.0 * random.negative_binomial(2, 2 / (2 + np.exp(1 + index))), X), [FREE] * 11


def multinomial_total(scale=1):
    def loglik(b, d):
        utility = d["X"] @ np.column_stack([np.zeros(6), b.reshape(6, 3)])
        return (utility[np.arange(len(utility)), d["y"]] - special.logsumexp(utility, axis=1)).sum()

    random, X, _ = regressors(30_000 * scale, 6, 5)
    utility = X @ random.normal(0, 0.3, (6, 4)) + random.gumbel(size=(len(X), 4))
    return loglik, np.zeros(18), {"X": X, "y": utility.argmax(axis=1)}, [FREE] * 18


def ordered_logit(scale=1):
    def loglik(p, data):
        y, X = data
        cuts = np.concatenate([[-np.inf], np.cumsum(np.r_[p[8], np.exp(p[9:])]), [np.inf]])
        return np.log(special.expit(cuts[y + 1] - X @ p[:8]) - special.expit(cuts[y] - X @ p[:8]))

    random, X, index = regressors(60_000 * scale, 9, 6)
    y = np.searchsorted([-1.5, -0.5, 0.5, 1.5], index + random.logistic(size=len(X)))
    return loglik, np.zeros(12), (y, X[:, 1:].copy()), [FREE] * 12


def censored_by_masks(scale=1):
    def loglik(p, z):
        y, X, beta, sigma = z[:, 0], z[:, 1:], p[:-1], p[-1]
        if sigma <= 0:
            return -np.inf
        seen = y < 1
        density = stats.norm.logpdf(y[seen], X[seen] @ beta, sigma)
        return density.sum() + stats.norm.logsf(1, X[~seen] @ beta, sigma).sum()

    random, X, index = regressors(50_000 * scale, 8, 7)
    z = np.c_[np.minimum(index + random.normal(size=len(X)), 1), X]
    return loglik, np.r_[np.zeros(8), 1], z, [FREE] * 8 + [POSITIVE]


def normal_mixture(scale=1):
    def loglik(p, y):
        shares = special.softmax(np.append(p[:2], 0))
        return np.log(stats.norm.pdf(y[:, None], p[2:5], np.exp(p[5:])) @ shares)

    random = np.random.default_rng(8)
    kind = random.choice(3, int(40_000 * scale), p=[0.3, 0.5, 0.2])
    y = random.normal(np.array([-3, 0, 4])[kind], np.array([1, 0.7, 1.5])[kind])
    return loglik, np.array([0, 0, -2, 0.5, 3, 0, 0, 0]), y, [FREE] * 8


def weibull_by_columns(scale=1):
    def loglik(p, d):
        rate = np.exp(p[0] + p[1] * d.age + p[2] * d.dose + p[3] * d.stage + p[4] * d.weight + p[5] * d.age * d.dose)
        hazard = p[6] * rate * d.time ** (p[6] - 1)
        return d.died * np.log(hazard) - rate * d.time ** p[6]

    random, X, index = regressors(50_000 * scale, 5, 9)
    life, end = (random.exponential(size=len(X)) / np.exp(index)) ** (1 / 1.4), random.uniform(0.5, 3, len(X))
    frame = pd.DataFrame(X[:, 1:], columns=["age", "dose", "stage", "weight"])
    return (
        loglik,
        np.r_[np.zeros(6), 1],
        frame.assign(time=np.minimum(life, end), died=1 * (life < end)),
        [FREE] * 6 + [POSITIVE],
    )


def panel_quadrature(scale=1):
    nodes, weights = np.polynomial.hermite_e.hermegauss(12)

    def loglik(p, data):
        y, X, person = data
        index, likelihood = X @ p[:-1], 0
        for node, weight in zip(nodes, weights / weights.sum(), strict=True):
            rows = stats.norm.logcdf((2 * y - 1) * (index + p[-1] * node))
            likelihood = likelihood + weight * np.exp(np.bincount(person, rows))
        return np.log(likelihood).sum()

    random, X, index = regressors(6000 * scale, 7, 10)
    person = np.unique(np.sort(random.integers(len(X) // 5, size=len(X))), return_inverse=True)[1]
    y = 1.0 * (index + 0.8 * random.normal(size=len(X))[person] + random.normal(size=len(X)) > 0)
    return loglik, np.r_[np.zeros(7), 0.5], (y, X, person), [FREE] * 7 + [POSITIVE]


def arma_by_filter(scale=1):
    def loglik(p, z):
        errors = lfilter(np.r_[1, -p[4:6]], np.r_[1, p[6]], z[:, 0] - z[:, 1:] @ p[:4])
        return stats.t.logpdf(errors, p[8], scale=p[7])

    random, X, index = regressors(10_000 * scale, 4, 11)
    y = index + lfilter([1, 0.4], [1, -0.6, 0.2], random.standard_t(6, len(X)))
    return loglik, np.r_[np.zeros(7), 1, 10], np.c_[y, X], [FREE] * 6 + [(-0.99, 0.99), POSITIVE, (2, 100)]
