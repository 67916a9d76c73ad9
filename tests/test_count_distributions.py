"""Each distribution: its derivatives, its total mass, its moments and its tails."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import integrate, special, stats

from cmlcount.distributions import bivariate
from cmlcount.distributions.bivariate import Supreme, Supreme2
from cmlcount.distributions.durations import Exponential, Gamma, Pareto
from cmlcount.distributions.negbin import NegativeBinomial
from cmlcount.distributions.poisson import HurdlePoisson, Poisson
from cmlcount.distributions.special import gamma_log_survival, log_prob_positive_terms, log_rising_factorial_terms

COUNTS = [Poisson(), Poisson(True), NegativeBinomial(), NegativeBinomial(True), HurdlePoisson()]
PAIRS = [Supreme(), Supreme2()]
DURATIONS = [Exponential(), Gamma(), Pareto()]
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def title(family):
    return family.title


def draw_indices(family, random, rows, spread=1.0):
    indices = [random.normal(0.5, spread, rows) for _ in family.equations]
    if isinstance(family, Supreme):
        return [*indices, np.exp(np.minimum(*indices)) * random.uniform(0.1, 0.9, rows)]
    return indices + [np.full(rows, random.normal(0, spread))] * bool(family.scalar)


@pytest.mark.parametrize("family", COUNTS + PAIRS + DURATIONS, ids=title)
@pytest.mark.parametrize("seed", range(4))
def test_derivatives_against_differences(family, seed):
    random = np.random.default_rng(seed)
    outcomes = [np.floor(np.exp(random.uniform(-1, 5, 200))) for _ in range(family.outcomes)]
    if family in DURATIONS or getattr(family, "truncated", False):
        outcomes = [outcomes[0] + (random.random(200) if family in DURATIONS else 1)]
    responses = family.prepare(outcomes, random.integers(0, 2, 200).astype(float))
    indices = draw_indices(family, random, 200, 0.5 + seed)
    found = family.expand(responses, indices, None)
    np.testing.assert_allclose(found.values, family.values(responses, indices), rtol=1e-12)
    for one in range(len(indices)):
        step = 1e-5 * (indices[one] if isinstance(family, Supreme) and one == 2 else 1)
        ahead, behind = (
            family.expand(
                responses, [index + side * step * (other == one) for other, index in enumerate(indices)], None
            )
            for side in (1, -1)
        )
        pairs = [(found.first[one], ahead.values, behind.values)]
        pairs += [(found.second[two][one], ahead.first[two], behind.first[two]) for two in range(one, len(indices))]
        for exact, high, low in pairs:
            error = np.abs((0 if exact is None else exact) - (high - low) / (2 * step))
            assert (error <= 1e-6 * np.abs(high - low) / step + 1e-11 * (1 + np.abs(high)) / step).all()


@pytest.mark.parametrize("family", COUNTS, ids=title)
def test_counts_sum_to_one_with_the_stated_moments(family):
    indices, counts = draw_indices(family, np.random.default_rng(0), 6), np.arange(400)
    chances = np.array([family.probability([count], indices) for count in counts])
    np.testing.assert_allclose(chances.sum(axis=0), 1, rtol=1e-12)
    np.testing.assert_allclose(counts @ chances, family.mean(indices), rtol=1e-11)
    np.testing.assert_allclose(counts**2 @ chances - family.mean(indices) ** 2, family.variance(indices), rtol=1e-10)


@pytest.mark.parametrize("family", PAIRS, ids=title)
def test_pairs_sum_to_one_with_the_stated_moments(family):
    point = draw_indices(family, np.random.default_rng(0), 1)
    y1, y2 = np.mgrid[:50, :50].reshape(2, -1).astype(float)
    chances = np.exp(family.values([y1, y2], [index.repeat(2500) for index in point]))
    means = family.mean(point)[0]
    shared = point[2][0] if isinstance(family, Supreme) else np.exp(point[2][0])
    moments = [chances.sum(), chances @ y1, chances @ y2, chances @ (y1 * y2) - means.prod()]
    np.testing.assert_allclose(moments, [1, *means, shared], rtol=1e-11)


@pytest.mark.parametrize("family", DURATIONS, ids=title)
def test_durations_integrate_to_one_with_the_stated_moments(family):
    indices = [np.array([0.7]), np.array([-0.4])][: 1 + bool(family.scalar)]

    def moment(power, begin=0.0):
        def density(y):
            return y**power * math.exp(family.values([np.array([y]), np.ones(1)], indices)[0])

        return integrate.quad(density, begin, np.inf)[0]

    assert (moment(0), moment(1)) == pytest.approx((1, family.mean(indices)[0]))
    assert moment(2) - moment(1) ** 2 == pytest.approx(family.variance(indices)[0])
    assert moment(0, 3.0) == pytest.approx(math.exp(family.log_survival(np.array([3.0]), indices)[0]))


def test_negative_binomial_against_scipy_and_in_its_poisson_limit():
    family, y = NegativeBinomial(), np.array([0.0, 1, 2, 15, 16, 17, 400, 90_000])
    values = family.values(family.prepare([y], None), [np.log(y + 2), np.full(8, 0.3)])
    np.testing.assert_allclose(values, stats.nbinom.logpmf(y, (y + 2) / np.exp(0.3), special.expit(-0.3)), atol=1e-9)
    limit = family.expand(family.prepare([np.array([3.0])], None), [np.log([2.5]), np.array([-35.0])], None)
    assert limit.values[0] == pytest.approx(-1.54288727360559, abs=1e-13)
    assert limit.first[1][0] == pytest.approx(math.exp(-35) * (0.25 - 3) / 5, rel=1e-9, abs=0)


@pytest.mark.parametrize("y", [2, 17, 40, 300])
@pytest.mark.parametrize("log_r", [-20, 0, 5, 35])
def test_rising_terms_against_exact_sums(y, log_r):
    r = Fraction(math.exp(log_r))
    exact = [
        math.fsum(math.log1p(j / r) for j in range(y)),
        -math.fsum(j / (r + j) for j in range(y)),
        math.fsum(j * r / (r + j) ** 2 for j in range(y)),
    ]
    np.testing.assert_allclose(
        np.ravel(log_rising_factorial_terms(np.array([float(y)]), np.array([float(log_r)]))), exact, rtol=1e-11
    )


def test_tails():
    assert gamma_log_survival(np.array([2.0]), np.array([800.0]))[0][0] == pytest.approx(-793.314139052932, abs=1e-11)
    for k, u in ((0.01, 40.0), (7.5, 90.0), (5000.0, 5700.0)):
        assert gamma_log_survival(np.array([k]), np.array([u]))[0][0] == pytest.approx(
            math.log(special.gammaincc(k, u)), rel=1e-11
        )
    value, slope, bend = log_prob_positive_terms(np.array([-800.0, -40, 4, 800]))
    np.testing.assert_allclose(value, [-800, -40, -math.exp(-math.exp(4)), 0], rtol=1e-13)
    assert (slope[0], bend[1], slope[3]) == pytest.approx((1, -math.exp(-40) / 2, 0), rel=1e-12, abs=0)
    near = Pareto().values([np.array([3.0]), np.ones(1)], [np.array([0.5]), np.array([-800.0])])
    assert near == pytest.approx(stats.expon.logpdf(3, scale=math.exp(0.5)), rel=1e-14)


@pytest.mark.parametrize("shared", [1e-9, 5.0, 2500.0, 1e7])
def test_large_pairs_against_the_full_sum(shared):
    j, means = np.arange(3001), (700.0, 1500.0, shared)
    terms = sum(stats.poisson.logpmf(count, mean) for count, mean in zip((3000 - j, 4000 - j, j), means, strict=True))
    found = Supreme2().values([np.array([3000.0]), np.array([4000.0])], [np.log([mean]) for mean in means])
    assert found[0] == pytest.approx(special.logsumexp(terms), rel=1e-11)


def test_one_large_row_costs_only_its_own_terms():
    y = np.append(np.ones(1000), 5000.0)
    lengths = bivariate._summation_ranges(y, y, np.zeros(1001))[1]
    assert lengths[:-1].max() == 2
    assert lengths[-1] < 500


def test_supreme_derivatives_on_its_edge():
    found = Supreme().expand([np.array([2.0]), np.array([3.0])], [np.log([1.5]), np.log([2.0]), np.zeros(1)], None)
    assert found.first[2][0] == pytest.approx((2 / 1.5 - 1) * (3 / 2 - 1))
    assert np.isnan(Supreme().values([np.ones(1), np.ones(1)], [np.zeros(1), np.ones(1), np.array([1.1])]))
