"""Limits and tests on real models, where the quadratic at the estimates misleads."""

import functools

import numpy as np
import pytest
from scipy import stats
from support import published, reference_path

import cml
from benchmarks.real_models import MODELS

pytestmark = pytest.mark.xdist_group("real models")
OTHERS_DATA = {"garch22", "egarch_dem", "hamilton"}


@functools.cache
def fitted(name, **changes):
    if name in OTHERS_DATA:
        reference_path("data")
    result = MODELS[name]().fit(**changes)
    assert result.converged
    return result


@pytest.mark.parametrize(
    ("model", "name", "upper"),
    [
        ("garch22", "omega", 0.02049),
        ("garch22", "a1", 0.22965),
        ("garch22", "a2", 0.10673),
        ("local_trend", "level", 6835.5),
        ("bsm_airline", "level", 0.00118),
        ("cir", "theta", 1.0169),
        ("egarch_dem", "gamma", -0.002979),
        ("hamilton", "p00", 0.90756),
    ],
)
def test_upper_limits_against_profiles_by_slsqp(model, name, upper):
    result = fitted(model)
    estimate = result.x[result.names.index(name)]
    plain, corrected = (result.conf_int("lr", params=name, boundary=flag)[0, 1] - estimate for flag in (False, True))
    assert plain == pytest.approx(upper - estimate, rel=0.015)
    assert corrected == pytest.approx(plain, rel=0.15)


@pytest.mark.parametrize(
    ("model", "names"),
    [
        ("log_binomial_where", None),
        ("latent_class_2", ["w0", "p0C", "p1E"]),
        ("gev", None),
        ("dyestuff2_variances", None),
        ("garch22", ["a2", "b1"]),
        ("local_trend", ["slope"]),
        ("cir", ["kappa"]),
    ],
)
@pytest.mark.parametrize("method", ["wald", "lr"])
def test_limits_agree_with_tests_and_lie_within_the_cap(model, names, method):
    result = fitted(model)
    limits, cap = result.conf_int(method, params=names), result.conf_int(method, 0.005, names, boundary=False)
    slack = 1e-4 * (limits.upper - limits.lower)
    assert (cap.lower - slack <= limits.lower).all() and (limits.upper <= cap.upper + slack).all()
    assert (limits.lower <= limits.estimates).all() and (limits.estimates <= limits.upper).all()
    for name, values, statuses in zip(limits.names, limits.values.tolist(), limits.status, strict=True):
        for value, status in zip(values, statuses, strict=True):
            pvalue = result.test(f"{name} = {value}", method).pvalue
            assert pvalue == pytest.approx(0.05, abs=2e-4) if status.startswith("found") else pvalue >= 0.05


def test_a_false_constraint_gets_the_plain_cut_off():
    assert fitted("log_binomial_where").conf_int("lr")["P02"] == pytest.approx([0.009145, 0.038267], abs=2e-6)


@pytest.mark.parametrize("changes", [{}, {"ineq_proc": None}])
def test_a_constraint_that_the_likelihood_implies_changes_nothing(changes):
    assert fitted("gev", **changes).conf_int("lr")["xi"] == pytest.approx([-0.21816, 0.17041], abs=2e-5)


def test_without_a_positive_definite_hessian_the_status_says_so():
    result = fitted("latent_class_2")
    limits = result.conf_int("lr", params="p1E")
    assert limits[0] == pytest.approx([0.9147, 0.9987], abs=1e-4)
    assert set(limits.status.flat) == {"found without the boundary correction"}
    three = fitted("latent_class_3")
    held = three.conf_int("wald", params=["w0", "p0C"])
    assert held["w0"] == pytest.approx(three.conf_int("t")["w0"], abs=1e-6)
    assert held.remarks() == [
        "both found with the active constraints held",
        "lower at a constraint; upper found by the likelihood ratio",
    ]
    assert "here so must the p-values" in " ".join(str(three).split())
    with pytest.warns(cml.CMLWarning, match="may be too narrow"):
        three.nlcom("w0 + w1")


def test_wald_limits_keep_the_fits_kind_of_covariance():
    for kind in ("robust", "opg"):
        result = fitted("garch22", cov_par=kind)
        ratio = np.ptp(result.conf_int()["a1"]) / np.ptp(result.conf_int("t")["a1"])
        assert ratio == pytest.approx(1, abs=1e-6 if kind == "robust" else 0.35)


def test_the_lr_test_stays_on_the_ridge():
    assert fitted("heckman_index").test("select.age = 0.03").statistic == pytest.approx(1.33, abs=0.02)


def test_the_lr_test_needs_no_information_matrix():
    result, held = fitted("latent_class_3"), MODELS["latent_class_3"]().fit(A=[np.eye(24)[1]], B=[0.22])
    found = result.test("w1 = 0.22")
    assert found.statistic == pytest.approx(2 * (result.loglik - held.loglik), abs=1e-5)
    assert result.test("w1 = 0.22, p0A = 0.1").df == 2
    assert result.test("w1 >= 0.22").pvalue == pytest.approx(found.pvalue / 2, rel=1e-4)


def test_a_higher_ridge_widens_the_limits():
    """The estimates' own ridge crosses the cut-off at -0.79, where a fit from the start values is 1.2 higher."""
    result = fitted("hamilton")
    assert result.conf_int("lr", params="mu0", boundary=False)[0, 0] == pytest.approx(-2.7378, abs=2e-3)


def test_rounding_error_is_no_better_maximum():
    result = fitted("nb2_underdispersed")
    limits = result.conf_int("lr", params=["educ", "alpha"], boundary=False)
    assert limits["educ"] == pytest.approx([0.028930, 0.074845], abs=1e-4)  # the Poisson model's
    assert limits.better is None and limits["alpha"] == pytest.approx([0, 0.00826], abs=3e-5)


@pytest.mark.parametrize(("model", "power"), [("dyestuff2_variances", 1), ("dyestuff2_sds", 2)])
def test_limits_do_not_stay_on_a_saddle(model, power):
    """A standard deviation of 0 is stationary whatever the other parameters do."""
    limits = fitted(model).conf_int("lr", boundary=False)
    assert limits["mu"] == pytest.approx(fitted("dyestuff2_variances").conf_int("lr", boundary=False)["mu"], abs=1e-4)
    assert limits["batch"] ** power == pytest.approx([0, 4.3436], abs=2e-3)


def test_the_score_test_at_a_variance_of_zero_uses_the_expected_information():
    result = fitted("dyestuff2_variances")
    means = published("lme4", "Dyestuff2").Yield.to_numpy().reshape(6, 5).mean(axis=1)
    expected = 6 / 2 * 5 / 4 * (1 - 5 * means.var() / result.x[2]) ** 2
    found = result.test()
    assert found.statistic == pytest.approx(expected, rel=1e-4)
    assert found.pvalue >= stats.chi2.sf(expected, 1) / 2 > 0.05


def test_the_score_test_of_a_structural_model():
    assert 0.05 < fitted("bsm_airline").test().pvalue < 1
