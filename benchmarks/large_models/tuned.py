"""The large models that guided the work on speed. The references are IPOPT's."""

import re
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, gammaln

import cml
from benchmarks.large_models.peer import LargeModel, flat, ipopt, logit_total, softplus
from benchmarks.real_models.model import published

SECONDS_A_YEAR = 31_557_600


def most_frequent(frame, column, number):
    """Ties go to the first seen; before version 3, pandas leaves them to an unstable sort."""
    counts = frame[column].value_counts(sort=False).sort_values(ascending=False, kind="stable")
    return frame[frame[column].isin(counts.index[:number])]


def two_way_poisson():
    """MovieLens ratings: Poisson with user and film effects, as in a gravity equation. K = 1,000."""
    d = most_frequent(most_frequent(published("dslabs", "movielens"), "movieId", 800), "userId", 250)
    d = most_frequent(d, "movieId", 1000 - d.userId.nunique()).dropna(subset="year")
    y = 2 * d.rating.to_numpy()
    age = np.log1p(np.maximum(1970 + d.timestamp / SECONDS_A_YEAR - d.year, 0)).to_numpy()
    user, film = pd.factorize(d.userId)[0], pd.factorize(d.movieId)[0]
    users = user.max() + 1

    def loglik(p, y):
        index = p.beta * age + p.user[user] + np.r_[0, p.film][film]
        return y * index - np.exp(index) - gammaln(y + 1)

    def symbolic(ca, x):
        index = x[0] * age + x[1 : 1 + users][user] + ca.vertcat(0, x[1 + users :])[film]
        return ca.sum1(y * index - ca.exp(index)) - gammaln(y + 1).sum(), [], []

    start = {"beta": 0, "user": np.zeros(users), "film": np.zeros(film.max())}
    return LargeModel(partial(cml.fit, loglik, start, y), partial(ipopt, symbolic, flat(start)), -87806.52324, "beta")


def rasch():
    """Verbal aggression: Rasch by joint likelihood, without perfect scores; the difficulties add up to 0. K = 331."""
    d = published("lme4", "VerbAgg").assign(y=lambda d: 1.0 * (d.r2 == "Y"))
    d = d[d.groupby("id").y.transform("std") > 0]
    y, person, item = d.y.to_numpy(), pd.factorize(d.id)[0], pd.factorize(d.item)[0]
    people = person.max() + 1

    def loglik(p, y):
        return stats.bernoulli.logpmf(y, expit(p.ability[person] - p.difficulty[item]))

    def symbolic(ca, x):
        return logit_total(ca, y, x[person] - x[people + item]), [ca.sum1(x[people:])], []

    start = {"ability": np.zeros(people), "difficulty": np.zeros(item.max() + 1)}
    fit = partial(cml.fit, loglik, start, y, eq_proc=lambda p: p.difficulty.sum())
    return LargeModel(fit, partial(ipopt, symbolic, flat(start)), -3535.014323, "difficulty[0]")


