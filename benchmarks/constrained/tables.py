"""Contingency tables under marginal models, rank restrictions and orderings. Most start at the unrestricted fit."""

import numpy as np
import pandas as pd
from scipy.special import comb

from benchmarks.constrained.model import Model, adding_to_one, at_least_zero, binomial, multinomial
from benchmarks.real_models.model import UNIT, published


def frequencies(package, item, *shape):
    return published(package, item).Freq.to_numpy(float)[: np.prod(shape)].reshape(shape)


def in_probabilities(table, start=None, **options):
    """One multinomial, unless A and B say otherwise. It starts at the proportions, with a half added to each cell."""
    counts = table.ravel()
    start = (counts + 0.5) / counts.sum() if start is None else start
    options = adding_to_one(np.sum, counts.size) | options
    return Model(multinomial, start, counts, bounds=UNIT, num_obs=int(counts.sum()), **options)


def in_log_means(table, **options):
    counts = table.ravel()
    return Model(lambda eta, y: y * eta - np.exp(eta), np.log(counts + 0.5), counts, **options)


def marginal_homogeneity():
    """Women's right and left eyes have the same distribution of grades."""

    def margins(eta):
        means = np.exp(eta).reshape(4, 4)
        return (means.sum(axis=0) - means.sum(axis=1))[:3]

    return in_log_means(frequencies("vcd", "VisualAcuity", 4, 4), eq_proc=margins)


def marginal_logit_shift():
    """The cumulative logits of fathers' and sons' occupations differ by a constant."""

    def logits(margin):
        return np.log(np.cumsum(margin)[:-1] / np.cumsum(margin[::-1])[::-1][1:])

    def shift(p):
        table = p.reshape(5, 5)
        return np.diff(logits(table.sum(axis=0)) - logits(table.sum(axis=1)))

    return in_probabilities(frequencies("vcdExtra", "Hauser79", 5, 5), eq_proc=shift)


def rank_one_association():
    """Adjacent minors of the local log odds ratios of eye and hair colour vanish, as in the RC model."""

    def minors(eta):
        odds = np.diff(np.diff(eta.reshape(4, 5), axis=0), axis=1)
        return (odds[:-1, :-1] * odds[1:, 1:] - odds[:-1, 1:] * odds[1:, :-1]).ravel()

    return in_log_means(published("MASS", "caith").iloc[:, 1:].to_numpy(float), eq_proc=minors)


def hardy_weinberg():
    """Irish genotypes at the MN and S loci. Each locus is in equilibrium: p(Aa)^2 = 4 p(AA) p(aa)."""
    people = published("hwde", "IndianIrish").query("Population == 'Irish'")
    table = people.pivot(index="locus1", columns="locus2", values="Observed").loc[
        ["MM", "MN", "NN"], ["SS", "Ss", "ss"]
    ]

    def equilibrium(p):
        margins = p.reshape(3, 3).sum(axis=0), p.reshape(3, 3).sum(axis=1)
        return [one[1] ** 2 - 4 * one[0] * one[2] for one in margins]

    return in_probabilities(table.to_numpy(float), np.full(9, 1 / 9), eq_proc=equilibrium)


def binomial_families():
    """Boys in Saxon families of twelve. The binomial distribution is imposed on the cells, some of which are tiny."""
    ways = comb(12, np.arange(13))

    def constant_odds(p):
        return np.diff(np.log(p / ways), 2)

    return in_probabilities(frequencies("vcd", "Saxony", 13), np.full(13, 1 / 13), eq_proc=constant_odds)


def equal_moments():
    """Two six-point items have equal means and variances, in a table of 60 answers that is mostly empty."""
    answers = published("psych", "bfi")[["A1", "A2"]].dropna().to_numpy(int)[:60] - 1
    table, scores = np.zeros((6, 6)), np.arange(1.0, 7)
    np.add.at(table, tuple(answers.T), 1)

    def moments(margin):
        return np.array([margin @ scores, margin @ scores**2 - (margin @ scores) ** 2])

    def differences(p):
        return moments(p.reshape(6, 6).sum(axis=0)) - moments(p.reshape(6, 6).sum(axis=1))

    return in_probabilities(table, eq_proc=differences)


def stochastically_ordered(table):
    def gaps(p):
        return -np.diff(np.cumsum(p.reshape(table.shape), axis=1)[:, :-1], axis=0)

    start = ((table + 0.5) / table.sum(axis=1, keepdims=True)).ravel()
    rows = adding_to_one(lambda p: p.reshape(table.shape).sum(axis=1), table.size)
    return in_probabilities(table, start, **rows, **at_least_zero(gaps, table.size))


def ordered_mobility():
    """Sons' status rises stochastically with their fathers'. Two cells are empty."""
    return stochastically_ordered(frequencies("datasets", "occupationalStatus", 8, 8).T)


def ordered_against_the_data():
    """Mental health is made to improve as parents' status falls, so that every row binds."""
    return stochastically_ordered(frequencies("vcdExtra", "Mental", 6, 4)[::-1])


def likelihood_ratio_order():
    """No local odds ratio of income and job satisfaction is below 1. One cell is empty."""

    def minors(p):
        table = p.reshape(4, 4)
        return (table[:-1, :-1] * table[1:, 1:] - table[:-1, 1:] * table[1:, :-1]).ravel()

    return in_probabilities(frequencies("vcdExtra", "JobSat", 4, 4), ineq_proc=minors)


def total_positivity():
    """Every 2 x 2 minor of a sparse table is at least 0: 100 rows on 25 cells, most implied by others."""
    answers = published("AER", "Affairs")[::5]
    table, (low, high) = pd.crosstab(answers.religiousness, answers.rating).to_numpy(float), np.triu_indices(5, 1)

    def minors(p):
        first, second = p.reshape(5, 5)[low], p.reshape(5, 5)[high]
        return (first[:, low] * second[:, high] - first[:, high] * second[:, low]).ravel()

    return in_probabilities(table, ineq_proc=minors)


def isotonic_risks():
    """The share of cases rises with age and with tobacco. Several cells have no case."""
    cells = published("datasets", "esoph").groupby(["agegp", "tobgp"])[["ncases", "ncontrols"]].sum()
    cases, controls = cells.to_numpy(float).T

    def steps(p):
        return np.r_[np.diff(p.reshape(6, 4), axis=0).ravel(), np.diff(p.reshape(6, 4), axis=1).ravel()]

    start, nobs = (cases + 0.5) / (cases + controls + 1), int(cells.to_numpy().sum())
    return Model(binomial, start, (cases, controls), bounds=UNIT, num_obs=nobs, **at_least_zero(steps, 24))


MODELS = (
    marginal_homogeneity, marginal_logit_shift, rank_one_association, hardy_weinberg, binomial_families, equal_moments,
    ordered_mobility, ordered_against_the_data, likelihood_ratio_order, total_positivity, isotonic_risks,
)  # fmt: skip
