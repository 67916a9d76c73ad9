import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.stats.stattools import jarque_bera
from support import assert_same_fit, published, reference_path

import cml
from benchmarks import least_squares

RANDOM = np.random.default_rng(0)
LINE = pd.DataFrame(
    {"x": RANDOM.normal(size=60), "z": RANDOM.normal(size=60), "w": RANDOM.integers(1, 4, 60), "g": np.arange(60) % 9}
)
LINE["y"] = 1 + 2 * LINE.x + RANDOM.normal(size=60) * (1 + LINE.x.abs())
X = sm.add_constant(LINE.x.to_numpy())
ENZYME = cml.datasets.load("puromycin").query("state == 'treated'")
MENTEN = "rate = {top=100}*conc/({half=1} + conc)"


def line(frame=LINE, **options):
    return cml.nl("y = {a} + {b}*x", frame, **options)


@pytest.mark.parametrize("number", range(54))
def test_nist(number):
    reference_path("nist_strd.json")
    problem, start = least_squares.load_runs()[number]
    estimates, errors, converged = least_squares.ours(problem, start)
    assert converged and estimates >= 6
    assert errors >= 4 or problem["name"] == "Lanczos1"


def stata_case(number):
    case = json.loads(reference_path("stata_examples.json").read_text())[number]
    return case, published(*case["data"]["rdatasets"]) if "rdatasets" in case["data"] else case["data"]


def assert_printed(found, printed, relative=0.0):
    assert abs(found - float(printed)) <= max(
        0.5001 * 10.0 ** -len(str(printed).partition(".")[2]), relative * abs(found)
    )


@pytest.mark.parametrize("number", range(6))
def test_stata_examples(number):
    case, data = stata_case(number)
    result, expected = cml.nl(case["expression"], data, **case["options"]), case["expected"]
    slack, limits = 2e-5 if number == 0 else 0, result.conf_int("t")
    for key, values in (("b", result.x), ("se", result.se)):
        np.testing.assert_allclose(values, [case["recomputed"][key][name] for name in result.names], rtol=1e-7)
        for name, printed in expected.get(key, {}).items():
            assert_printed(values[result.names.index(name)], printed, slack)
    for name, pair in expected.get("ci95", {}).items():
        for found, printed in zip(limits[name], pair, strict=True):
            assert_printed(found, printed, slack)
    for key in expected.keys() & result.stored.keys() - {"b"}:
        assert_printed(result.stored[key], expected[key])
    assert result.constant == expected.get("constant", result.constant)
    if "nlcom" in expected:
        found, printed = result.nlcom(expected["nlcom"]["expression"]), expected["nlcom"]
        for value, text in zip(
            [found.estimate, found.se, *found.limits], [printed["b"], printed["se"], *printed["ci95"]], strict=True
        ):
            assert_printed(value, text, slack)


def test_gauss_newton_repeats_statas_log(capsys):
    case, data = stata_case(0)
    result = cml.nl(case["expression"], data, method="gauss-newton", trace=True)
    printed = [row.split("= ")[1].split()[0] for row in capsys.readouterr().out.splitlines()]
    assert printed == case["expected"]["iteration_rss"]
    for name, x, se in zip(result.names, result.x, result.se, strict=True):
        assert_printed(x, case["expected"]["b"][name])
        assert_printed(se, case["expected"]["se"][name])


def test_eps_and_delta():
    plain, tight, coarse = (
        cml.nl(MENTEN, ENZYME, **options) for options in ({"method": "gn"}, {"eps": 1e-8}, {"delta": 1e-3})
    )
    assert plain.iterations < tight.iterations and plain.iteration_log[0][0] != coarse.iteration_log[0][0]
    with pytest.warns(cml.ConvergenceWarning, match="lower eps"):
        cml.nl(MENTEN, ENZYME, [200, 0.04], eps=10)


def test_rank_deficient_start():
    x = np.arange(1.0, 11)
    result = cml.nl("y = {b1} + {b2}*x^{b3}", {"x": x, "y": 1 + 2 * np.sqrt(x)})
    assert result.converged
    np.testing.assert_allclose(result.x, [1, 2, 0.5], rtol=1e-9)


