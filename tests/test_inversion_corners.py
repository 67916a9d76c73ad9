"""Inversion where derivatives say little: flat functions, flat likelihoods and sandwiches on a bound."""

import numpy as np
import pytest
from scipy import stats

import cml
import cmlcount

LOOMS = cml.datasets.load("warpbreaks")
CUT_OFF = stats.chi2.ppf(0.95, 1)
MEANS, COUNT = np.array([-0.05, -0.1]), 50


@pytest.fixture(scope="module")
def cornered():
    return cml.fit(lambda theta, _: -COUNT / 2 * ((theta - MEANS) ** 2).sum(), {"a": 1, "b": 1}, bounds=(0, None))


@pytest.mark.parametrize(
    "function", ["a*b", "a^3", "(a-b)^2", "a^2*b^2", lambda theta: np.sqrt(theta[0]), lambda theta: min(theta)]
)
def test_a_function_without_a_slope_has_real_limits(cornered, function):
    on_grid = {
        "a*b": lambda a, b: a * b,
        "a^3": lambda a, b: a**3,
        "(a-b)^2": lambda a, b: (a - b) ** 2,
        "a^2*b^2": lambda a, b: (a * b) ** 2,
    }.get(function, lambda a, b: function([a, b]))
    radius = np.sqrt(MEANS @ MEANS + CUT_OFF / COUNT)
    rim = MEANS + radius * np.array([[np.cos(angle), np.sin(angle)] for angle in np.linspace(0, np.pi / 2, 20001)])
    highest = max(on_grid(*point) for point in rim if (point >= 0).all())
    found = cornered.nlcom(function, method="lr", boundary=False)
    assert found.limits == pytest.approx([0, highest], rel=2e-3, abs=1e-12)
    assert found.status[0] == "at a constraint" and found.status[1].startswith("found")


@pytest.mark.parametrize("method", ["wald", "lr"])
def test_a_product_at_zero_is_tested_as_it_is_limited(cornered, method):
    upper = cornered.nlcom("a*b", method=method).upper
    assert cornered.test(f"a*b = {upper}", method).pvalue == pytest.approx(0.05, rel=1e-3)


def test_the_delta_test_refuses_what_an_inequality_holds():
    result = cml.fit(lambda theta, _: -((theta - MEANS) ** 2).sum(), {"a": 0, "b": 1}, constraints="b >= a")
    with pytest.raises(cml.InputError, match="no variance"):
        result.test("b - a = 0.1", "delta")


@pytest.mark.filterwarnings("ignore::cml.ConvergenceWarning")
@pytest.mark.parametrize("bounds", [{"A": (0, None)}, {"B": (0, None)}, {"A": (None, 0)}, {"B": (-0.1, 0.1)}])
def test_a_bound_on_an_undetermined_parameter_changes_nothing_for_the_others(bounds):
    looms = LOOMS.assign(B=1.0 * (LOOMS.wool == "B"), A=1.0 * (LOOMS.wool == "A"))
    looms["x"] = np.arange(54) % 9 + 3 * looms.B
    proper, trapped = (
        cmlcount.poisson("breaks ~ B + x", looms),
        cmlcount.poisson("breaks ~ A + B + x", looms, bounds=bounds),
    )
    assert trapped.se[-1] == pytest.approx(proper.se[-1], rel=1e-4)
    assert trapped.conf_int("lr", params="x")[0] == pytest.approx(proper.conf_int("lr")["x"], abs=1e-5)
    assert trapped.conf_int("wald", params="x")[0] == pytest.approx(proper.conf_int("wald")["x"], abs=1e-4)


@pytest.mark.parametrize("bound", np.linspace(0.9, 0.3, 7))
def test_robust_limits_keep_their_estimate_on_a_bound(bound):
    """The error's spread makes the two slopes' sandwich correlate as the Hessian does not."""
    rng = np.random.default_rng(4)
    x = rng.normal(size=(300, 2))
    y = x.sum(axis=1) + rng.normal(size=300) * x.sum(axis=1) ** 3 / 5
    result = cml.fit(
        lambda b, _: -0.5 * (y - x @ b) ** 2, [0, 0], bounds={"P01": (None, bound)}, cov_par="robust", data=y
    )
    assert result.test(f"P02 = {result.x[1]}", "wald").pvalue > 0.1


def test_robust_after_a_clustered_fit_says_that_it_drops_the_clusters():
    result = cmlcount.poisson("breaks ~ wool", LOOMS.assign(loom=np.arange(54) // 3), cluster="loom")
    with pytest.warns(cml.CMLWarning, match="no account of the fit's clusters"):
        result.covariance("robust")


def test_the_score_test_of_a_meta_analysis_has_the_expected_information():
    """The studies agree better than their own variances allow."""
    variances = np.geomspace(0.02, 0.5, 12)
    effects = np.sqrt(variances) * np.resize([0.8, -0.7, 0.6, -0.9], 12)

    def studies(theta, y):
        return stats.norm.logpdf(y, theta[0], np.sqrt(variances + theta[1]))

    result = cml.fit(studies, {"mean": 0, "tau2": 0.1}, effects, bounds={"tau2": (0, None)})
    score = (((effects - result.x[0]) ** 2 - variances) / variances**2).sum() / 2
    assert result.test().statistic == pytest.approx(score**2 / (variances**-2 / 2).sum(), rel=0.05)
