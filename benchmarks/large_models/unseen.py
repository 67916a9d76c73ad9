"""Large models of other kinds than the tuned ones, written without thought for speed. The references are IPOPT's."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import sparse, stats
from scipy.special import expit, gammaln

import cml
from benchmarks.large_models.peer import LargeModel, flat, ipopt, logit_total, softplus
from benchmarks.real_models.model import LOG_2PI, published


def bradley_terry():
    """MovieLens: which of two films in a row a user rates higher, with abilities that add up to 0. K = 401."""
    films, d = 400, published("dslabs", "movielens")
    d = d[d.movieId.isin(d.groupby("movieId").size().nlargest(films).index)]
    d = d.sort_values(["userId", "timestamp", "movieId"])
    film, user, rating = pd.factorize(d.movieId)[0], d.userId.to_numpy(), d.rating.to_numpy()
    at = np.arange(0, len(d) - 1, 2)
    at = at[(user[at] == user[at + 1]) & (rating[at] != rating[at + 1])]
    first, second, won = film[at], film[at + 1], 1.0 * (rating[at] > rating[at + 1])

    def loglik(p, won):
        chance = 1 / (1 + np.exp(p.ability[second] - p.ability[first] - p.order))
        return won * np.log(chance) + (1 - won) * np.log(1 - chance)

    def symbolic(ca, x):
        return logit_total(ca, won, x[0] + x[1 + first] - x[1 + second]), [ca.sum1(x[1:])], []

    start = {"order": 0, "ability": np.zeros(films)}
    fit = partial(cml.fit, loglik, start, won, A=[np.r_[0, np.ones(films)]], B=[0])
    return LargeModel(fit, partial(ipopt, symbolic, flat(start)), -8397.008288, "order")


def lee_carter():
    """Simulated deaths at 100 ages in 70 years: Poisson Lee-Carter, where b adds up to 1 and k to 0. K = 270."""
    ages, years, random = 100, 70, np.random.default_rng(1992)
    age = np.arange(ages)
    level = np.log(0.01 * np.exp(-1.5 * age) + 0.0004 + 0.00004 * np.exp(0.095 * age))
    response, trend = 0.4 + np.exp(-age / 30), np.cumsum(random.normal(-1.5, 2, years))
    exposure = 2e5 * np.exp(-((age[:, None] / 78) ** 6)) * random.uniform(0.8, 1.2, (ages, years))
    rates = np.exp(level[:, None] + np.outer(response / response.sum(), trend - trend.mean()))
    deaths = random.poisson(exposure * rates)

    def loglik(p, deaths):
        expected = exposure * np.exp(p.a[:, None] + p.b[:, None] * p.k[None, :])
        return np.sum(deaths * np.log(expected) - expected - gammaln(deaths + 1))

    def normalised(p):
        return [np.sum(p.b) - 1, np.sum(p.k)]

    def symbolic(ca, x):
        a, b, k = ca.vertsplit(x, [0, ages, 2 * ages, 2 * ages + years])
        index = np.log(exposure) + ca.repmat(a, 1, years) + b @ k.T
        total = ca.sum1(ca.sum2(deaths * index - ca.exp(index))) - gammaln(deaths + 1).sum()
        return total, [ca.sum1(b) - 1, ca.sum1(k)], []

    start = {"a": np.log(deaths.sum(axis=1) / exposure.sum(axis=1)), "b": np.full(ages, 1 / ages), "k": np.zeros(years)}
    fit = partial(cml.fit, loglik, start, deaths, eq_proc=normalised)
    return LargeModel(fit, partial(ipopt, symbolic, flat(start)), -33111.955029, "b[65]")


def two_parameter_irt():
    """Agreement of 500 people with 25 personality items: a logistic item response model with normal priors. K = 550.

    The items are keyed to one direction, and the prior on the discriminations sets the sign of the trait.
    """
    answers = published("psych", "bfi").loc[:, "A1":"O5"].dropna().head(500)
    turned = answers.columns.isin(["A1", "C4", "C5", "E1", "E2", "N1", "N2", "N3", "N4", "N5", "O2", "O5"])
    Y = 1.0 * ((answers.to_numpy() >= 4) != turned)
    people, items = Y.shape

    def loglik(p, Y):
        chance = expit(p.discrimination * p.trait[:, None] - p.difficulty)
        priors = stats.norm.logpdf(p.trait).sum() + stats.norm.logpdf(p.difficulty, 0, 2).sum()
        priors += stats.norm.logpdf(p.discrimination, 1, 0.5).sum()
        return np.log(np.where(Y == 1, chance, 1 - chance)).sum() + priors

    def symbolic(ca, x):
        discrimination, difficulty, trait = ca.vertsplit(x, [0, items, 2 * items, 2 * items + people])
        index = trait @ discrimination.T - ca.repmat(difficulty.T, people, 1)
        squares = ca.sumsqr(trait) + ca.sumsqr(difficulty / 2) + ca.sumsqr((discrimination - 1) / 0.5)
        priors = -0.5 * (squares + x.numel() * LOG_2PI)  # the logarithms of 2 and 0.5 cancel
        return priors - ca.sum1(ca.sum2(softplus(ca, (1 - 2 * Y) * index))), [], []

    start = {"discrimination": np.ones(items), "difficulty": np.zeros(items), "trait": np.zeros(people)}
    peer = partial(ipopt, symbolic, flat(start))
    return LargeModel(partial(cml.fit, loglik, start, Y), peer, -6430.846498, "discrimination[0]")


def isotonic_dose_response():
    """Deaths by serum free light chain: log odds that never fall over 300 classes, given age and sex. K = 302."""
    classes, d = 300, published("survival", "flchain")
    dose = pd.qcut((d.kappa + d["lambda"]).round(6).rank(method="first"), classes, labels=False).to_numpy()
    X, died = np.column_stack([(d.age - 65) / 10, d.sex == "M"]), d.death.to_numpy(float)

    def loglik(p, died):
        index = p.level[dose] + X @ p.beta
        return died * index - np.log1p(np.exp(index))

    def symbolic(ca, x):
        level = x[2:]
        return logit_total(ca, died, level[dose] + ca.DM(X) @ x[:2]), [], [ca.diff(level)]

    rising = np.linspace(-2, 0, classes)
    fit = partial(cml.fit, loglik, {"beta": np.zeros(2), "level": cml.ordered(rising)}, died)
    return LargeModel(fit, partial(ipopt, symbolic, np.r_[0, 0, rising]), -3297.557732, "beta[1]")


def heteroskedastic_panel():
    """Mathematics scores in 160 schools, each with a mean and a bounded variance, and one slope on status. K = 321."""
    d, (least, most) = published("nlme", "MathAchieve"), (25, 50)
    school = pd.factorize(d.School)[0]
    schools = school.max() + 1

    def loglik(p, d):
        return stats.norm.logpdf(d.MathAch, p.intercept[school] + p.slope * d.SES, np.sqrt(p.variance[school]))

    def symbolic(ca, x):
        errors = d.MathAch.to_numpy() - x[1 + school] - x[0] * d.SES.to_numpy()
        variance = x[1 + schools + school]
        return -0.5 * ca.sum1(LOG_2PI + ca.log(variance) + errors**2 / variance), [], []

    start = {"slope": 0, "intercept": np.full(schools, 12.0), "variance": np.full(schools, 40.0)}
    fit = partial(cml.fit, loglik, start, d, bounds={"variance": (least, most)})
    lower, upper = np.repeat([[-np.inf, least], [np.inf, most]], [1 + schools, schools], axis=1)
    return LargeModel(fit, partial(ipopt, symbolic, flat(start), lower, upper), -22982.453331, "slope")


def homogeneous_margins():
    """A student's ratings of four lectures: a log-linear table of 5^4 cells whose four margins are equal. K = 625."""
    d = published("lme4", "InstEval")
    d = d.assign(run=d.groupby("s").cumcount() // 4)
    ratings = d.y[d.groupby(["s", "run"]).y.transform("size") == 4].to_numpy().reshape(-1, 4) - 1
    counts = np.bincount(np.ravel_multi_index(ratings.T, (5,) * 4), minlength=625).astype(float)
    # The margins have one total, so four of the five ratings suffice.
    margins = [1.0 * (rating == np.arange(4)[:, None]) for rating in np.indices((5,) * 4).reshape(4, -1)]
    contrasts = sparse.csr_matrix(np.vstack([margin - margins[0] for margin in margins[1:]]))

    def loglik(p, counts):
        return stats.poisson.logpmf(counts, np.exp(p.log_mean))

    def homogeneous(p):
        return contrasts @ np.exp(p.log_mean)

    def symbolic(ca, x):
        total = ca.sum1(counts * x - ca.exp(x)) - gammaln(counts + 1).sum()
        return total, [ca.DM(contrasts.tocsc()) @ ca.exp(x)], []

    start = {"log_mean": np.log(counts + 0.5)}
    fit = partial(cml.fit, loglik, start, counts, eq_proc=homogeneous)
    return LargeModel(fit, partial(ipopt, symbolic, flat(start)), -1587.637364, "log_mean[624]")


MODELS = (
    bradley_terry,
    lee_carter,
    two_parameter_irt,
    isotonic_dose_response,
    heteroskedastic_panel,
    homogeneous_margins,
)