def test_unidentified_parameters_are_named_and_saddles_are_left():
    with pytest.warns(cml.ConvergenceWarning, match="no unique estimate for b and c"):
        result = cml.nl("y = {a} + {b=1}*{c=1}*x", LINE)
    assert result.rss == pytest.approx(line().rss) and np.isfinite(result.se[0])
    assert cml.nl("y = {a} + {b}*{b}*x", LINE).x[1] ** 2 == pytest.approx(line().x[1])
    bowl = cml.nl("y = exp({b}*x)", {"x": [-1, 1], "y": [5, 5]})
    assert abs(bowl.x[0]) == pytest.approx(np.arccosh(2.5))


@pytest.mark.parametrize("unit", [1e16, 1e-16])
def test_a_line_in_extreme_units(unit):
    scaled = line(LINE.assign(x=LINE.x * unit))
    np.testing.assert_allclose([scaled.x, scaled.se], np.array([line().x, line().se]) / [1, unit], rtol=1e-10)


@pytest.mark.parametrize(
    ("options", "kind", "more"),
    [
        ({}, "nonrobust", None),
        ({"vce": "robust"}, "HC1", None),
        ({"vce": "hc2"}, "HC2", None),
        ({"vce": "hc3"}, "HC3", None),
        ({"cluster": "g"}, "cluster", {"groups": LINE.g}),
        ({"hac_lags": 3}, "HAC", {"maxlags": 3, "use_correction": True}),
        ({"vce": "hac"}, "HAC", {"maxlags": 58, "use_correction": True}),
    ],
)
def test_variances_against_statsmodels(options, kind, more):
    for weight in [None] if kind == "HAC" else [None, "w"]:
        peer = sm.WLS(LINE.y, X, LINE.w if weight else 1.0).fit(cov_type=kind, cov_kwds=more, use_t=True)
        result = line(weight=weight, **options)
        np.testing.assert_allclose(result.cov, peer.cov_params(), rtol=1e-8)
        np.testing.assert_allclose(result.conf_int("t"), peer.conf_int(), rtol=1e-8)
        assert (result.r2, result.r2_a, result.loglik) == pytest.approx((peer.rsquared, peer.rsquared_adj, peer.llf))


@pytest.mark.parametrize("vce", ["gnr", "robust", "hc3", "cluster", "jackknife"])
def test_frequency_weights_equal_repeated_rows(vce):
    options = {"vce": vce, "threads": 1} | ({"cluster": "g"} if vce == "cluster" else {})
    assert_same_fit(line(fweight="w", **options), line(LINE.loc[LINE.index.repeat(LINE.w)], **options))


def test_importance_weights_count_by_their_sum():
    assert_same_fit(line(iweight="w"), line(fweight="w"))
    assert line(iweight=LINE.w / 2).nobs == LINE.w.sum() / 2


def test_resampled_variances():
    draws = np.array([sm.OLS(LINE.y.drop(row), np.delete(X, row, 0)).fit().params for row in range(60)])
    np.testing.assert_allclose(line().covariance("jackknife"), np.cov(draws.T) * 59**2 / 60, rtol=1e-7)
    np.testing.assert_allclose(line(vce="bootstrap", num_sample=800).se, line(vce="robust").se, rtol=0.1)


def test_row_filter_and_missing_values():
    frame = LINE.assign(x=LINE.x.where(LINE.index != 4), z=LINE.z.where(LINE.index != 7))
    with pytest.raises(cml.InputError, match="column 'x' in row 4"):
        line(frame)
    assert_same_fit(line(frame, miss="drop", where="g < 6 & w != 2"), line(LINE.drop(4).query("g < 6 and w != 2")))
    assert list(np.flatnonzero(~line(frame, variables=["x", "z"]).stored["sample"])) == [4, 7]
    assert line(frame, where=frame.x.notna()).nobs == 59
    assert line(weight=LINE.w - 1).nobs == (LINE.w > 1).sum()


