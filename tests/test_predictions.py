"""Predictions, their bands, and effects as the same function on a changed table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import log_ndtr, ndtr
from support import panel, poisson_glm

import cml
import cmlcount

PANEL = panel()


def test_an_exposure_that_is_also_a_regressor_moves_with_it():
    fit = cmlcount.poisson("y ~ x + np.log(e)", PANEL, exposure="e")
    a, b, c = poisson_glm("y ~ x + np.log(e)", PANEL, exposure=PANEL.e).params
    rate = np.exp(a + b * PANEL.x)
    assert fit.marginal_effects().effect["e"] == pytest.approx(((c + 1) * rate * PANEL.e**c).mean(), rel=1e-4)
    assert fit.marginal_effects(at={"e": 2}).effect["x"] == pytest.approx((b * rate * 2 ** (c + 1)).mean(), rel=1e-4)


def test_effects_after_mlexp_hold_the_terms_outside_the_combination():
    fit = cml.mlexp("f i = {xb: x _cons} + {c}*x^2 + {d}*v; y*i - exp(i)", PANEL)
    peer = poisson_glm("y ~ x + I(x**2) + v", PANEL)
    _, slope, bend, other = peer.params
    wanted = [(peer.mu * (slope + 2 * bend * PANEL.x)).mean(), other * peer.mu.mean()]
    np.testing.assert_allclose(fit.marginal_effects(np.exp).effect[["x", "v"]], wanted, rtol=1e-4)
    np.testing.assert_allclose(fit.predict(PANEL, np.exp), peer.mu, rtol=1e-4)


def test_a_scalar_parameter_that_comes_first_is_not_taken_for_the_index():
    fit = cml.mlexp("-ln({s=1}) - 0.5*((z - {xb: x _cons})/{s})^2", PANEL)
    slope, constant = np.polyfit(PANEL.x, PANEL.z, 1)
    wanted = np.mean(slope * np.exp(constant + slope * PANEL.x))
    assert fit.marginal_effects(np.exp).effect["x"] == pytest.approx(wanted, rel=1e-4)


def test_a_lag_is_taken_in_new_data():
    slope, constant = np.polyfit(PANEL.z[:-1], PANEL.z[1:], 1)
    found = cml.mlexp("lnnormalden(z, {xb: L.z _cons}, {s=1})", PANEL).predict(PANEL[:5], lambda xb: xb)
    np.testing.assert_allclose(found, constant + slope * PANEL.z[:5].shift(), rtol=1e-5)


def test_the_effect_of_log1p_of_an_income_with_zeros():
    frame = PANEL.assign(income=np.exp(10 + PANEL.v) * PANEL.t)
    peer = poisson_glm("y ~ np.log1p(income)", frame)
    found = cmlcount.poisson("y ~ np.log1p(income)", frame).marginal_effects().effect["income"]
    assert found == pytest.approx(np.mean(peer.mu * peer.params.iloc[1] / (1 + frame.income)), rel=1e-4)


def test_a_band_has_the_rows_labels_and_is_the_transformed_band_of_the_index():
    new, peer = PANEL.sort_values("x"), poisson_glm("y ~ x", PANEL)
    band = cmlcount.poisson("y ~ x", PANEL, df=np.inf).predict(new, band="confidence")
    assert band.index.equals(new.index)
    np.testing.assert_allclose(band, peer.get_prediction(new).summary_frame(), rtol=1e-4)
    frame = PANEL[:50].assign(b=PANEL.y[:50] > 1)
    probit = cml.fit(cml.IndexModel(lambda y, i: log_ndtr((2 * y - 1) * i), "b", {"m": "x"}), None, frame)
    band = probit.predict({"x": [-6, 6]}, ndtr, band="confidence")
    assert 0 <= band.lower.min() < band.upper.max() <= 1


def test_a_prediction_band_respects_the_weights():
    x = np.linspace(1, 50, 100)
    frame = pd.DataFrame({"x": x, "y": 2 * x * (1 + 0.1 * PANEL.v[:100]), "w": x**-2.0})
    wanted = sm.WLS(frame.y, x, frame.w).fit().get_prediction().conf_int(obs=True)
    fit = cml.nl("y = {b=1}*x", frame, weight="w")
    for data in (None, frame):
        np.testing.assert_allclose(fit.predict(data, band="prediction")[["lower", "upper"]], wanted, rtol=1e-6)


def test_the_fits_alpha_is_every_methods_default():
    fit, plain = cmlcount.poisson("y ~ x", PANEL, alpha=0.1), cmlcount.poisson("y ~ x", PANEL)
    for method in ("rate_ratios", "marginal_effects"):
        pd.testing.assert_frame_equal(getattr(fit, method)(), getattr(plain, method)(alpha=0.1))
