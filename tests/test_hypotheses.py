import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from support import poisson_data, poisson_hessian, poisson_rows, poisson_scores
from test_limits import normal_mean

import cml
from cml.inference.inversion.chi_bar import orthant_weights

DATA = poisson_data(slopes=(0.5, 0.1, -0.05))
NAMES = {"a": 0, "b": 0, "c": 0}
METHODS = ["lr", "wald", "score"]


def test_three_tests_against_statsmodels():
    result, peer = cml.fit(poisson_rows, NAMES, DATA), sm.Poisson(DATA[:, 0], DATA[:, 1:]).fit(disp=0)
    null = np.array([np.log(DATA[:, 0].mean()), 0, 0])
    score = poisson_scores(null, DATA).sum(axis=0)
    expected = {
        "lr": peer.llr,
        "wald": peer.wald_test(np.eye(3)[1:], scalar=True).statistic,
        "score": score @ np.linalg.solve(-poisson_hessian(null, DATA), score),
    }
    for method, statistic in expected.items():
        found = result.test("b = c = 0", method)
        assert (found.statistic, found.pvalue, found.df) == pytest.approx(
            (statistic, stats.chi2.sf(statistic, 2), 2), rel=1e-4
        )
    assert cml.fit(poisson_rows, NAMES, DATA, constraints="b = c = 0").test().statistic == pytest.approx(
        expected["score"], rel=1e-5
    )
    assert result.test(["b = 0", "2*b = 0"]).df == 1


def test_robust_and_nonlinear_wald():
    result = cml.fit(poisson_rows, NAMES, DATA, cov_par="robust")
    ratio = result.nlcom("b/a - 0.1")
    slopes = np.array([-result.x[1] / result.x[0] ** 2, 1 / result.x[0], 0])
    assert ratio.se == pytest.approx(np.sqrt(slopes @ result.cov @ slopes))
    assert ratio.limits == pytest.approx(stats.norm.interval(0.95, ratio.estimate, ratio.se))
    assert result.test("b/a = 0.1", "delta").pvalue == pytest.approx(ratio.pvalue)
    # Wald's test does not depend on how the hypothesis is written.
    assert result.test("b/a = 0.1", "wald").pvalue == pytest.approx(result.test("b = 0.1*a", "wald").pvalue)
    assert result.test("b = 0").method == "wald"
    with pytest.warns(cml.CMLWarning, match="not robust"):
        result.test("b = 0", "lr")


@pytest.mark.parametrize("correlation", [-0.8, 0, 0.6])
def test_weights_in_two_dimensions(correlation):
    none = np.arccos(correlation) / (2 * np.pi)
    covariance = np.array([[1, 3 * correlation], [3 * correlation, 9]])
    np.testing.assert_allclose(orthant_weights(covariance), [none, 0.5, 0.5 - none])
    # Independent blocks convolve, which checks the three-dimensional form and the simulation.
    for extra, tolerance in ((1, 1e-12), (3, 3e-3)):
        larger = np.eye(2 + extra)
        larger[:2, :2] = covariance
        expected = np.convolve([none, 0.5, 0.5 - none], stats.binom.pmf(range(extra + 1), extra, 0.5))
        np.testing.assert_allclose(orthant_weights(larger), expected, atol=tolerance)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("correlation", [-0.5, 0.7])
def test_chi_bar_square_p_values(method, correlation):
    none, statistic = np.arccos(correlation) / (2 * np.pi), 2 * 1.5**2 / (1 + correlation)
    on_boundary = normal_mean([1.5, 1.5], correlation, bounds=(0, None)).test("a = b = 0", method)
    assert on_boundary.statistic == pytest.approx(statistic)
    np.testing.assert_allclose(on_boundary.weights, [none, 0.5, 0.5 - none], atol=1e-6)
    inequalities = normal_mean([-1.5, -1.5], correlation).test("a >= 0, b >= 0", method)
    expected = 0.5 * stats.chi2.sf(statistic, 1) + none * stats.chi2.sf(statistic, 2)
    assert inequalities.pvalue == pytest.approx(expected, rel=1e-5)
    assert normal_mean([-1.5, -1.5], correlation, bounds=(0, None)).test().pvalue == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_one_sided_cases(method):
    assert normal_mean(1.7, bounds=(0, None)).test("a = 0", method).pvalue == pytest.approx(stats.norm.sf(1.7))
    assert normal_mean(-1.7, bounds=(0, None)).test("a = 0", method).pvalue == 1
    assert normal_mean(1.7).test("a >= 0", method).pvalue == 1
    assert normal_mean(1.7).test("-5 <= a <= 0", method).pvalue == pytest.approx(stats.norm.sf(1.7))


def test_a_nuisance_parameter_on_its_bound_is_simulated():
    found = normal_mean([2, -1], 1e-3, bounds=(0, None)).test("a = 0")
    assert found.weights is None
    assert found.pvalue == pytest.approx(stats.norm.sf(2), abs=1e-3)


@pytest.mark.parametrize("method", METHODS)
def test_hypotheses_that_cannot_be_tested(method):
    result = normal_mean([1, 1], constraints="a = b", bounds=(0, None))
    with pytest.raises(cml.InputError, match="nothing to test"):
        result.test("2*a = 2*b", method)
    with pytest.raises(cml.InputError, match="no parameter values satisfy"):
        result.test("a = -1", method)
