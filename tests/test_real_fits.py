"""Real models, written naively and fitted with default settings, against other programs' maxima."""

import warnings

import numpy as np
import pytest
from support import reference_path

import cml
from benchmarks.real_fits import Trial
from benchmarks.real_models import MODELS, REFERENCES

pytestmark = pytest.mark.xdist_group("real fits")
OTHERS_DATA = {"garch_fcp", "garch22", "igarch_t", "egarch_dem", "hamilton"}
CORNERS = {"ar2_repeated_root", "demand_two_eigenvalues_bind"}


def fitted(name, **changes):
    if name in OTHERS_DATA:
        reference_path("data")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cml.ConvergenceWarning)
        return MODELS[name]().fit(**changes)


@pytest.mark.parametrize("name", MODELS)
def test_the_maximum_and_its_errors(name):
    result, reference = fitted(name), REFERENCES[name]
    if name in CORNERS:
        assert "ineq_proc[1]" in result.message and "a kink" in result.message
    else:
        assert result.retcode in reference.get("codes", [0]), result.message
    assert result.loglik == pytest.approx(reference["loglik"], abs=reference.get("tol", 1e-4))
    expected = np.array(reference["x"], dtype=float)
    errors = np.array(reference.get("se", [None] * len(expected)), dtype=float)
    x, se = result.x[: len(expected)], result.se[: len(expected)]
    if name == "mixture_faithful_equal_start" and x[2] > x[3]:
        x = x[[1, 0, 3, 2, 5, 4]]
    assert not (np.abs(x - expected) > np.where(errors > 0, 0.005 * errors, 1e-3 * np.abs(expected) + 1e-5)).any()
    assert name in CORNERS or not (np.isfinite(errors) & ~(np.abs(se - errors) <= 0.01 * errors + 1e-12)).any()


@pytest.mark.parametrize("name", ["biprobit_rho_one", "nb2_underdispersed", "frontier_wrong_skew", "latent_class_2"])
def test_a_bound_is_active_only_where_the_estimate_is_on_it(name):
    model, result = MODELS[name](), fitted(name)
    held = result.lagrange["bounds"].any(axis=1)
    assert result.converged and held.any() and (result.se[held] == 0).all() and (result.se[~held] > 0).all()
    assert (np.minimum(np.abs(result.x), np.abs(result.x - 1))[held] < 1e-6).all(), model


@pytest.mark.parametrize("name", ["mixture_faithful", "mixture_galaxies", "arma21_sunspots", "garch_t_large", "svar1"])
@pytest.mark.parametrize("variant", [1, 3, 0.01])
@pytest.mark.filterwarnings("ignore")
def test_moved_starts_and_other_units(name, variant):
    assert Trial(name, variant).run("auto").reached


@pytest.mark.parametrize("iterations", [3, 6, 12, 25])
@pytest.mark.parametrize("algorithm", ["auto", "bhhh", "newton"])
def test_a_failed_fit_returns_its_best_feasible_point(iterations, algorithm):
    model = MODELS["svar1"]()
    result = fitted("svar1", max_iters=iterations, algorithm=algorithm)
    assert abs(model.options["eq_proc"](result.x)) < 1e-6 and (model.options["ineq_proc"](result.x) >= 0).all()
    assert result.loglik == pytest.approx(model.loglik(result.x, model.data).sum())
    assert result.loglik >= model.loglik(np.array(list(model.start.values()), float), model.data).sum()


def test_egarch_on_its_kink_has_errors_and_limits():
    """The arch package, with another start of the recursion, is the reference where the kink does not reach."""
    from arch import arch_model

    result = fitted("egarch_sp500")
    peer = arch_model(MODELS["egarch_sp500"]().data, vol="EGARCH", o=1).fit(disp="off", cov_type="classic")
    assert result.converged and "kink of the likelihood in mu," in result.message and "kink" in str(result)
    np.testing.assert_allclose(result.se[2:4], peer.std_err.iloc[2:4], rtol=0.02)
    assert result.se[0] == pytest.approx(np.sqrt(result.covariance("opg")[0, 0]), rel=0.1)
    limits = result.conf_int("lr", params="mu")[0]
    assert limits == pytest.approx(result.conf_int("wald", params="mu")[0], abs=0.1 * result.se[0])