def test_constant_detection():
    assert (line().constant, line(noconstant=True).constant, line(hasconstant="b").constant) == ("a", None, "b")
    assert line(noconstant=True).tss == pytest.approx((LINE.y**2).sum())
    assert cml.nl("y = {b}*x + exp({c})", LINE).constant == "c"


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("name", "curve", "truth"),
    [
        ("exp2", lambda x, b1, b2: b1 * b2**x, (-300, 0.97)),
        ("exp2a", lambda x, b1, b2: b1 * (1 - b2**x), (40, 0.95)),
        ("exp3", lambda x, b0, b1, b2: b0 + b1 * b2**x, (50, 2, 1.03)),
        ("log3", lambda x, b1, b2, b3: b1 / (1 + np.exp(-b2 * (x - b3))), (80, -0.1, 60)),
        ("log4", lambda x, b0, b1, b2, b3: b0 + b1 / (1 + np.exp(-b2 * (x - b3))), (500, -80, 0.2, 30)),
        ("gom3", lambda x, b1, b2, b3: b1 * np.exp(-np.exp(-b2 * (x - b3))), (80, 0.05, 40)),
        ("gom4", lambda x, b0, b1, b2, b3: b0 + b1 * np.exp(-np.exp(-b2 * (x - b3))), (10, 80, -0.08, 55)),
    ],
)
def test_built_in_curves_start_themselves(name, curve, truth, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(0, 100, 40)
    y = curve(x, *truth) + random.normal(size=40)
    estimates, covariance = optimize.curve_fit(curve, x, y, truth, xtol=1e-14, ftol=1e-14)
    result = cml.nl(f"{name}: y x", {"y": y, "x": x})
    np.testing.assert_allclose([result.x, result.se], [estimates, np.sqrt(np.diag(covariance))], rtol=1e-4)


def test_template_function_and_brackets_agree():
    def template(frame, weights, y, x):
        return f"{y} = {{top={frame[y].max()}}}*{x}/({{half={frame[x].median()}}} + {x})"

    def menten(theta, frame):
        return theta[0] * frame.conc / (theta[1] + frame.conc)

    plain = cml.nl(f"({MENTEN})", ENZYME)
    np.testing.assert_allclose([plain.x, plain.se], [[212.683743, 0.06412128], [6.947155, 0.00828095]], rtol=1e-6)
    assert_same_fit(cml.nl("menten: rate conc", ENZYME, template=template), plain)
    by_function = cml.nl(menten, cml.datasets.load("puromycin"), [100, 1], response="rate", where=np.arange(23) < 12)
    assert_same_fit(by_function, plain)
    assert by_function.names == ["b1", "b2"]
    pd.testing.assert_frame_equal(by_function.predict(ENZYME, "prediction"), plain.predict(ENZYME, "prediction"))
    assert cml.nl(menten, ENZYME, {"half": 1}, response=ENZYME.rate, parameters=["top", "half"]).x == pytest.approx(
        plain.x
    )


def test_a_dose_of_zero_in_a_hill_curve():
    dose = np.repeat([0, 0.1, 0.3, 1, 3, 10], 3)
    y = 5 / (1 + (dose / 0.8) ** 0.7) + np.random.default_rng(0).normal(0, 0.1, 18)
    fits = [
        cml.nl("y = {top=4}/(1 + (dose/{c=1})^{h=0.5})", {"y": y, "dose": dose}, method=method)
        for method in ("lm", "sqp")
    ]
    assert_same_fit(*fits)


def test_constraints_equal_the_reparametrised_model():
    constrained = cml.nl("y = {a} + {xb: x z}", LINE, constraints="xb_x + xb_z = 1", vce="robust")
    direct = cml.nl("y = {a} + {b}*x + (1 - _b[/b])*z", LINE, vce="robust")
    np.testing.assert_allclose([constrained.x[:2], constrained.se[:2]], [direct.x, direct.se], rtol=1e-7)
    assert constrained.df_r == direct.df_r == 58
    bounded = cml.nl(MENTEN, ENZYME, bounds={"top": (0, 200)})
    assert (bounded.x[0], bounded.se[0]) == (200, 0)
    assert bounded.x[1] == pytest.approx(cml.nl("rate = 200*conc/({half=1} + conc)", ENZYME).x[0], rel=1e-7)


@pytest.mark.parametrize(("level", "expected"), [(95, (0.13140, 1.80817)), (99, (0, np.inf))])
def test_profile_limits_with_the_f_cut_off(level, expected):
    data = {"x": [1, 2, 3, 4, 5, 7], "y": [8.3, 10.3, 19, 16, 15.6, 19.8]}
    result = cml.nl("y = {a=20}*(1 - exp(-{b=0.5}*x))", data, bounds={"b": (0, None)}, level=level)
    assert result.x[1] == pytest.approx(0.53109, abs=1e-5)
    assert result.conf_int("lr", params="b", boundary=False)[0] == pytest.approx(expected, abs=1e-4)
    np.testing.assert_allclose(line().conf_int("lr"), line().conf_int("t"), atol=1e-6)


def test_after_the_fit():
    result, peer = line(), sm.OLS(LINE.y, X).fit()
    bands = peer.get_prediction(X[:4]).summary_frame()
    np.testing.assert_allclose(result.predict(LINE[:4], "confidence").lower, bands.mean_ci_lower)
    np.testing.assert_allclose(result.predict(LINE[:4], "prediction").upper, bands.obs_ci_upper)
    np.testing.assert_allclose(result.residuals(), peer.resid, atol=1e-10)
    np.testing.assert_allclose(result.derivatives(), X)
    found = result.normality()
    assert (found.statistic, found.pvalue, found.skewness, found.kurtosis) == pytest.approx(jarque_bera(peer.resid))
    assert result.corr[0, 1] == pytest.approx(peer.cov_params().iloc[0, 1] / peer.bse.prod())
    assert result.test("b = 2").statistic == pytest.approx(peer.f_test("x1 = 2").fvalue)
    assert [panel.get_ylabel() for panel in result.plot().axes] == ["y", "residual"]
    assert cml.nl("y = {xb: x z}", LINE).plot().axes[1].get_xlabel() == "fitted value"
    assert "Sales: 1990s" in str(line(title="Sales", title2="1990s"))


def test_large_data_in_blocks():
    random = np.random.default_rng(0)
    x = np.sort(random.uniform(0, 5, 60_000))
    y = 3 * np.exp(-0.7 * x) + random.normal(0, 0.1, len(x))
    fits = [cml.nl("y = {a=1}*exp({b}*x)", {"x": x, "y": y}, threads=threads) for threads in (1, 3)]
    estimates, covariance = optimize.curve_fit(lambda x, a, b: a * np.exp(b * x), x, y, [3, -0.7], xtol=1e-14)
    np.testing.assert_allclose([fits[0].x, fits[0].se], [estimates, np.sqrt(np.diag(covariance))], rtol=1e-6)
    assert fits[0].rss == pytest.approx((fits[0].residuals() ** 2).sum(), rel=1e-12)
    assert fits[0].x.tobytes() == fits[1].x.tobytes()


def test_g7_stock_with_a_helper_line():
    flow, stock = np.random.default_rng(0).uniform(size=50), [0.0]
    for value in flow:
        stock.append(0.8 * stock[-1] + value)
    data = {"v": flow, "y": 1 + 2 * np.array(stock[1:])}
    for options in ({}, {"method": "sqp"}):
        result = cml.nl("f x1 = @cum(s, v, a0); y = a2*x1 + a1", data, [0.5, 0, 1], **options)
        assert result.names == ["a0", "a1", "a2"]
        np.testing.assert_allclose(result.x, [0.2, 1, 2], rtol=1e-7)


def test_g7_zero_and_last():
    soft = cml.nl("zero = @sq(y - (a0 + a1*x)) + 100*@sq(@pos(a1 - 1))", LINE)
    peer = optimize.minimize(
        lambda a: ((LINE.y - X @ a) ** 2 + 100 * max(a[1] - 1, 0) ** 2).sum(), [0, 0], method="Nelder-Mead", tol=1e-10
    )
    np.testing.assert_allclose(soft.x, peer.x, atol=1e-6)
    likelihood = cml.nl("last = @sum(@sq(y - a0)/(2*@exp(a1)) + a1/2) + 0*@log(w)", LINE)
    np.testing.assert_allclose(likelihood.x, [LINE.y.mean(), np.log(LINE.y.var(ddof=0))], rtol=1e-7)
    np.testing.assert_allclose(likelihood.se, [LINE.y.std(ddof=0) / 60**0.5, (2 / 60) ** 0.5], rtol=1e-4)


def test_losses_of_ones_own():
    ridge = line(loss="(obs - pred)^2 + 0.5*b^2")
    np.testing.assert_allclose(ridge.x, np.linalg.solve(X.T @ X + np.diag([0, 30]), X.T @ LINE.y))
    squares = line(loss=lambda observed, predicted, theta: (observed - predicted) ** 2)
    np.testing.assert_allclose(squares.cov, sm.OLS(LINE.y, X).fit(cov_type="HC0").cov_params(), rtol=1e-4)
    median = line(loss="abs(obs - pred)", method="simplex", vce="none")
    np.testing.assert_allclose(median.x, sm.QuantReg(LINE.y, X).fit(p_tol=1e-10).params, atol=1e-5)
    with pytest.warns(cml.ConvergenceWarning, match="allows no standard errors"):
        walled = line(loss="(obs - pred)^2 + (b > 1)*100000", method="hooke-jeeves")
    assert walled.x == pytest.approx([(LINE.y - LINE.x).mean(), 1], abs=1e-4)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        ("y = {a} + b*x", {}, "unknown column 'b'.*goes in braces"),
        ("y = 2*x", {}, "no parameter"),
        ("{a} = x", {}, "left side may hold no parameter"),
        ("y + {a}", {}, "no parameter|expected '='"),
        ("y = {a=one}", {}, "start value must be a finite number"),
        ("y = {xb:}", {}, "must first be declared"),
        ("y = {a}", {"initial": {"c": 1}}, "unknown parameter 'c'"),
        ("y = {a}", {"lnlsq": 0}, "needs a response above 0"),
        ("y = {a}", {"fweight": LINE.w / 2}, "whole numbers"),
        ("y = {a}", {"weight": "w", "vce": "hac"}, "takes no weights"),
        ("y = {a}", {"method": "lm", "bounds": (0, 1)}, "takes no constraints"),
        ("y = {a}", {"where": "x > 99"}, "no rows are left"),
        ("ln(y) = {a}", {}, r"response ln\(y\) is not finite"),
        ("log5: y x", {}, "unknown curve"),
        ("y = {a}*__import__('os')", {}, "not allowed here"),
    ],
)
def test_misuse(model, options, message):
    with pytest.raises(cml.InputError, match=message):
        cml.nl(model, LINE, **options)