def wordfish():
    """Trump's tweets by quarter: Wordfish, with positions of mean 0 and variance 1, and weights of mean 0. K = 250."""
    d = published("dslabs", "trump_tweets").query("created_at >= '2013'")
    quarter = d.created_at.str[:4] + ((d.created_at.str[5:7].astype(int) - 1) // 3).astype(str)
    bags = [Counter(re.findall("[a-z]{4,}", " ".join(part.text).lower())) for _, part in d.groupby(quarter)][:20]
    common = [word for word, _ in sum(bags, Counter()).most_common() if sum(word in bag for bag in bags) >= 8][:105]
    Y = np.array([[bag[word] for word in common] for bag in bags], float)
    texts, words = Y.shape

    def loglik(p, Y):
        return stats.poisson.logpmf(Y, np.exp(p.alpha[:, None] + p.psi + np.outer(p.omega, p.beta))).sum()

    def scaled(p):
        return np.array([p.alpha[0], p.beta.mean(), p.omega.mean(), p.omega.var() - 1])

    def symbolic(ca, x):
        alpha, psi, beta, omega = ca.vertsplit(x, np.cumsum([0, texts, words, words, texts]).tolist())
        index = ca.repmat(alpha, 1, words) + ca.repmat(psi.T, texts, 1) + omega @ beta.T
        equal = [alpha[0], ca.sum1(beta), ca.sum1(omega), ca.sumsqr(omega) / texts - 1]
        return ca.sum1(ca.sum2(Y * index - ca.exp(index))) - gammaln(Y + 1).sum(), equal, []

    start = {
        "alpha": np.zeros(texts),
        "psi": np.log(Y.mean(axis=0)),
        "beta": np.zeros(words),
        "omega": np.linspace(-1.6, 1.6, texts),
    }
    fit = partial(cml.fit, loglik, start, Y, eq_proc=scaled)
    return LargeModel(fit, partial(ipopt, symbolic, flat(start)), -9424.841445, "omega[10]")


def mixing_weights():
    """Batting averages: Kiefer and Wolfowitz's mixing distribution on a grid, where most weights are 0. K = 300."""
    d = published("vcd", "Baseball")
    L = stats.binom.pmf(d.hits.to_numpy()[:, None], d.atbat.to_numpy()[:, None], np.linspace(0.1, 0.4, 300))

    def loglik(p, L):
        return np.log(L @ p.w)

    def symbolic(ca, w):
        return ca.sum1(ca.log(ca.DM(L) @ w)), [ca.sum1(w) - 1], []

    even = np.full(300, 1 / 300)
    fit = partial(cml.fit, loglik, {"w": cml.simplex(even)}, L)
    return LargeModel(fit, partial(ipopt, symbolic, even, 0), -1620.216531, "w[163]")


def empirical_likelihood():
    """Earthquakes off Fiji: Owen's empirical likelihood of the mean number of stations, held at 28. K = 1,001."""
    stations = published("datasets", "quakes").stations.to_numpy(float)

    def loglik(p, stations):
        return np.log(p.w)

    def moment(p):
        return p.w @ (stations - p.mu)

    def symbolic(ca, w):
        return ca.sum1(ca.log(w)), [ca.sum1(w) - 1, ca.dot(w, stations - 28)], []

    even = np.full(1000, 0.001)
    fit = partial(cml.fit, loglik, {"mu": 28, "w": cml.simplex(even)}, stations, eq_proc=moment, active={"mu": False})
    return LargeModel(fit, partial(ipopt, symbolic, even, 0), -6948.284177, "w[0]")


def bellman_equalities():
    """Rust's buses, simulated from his estimates, with 90 Bellman equations as equalities after Su and Judd. K = 92."""
    states, discount = 90, 0.9999
    miles, identity = np.arange(states, dtype=float), np.eye(states)
    steps = enumerate([0.35, 0.64, 0.01])
    P = sum(share * identity[np.minimum(np.arange(states) + step, states - 1)] for step, share in steps)

    def bellman(EV, RC, c):
        """The next expected values, and the chance of a replacement in each state."""
        keep = -0.001 * c * miles + discount * EV
        return P @ np.logaddexp(keep, keep[0] - RC), expit(keep[0] - RC - keep)

    EV = np.zeros(states)
    for _ in range(100):  # Newton's method for the fixed point
        new, chance = bellman(EV, 9.7558, 2.6275)
        slope = discount * P * (1 - chance)
        slope[:, 0] += discount * P @ chance
        EV = EV + np.linalg.solve(identity - slope, new - EV)
    random, now, months = np.random.default_rng(1987), 0, []
    for _ in range(8000):
        months.append((now, random.random() < chance[now]))
        now = random.choice(states, p=P[0 if months[-1][1] else now])
    state, replaced = np.array(months).T

    def loglik(p, y):
        return stats.bernoulli.logpmf(y, bellman(p.EV, p.RC, p.c)[1][state])

    def fixed_point(p):
        return p.EV - bellman(p.EV, p.RC, p.c)[0]

    def symbolic(ca, x):
        keep = -0.001 * x[1] * miles + discount * x[2:]
        odds = keep[0] - x[0] - keep
        equal = [x[2:] - ca.sparsify(ca.DM(P)) @ (keep + softplus(ca, odds))]
        return logit_total(ca, replaced, odds[state]), equal, []

    start = {"RC": 1, "c": 1, "EV": np.zeros(states)}
    fit = partial(cml.fit, loglik, start, replaced, eq_proc=fixed_point)
    return LargeModel(fit, partial(ipopt, symbolic, flat(start)), -454.320378, "RC")


MODELS = (two_way_poisson, rasch, wordfish, mixing_weights, empirical_likelihood, bellman_equalities)
