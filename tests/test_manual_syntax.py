"""Lines as the manuals of Stata, G7 and STATISTICA type them."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import curve_fit, lsq_linear
from scipy.signal import lfilter
from support import assert_same_fit, firms, poisson_data, poisson_rows, published

import cml

GROWTH = "u = {b0=3}*exp({b1}*x)"


@pytest.fixture(scope="module")
def cars():
    return published("datasets", "mtcars").drop(columns="rownames")


@pytest.mark.parametrize(
    ("tail", "options"),
    [
        (", initial(b0 1 b1 .3) vce(cluster id)", {"cluster": "id", "vce": "cluster"}),
        (", vce(hac nwest 3) nolog", {"vce": "hac", "hac_lags": 3}),
        (" if z > 1 & inrange(x, -1, 2) [aweight=w], r", {"where": "z>1 & x>=-1 & x<=2", "weight": "w", "vce": "hc1"}),
        (" in 11/l [fw = f], va(u x) ///\n nocons", {"where": np.arange(200) >= 10, "fweight": "f"}),
        (" if z > 1 in -50/-1", {"where": (np.arange(200) >= 150) & (firms().z > 1)}),
        (', vce(boot, reps(20) seed(3)) title("A, (b)")', {"vce": "bootstrap", "num_sample": 20, "state": 3}),
    ],
)
def test_a_whole_command_of_stata(tail, options):
    assert_same_fit(cml.nl(f". nl ({GROWTH}){tail}", firms()), cml.nl(GROWTH, firms(), **options), 1e-3)


def test_options_as_text():
    gaps = firms().assign(z=lambda d: d.z.where(d.id > 0))
    result = cml.nl(GROWTH, gaps, initial="b0 1 b1 .3", variables="u x-z", vce="cl id")
    assert result.stored["init"].tolist() == [1, 0.3] and (result.nobs, result.stored["N_clust"]) == (190, 19)


def test_templates_and_functions_get_their_own_options(cars):
    def power(frame, weights, y, x, exponent):
        return f"{y} = {{a}} + {{b}}*{x}^{exponent}"

    def evaluator(theta, frame, exponent):
        return theta[0] + theta[1] * frame.wt ** float(exponent)

    expected = np.polyfit(cars.wt**0.5, cars.mpg, 1)[::-1]
    for result in (
        cml.nl("nl power: mpg wt, exponent(0.5)", cars, template=power),
        cml.nl("power: mpg w*", cars, template=power, exponent=0.5),
        cml.nl("nl power @ mpg wt, parameters(a b) initial(a 1 b 1) exponent(.5)", cars, template=evaluator),
    ):
        np.testing.assert_allclose(result.params[["a", "b"]], expected, rtol=1e-6)


def test_ranges_wildcards_and_unique_names(cars):
    result = cml.nl("mpg = {xb_hp} + {xb: cyl-hp ?t ge*}", cars)
    assert result.names == ["xb_hp", "xb_cyl", "xb_disp", "xb_hp_2", "xb_wt", "xb_gear"]
    np.testing.assert_allclose(result.x, smf.ols("mpg ~ cyl + disp + hp + wt + gear", cars).fit().params, rtol=1e-6)


@pytest.mark.parametrize("terms", ["{b}*L.y + {c}*L2.y + {d}*_n", "{b}*y[_n-1] + {c}*y[_n - 2] + {d}*_n*_N/98"])
def test_lags_are_taken_before_rows_are_chosen(terms):
    lake = pd.DataFrame({"y": published("datasets", "LakeHuron").value - 579})
    result = cml.nl(f"D.y = {{a}} + {terms}", lake, where="mod(_n, 7)")
    lagged = lake.assign(l1=lake.y.shift(1), l2=lake.y.shift(2), n=np.arange(1, 99)).query("n % 7 > 0")
    expected = smf.ols("I(y - l1) ~ l1 + l2 + n", lagged).fit()
    np.testing.assert_allclose([result.x, result.se], [expected.params, expected.bse], rtol=1e-6)
    assert np.isnan(result.predict(lake)[:2]).all() and result.nobs == expected.nobs


@pytest.mark.parametrize("prompt", ["", "nl ", "nlp "])
def test_the_command_of_g7(prompt):
    x = np.linspace(1, 10, 30)
    text = prompt + "y = @exp(a0*@log(a1 + a2*x)) 3 1.5 25.0 2.00 0.1 1.0 0.05"
    result = cml.nl(text, {"x": x, "y": (24 + 2.1 * x) ** 1.4})
    np.testing.assert_allclose(result.x, [1.4, 24, 2.1], rtol=1e-5)
    assert result.stored["init"].tolist() == [1.5, 25, 2] and result.settings.search_step.tolist() == [0.1, 1, 0.05]


def stocks():
    random = np.random.default_rng(0)
    v = random.uniform(0, 3, 60)
    return {"v": v, "y": 1 + 2 * lfilter([1], [1, -0.8], v) + random.normal(0, 0.2, 60)}


def test_weight_zero_is_the_limit_of_a_small_weight():
    text, out = "f x1 = @cum(s,v,a0); y = a1 + a2*x1", np.arange(60) % 10 == 5
    none, small = (cml.nl(text, stocks(), [0.1, 1, 1], aweight=np.where(out, low, 1.0)) for low in (0, 1e-12))
    np.testing.assert_allclose(none.x, small.x, rtol=1e-7)
    assert none.nobs == 54 and np.isfinite([none.loglik, none.normality().pvalue]).all()
    with pytest.warns(cml.CMLWarning, match="weight 0"):
        cml.nl(text, stocks(), [0.1, 1, 1], where=~out)


def test_an_inner_regression_equals_the_joint_fit():
    joint = cml.nl("f x1 = @cum(s,v,a0); y = a1 + a2*x1", stocks(), [0.1, 1, 1])
    inner = cml.nl("nl f x1 = @cum(s,v,a0); r y = x1; y = predic 1 0.1", stocks())
    np.testing.assert_allclose([*inner.x, inner.rss, inner.df_r], [joint.x[0], joint.rss, joint.df_r], rtol=1e-6)
    assert inner.se[0] == pytest.approx(joint.se[0], rel=0.01)
    assert cml.nl("f x1 = @cum(s,v,a0); r y = x1; zero = @sq(resid)", stocks(), [0.1]).loss == pytest.approx(joint.rss)


def test_a_con_line_counts_as_observations(cars):
    result = cml.nl("con 25 -2 = a1; mpg = a0 + a1*wt", cars)
    rows = np.vstack([np.column_stack([np.ones(32), cars.wt]), [0, 5]])
    np.testing.assert_allclose(result.x, np.linalg.lstsq(rows, np.append(cars.mpg, -10))[0], rtol=1e-6)


def test_the_penalty_example_of_statistica(cars):
    frame, loss = cars[["wt", "qsec", "mpg"]], "L = (obs - pred)2 + (a<0)*100000 + (b<0)*100000"
    result = cml.nl("v3 = a + b*v1 + (c*v2)", frame, loss=loss)
    expected = lsq_linear(np.column_stack([np.ones(32), cars.wt, cars.qsec]), cars.mpg, ([0, 0, -np.inf], np.inf))
    assert result.converged and result.names == ["a", "b", "c"]
    np.testing.assert_allclose(result.x, expected.x, atol=1e-5)
    with pytest.warns(cml.CMLWarning, match="paying one"):
        cml.nl("v3 = a + b*v1", frame, loss="(OBS - PRED)**2 + 0.5*(b < 0)")


def test_known_errors_against_curve_fit():
    frame = firms().assign(s=lambda d: 0.3 * d.z)
    x, cov = curve_fit(lambda x, a, b: a * np.exp(b * x), frame.x, frame.u, [3, 0], frame.s, absolute_sigma=True)
    result, scaled = cml.nl(GROWTH, frame, sigma="s"), (frame.u - x[0] * np.exp(x[1] * frame.x)) / frame.s
    np.testing.assert_allclose([result.x, result.se], [x, np.sqrt(cov.diagonal())], rtol=1e-5)
    assert result.stored["chi2"] == pytest.approx(scaled @ scaled)
    assert result.loglik == pytest.approx(-(scaled @ scaled + np.log(2 * np.pi * frame.s**2).sum()) / 2)
    line = cml.nl("u = {a}", frame, sigma=2)
    for method in ("t", "lr"):
        np.testing.assert_allclose(line.conf_int(method)[0], line.x + np.array([-1, 1]) * 1.959964 * 2 / 200**0.5, 1e-5)


def test_nested_regressions_get_the_f_test(cars):
    test = cml.nl("mpg = {a} + {xb: wt qsec drat}", cars).test(cml.nl("mpg = {a} + {xb: wt}", cars))
    ratio, pvalue, _ = smf.ols("mpg ~ wt + qsec + drat", cars).fit().compare_f_test(smf.ols("mpg ~ wt", cars).fit())
    assert (test.statistic / 2, test.pvalue) == pytest.approx((ratio, pvalue), rel=1e-5)


def test_the_parametric_bootstrap_of_a_regression(cars):
    result = cml.nl("mpg = {a} + {b}*wt", cars)
    draws = result.bootstrap(300, simulate=lambda p, d, rng: d.assign(mpg=rng.normal(p[0] + p[1] * d.wt, 3)), threads=1)
    np.testing.assert_allclose(draws.se, result.se * 3 / result.rmse, rtol=0.12)


def test_the_log_shows_the_scaled_gradient(capsys):
    z = poisson_data()
    cml.fit(poisson_rows, [0, 0, 0], z, algorithm="newton", output=1)
    gradient = z[:, 1:].T @ (z[:, 0] - 1)
    shown = float(re.search(r"scaled gradient (\S+)", capsys.readouterr().out)[1])
    assert shown == pytest.approx(gradient @ np.linalg.solve(z[:, 1:].T @ z[:, 1:], gradient), rel=0.01)


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("mpg = a0 + a1*wt 3 1 1 1", {}, r"count of parameters \(2\)"),
        ("mpg = a + b*qsek", {}, "qsec"),
        ("mpg = a + b*v99", {}, "v99"),
        ("mpg = {a} + {b}*v2", {}, "v2"),
        ("miles = a + b*wt", {}, "miles"),
        ("mpg = {xb: hp-cyl}", {}, "backwards"),
        ("(mpg = {a}), leave", {}, "derivatives"),
        ("(mpg = {a}), level(high)", {}, "needs a number"),
        ("(mpg = {a}), colour(red)", {}, "colour"),
        ("(mpg = {a}) if wt > 2", {"where": "wt > 3"}, "twice"),
        ("mpg = {a}", {"initial": "a 1 b"}, "in turn"),
        ("mpg = {a}", {"vce": "robust id"}, "cannot read"),
        ("mpg = {a}", {"sigma": "vs"}, "sigma must be a positive"),
        ("mpg = {a}", {"sigma": 1, "weight": "wt"}, "takes no weight"),
    ],
)
def test_slips_are_named(cars, text, options, cause):
    with pytest.raises(cml.InputError, match=cause):
        cml.nl(text, cars, **options)