@pytest.mark.parametrize(("model", "options", "code"), [("y = 1/{a}", {}, 7), ("y = exp({a}*x)", {"iterate": 1}, 2)])
def test_failures(model, options, code):
    with pytest.warns(cml.ConvergenceWarning):
        result = cml.nl(model, LINE, **options)
    assert f"Return code        {code}" in str(result)


def test_mlexp():
    frame = published("pscl", "bioChemists")
    peer = sm.Poisson(frame.art, frame[["kid5", "ment"]].assign(one=1)).fit(disp=0)
    for text in (
        "art*{xb: kid5 ment _cons} - exp({xb:}) - lnfactorial(art)",
        "f eta = {k}*kid5 + {m}*ment + {c}; art*eta - exp(eta) - lngamma(art + 1)",
        "art*{xb: kid5 ment _cons} - exp({xb_kid5}*kid5 + {xb_ment}*ment + {xb_cons}) - lnfactorial(art)",
    ):
        result = cml.mlexp(text, frame)
        np.testing.assert_allclose(
            [*result.x, *result.se, result.loglik], [*peer.params, *peer.bse, peer.llf], rtol=1e-5
        )
    normal = cml.mlexp("lnnormalden(y, {xb: x _cons}, {sd=1})", LINE, where="g != 2", bounds={"sd": (0.01, None)})
    assert normal._fitted.problem.objective.spans == [slice(0, 2), slice(2, 3)]
    assert normal.loglik == pytest.approx(stats.norm.logpdf(line(where="g != 2").residuals(), 0, normal.x[2]).sum())
