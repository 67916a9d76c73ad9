"""Idioms met in public likelihoods, restated on simulated data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

FREE, POSITIVE = (None, None), (1e-6, None)


class Untidy(NamedTuple):
    """``loglik(p, data)`` returns the total; ``bounds`` is None or a pair for each parameter, as SciPy takes them."""

    loglik: Callable
    start: Any
    data: Any
    bounds: list | None


def _pairs(players, games):
    random = np.random.default_rng(2)
    strength = random.normal(0, 0.6, players)
    one = random.integers(players, size=games)
    other = (one + random.integers(1, players, games)) % players
    won = random.random(games) < special.expit(strength[one] - strength[other])
    return np.where(won, one, other), np.where(won, other, one)


def _ordinal_sample(rows):
    random = np.random.default_rng(3)
    regressors = random.normal(size=(rows, 3))
    return regressors, np.digitize(regressors @ [0.7, -0.4, 0.1] + random.normal(size=rows), [-1, 0, 1])


def gaussian_process():
    """A kernel matrix of 200 points and its Cholesky factor."""
    random = np.random.default_rng(4)
    sites = random.uniform(-5, 5, 200)
    gaps, heights = np.subtract.outer(sites, sites) ** 2, np.sin(sites) + random.normal(0, 0.4, 200)

    def loglik(p, _):
        root = np.linalg.cholesky(p[1] ** 2 * np.exp(-gaps / (2 * p[0] ** 2)) + 0.16 * np.eye(200))
        white = linalg.solve_triangular(root, heights, lower=True)
        return -np.log(np.diag(root)).sum() - white @ white / 2

    return Untidy(loglik, [1.0, 1.0], None, [POSITIVE] * 2)


def binned_peak():
    """A loop over bins with one scipy.stats call each, which skips bins where the model vanishes."""
    counts, edges = np.histogram(np.random.default_rng(5).normal(5.9, 0.5, 20_000), 60)
    bins = list(zip((edges[1:] + edges[:-1]) / 2, counts, strict=True))

    def loglik(p, _):
        total = 0.0
        for middle, seen in bins:
            expected = p[2] * p[1] * np.sqrt(2 * np.pi) * stats.norm.pdf(middle, p[0], p[1])
            if expected >= 1e-9:
                total += seen * np.log(expected) - expected - special.gammaln(seen + 1)
        return total

    return Untidy(loglik, [6.0, 0.6, 900.0], None, [FREE, (0, None), (0, None)])


def regime_filter():
    """A Hamilton filter in a method of a method, which freezes a scipy.stats distribution in each period."""
    random, periods = np.random.default_rng(6), 30
    series = 4 + 6 * (np.cumsum(random.random(periods) < 0.15) % 2) + random.normal(0, 2, periods)

    class Regimes:
        def value(self, p, y):
            return self.run(y, special.expit(p[:2]), p[2:4], p[4])

        def run(self, y, stay, levels, spread):
            belief, total = np.array([0.5, 0.5]), 0.0
            moves = np.array([[stay[0], 1 - stay[0]], [1 - stay[1], stay[1]]])
            for point in y:
                joint = (belief @ moves) * np.array([stats.norm(level, spread).pdf(point) for level in levels])
                total, belief = total + np.log(joint.sum()), joint / joint.sum()
            return total

    return Untidy(Regimes().value, [1.0, 1.0, 4.0, 10.0, 2.0], series, None)


def two_armed_bandit():
    """Q-learning over 300 trials, in scalars and lists."""
    random, worth, trials = np.random.default_rng(7), [0.5, 0.5], []
    for trial in range(300):
        arm = int(random.random() < special.expit(4 * (worth[1] - worth[0])))
        prize = float(random.random() < (0.8 if arm == trial // 40 % 2 else 0.2))
        worth[arm] += 0.3 * (prize - worth[arm])
        trials.append((arm, prize))

    def loglik(p, history):
        values, total = [0.5, 0.5], 0.0
        for chosen, paid in history:
            odds = [np.exp(p[1] * value) for value in values]
            total += np.log(odds[chosen] / (odds[0] + odds[1]))
            values[chosen] += p[0] * (paid - values[chosen])
        return total

    return Untidy(loglik, [0.5, 2.0], trials, [(0.01, 1), (1, 40)])


def grown_array():
    """Bradley-Terry terms collected one by one with np.append."""

    def loglik(p, games):
        rating, terms = np.r_[0.0, p], np.array([])
        for winner, loser in zip(*games, strict=True):
            terms = np.append(terms, -np.log1p(np.exp(rating[loser] - rating[winner])))
        return terms.sum()

    return Untidy(loglik, np.zeros(9), _pairs(10, 300), None)


def unanchored_ratings():
    """Bradley-Terry over iterrows with no anchor, so that one direction is flat."""
    winners, losers = _pairs(10, 100)

    def loglik(p, table):
        total = 0.0
        for _, game in table.iterrows():
            total -= np.log1p(np.exp(p[game["lost"]] - p[game["won"]]))
        return total

    return Untidy(loglik, np.ones(10), pd.DataFrame({"won": winners, "lost": losers}), None)


def sorted_cutpoints():
    """An ordered logit that keeps its thresholds in order with np.sort."""

    def loglik(p, sample):
        regressors, level = sample
        below = special.expit(np.sort(p[3:]) - (regressors @ p[:3])[:, None])
        shares = np.diff(np.column_stack([np.zeros(len(level)), below, np.ones(len(level))]), axis=1)
        return np.log(shares[np.arange(len(level)), level]).sum()

    return Untidy(loglik, [0, 0, 0, -1.0, 0, 1], _ordinal_sample(5000), None)


def nonzero_cells():
    """An ordered probit that picks each row's probability as the nonzero cell of a product with dummies."""

    def loglik(p, sample):
        regressors, level = sample
        below = stats.norm.cdf(p[3:] - (regressors @ p[:3])[:, None])
        shares = np.diff(np.column_stack([np.zeros(len(level)), below, np.ones(len(level))]), axis=1)
        cells = np.zeros(shares.shape)
        for row in range(len(level)):
            for column in range(4):
                cells[row, column] = shares[row, column] * (level[row] == column)
        return np.log(cells[cells != 0]).sum()

    return Untidy(loglik, [0.1, 0.1, 0.1, -1.0, 0, 1], _ordinal_sample(1000), None)
