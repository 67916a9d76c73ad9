"""The count models as users meet them: diagnoses, starts, prediction, effects and plots."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib import pyplot
from scipy import stats
from scipy.optimize import minimize
from support import assert_same_fit, case_frame, count_cases, fit_case, published

import cml
import cmlcount
from cmlcount.plots import kaplan_meier

ARTICLES = published("pscl", "bioChemists")
LEUKEMIA = cml.datasets.load("leukemia")
SMALL = pd.DataFrame({"y": [0, 1, 2, 5, 3, 0], "x": [0.1, 0.5, 0.7, 1.0, 0.2, 0.3], "t": [1, 2, 1, 3, 1, 2]})


@pytest.mark.parametrize("formula", ["y ~ 1", "y ~ 1 | x"])
def test_no_overdispersion_gives_the_poisson_fit(formula):
    with pytest.warns(cml.ConvergenceWarning, match="no overdispersion, so this is the Poisson fit"):
        result = cmlcount.negbin(formula, {"y": [2, 3] * 4, "x": [0, 0, 1, 1] * 2})
    assert (result.x[0], result.se[0], result.loglik) == pytest.approx((0.91629, 0.22361, -11.61381), abs=1e-5)
    assert np.isnan(result.se[1])


def test_pareto_at_both_of_its_limits():
    with pytest.warns(cml.ConvergenceWarning, match="exponential fit"):
        result = fit_case(count_cases()["expon_coalition_censored"] | {"model": "pareto"})
    assert result.loglik == pytest.approx(-1046.2859, abs=1e-4)
    np.testing.assert_allclose(result.se[:-1], count_cases()["expon_coalition_censored"]["se"], rtol=1e-4)
    with pytest.warns(cml.ConvergenceWarning, match="too heavy"):
        cmlcount.pareto("y ~ 1", {"y": np.random.default_rng(0).pareto(0.7, 300)})


def test_separation():
    with pytest.warns(cml.ConvergenceWarning, match="no finite estimate for mean.d:"):
        result = cmlcount.poisson("y ~ d", {"y": [1, 2, 3, 0, 0, 0], "d": [0, 0, 0, 1, 1, 1]})
    assert result.x[0] == pytest.approx(0.6931, abs=1e-4)


@pytest.mark.parametrize("model", ["poisson", "negbin", "hurdlep"])
def test_separation_and_collinearity_in_real_data(model):
    frame = ARTICLES.assign(rare=(ARTICLES.art == 0) & (ARTICLES.ment > 20), twice=2 * ARTICLES.ment)
    with pytest.warns(cml.ConvergenceWarning, match=r"no finite estimate for \w+.rare"):
        assert np.isfinite(getattr(cmlcount, model)("art ~ ment + rare", frame).se[:2]).all()
    with pytest.warns(cml.ConvergenceWarning, match=r"no unique estimate for \w+.ment.* \w+.twice"):
        assert np.isfinite(getattr(cmlcount, model)("art ~ kid5 + ment + twice", frame).se[:2]).all()


def test_only_zeros():
    with pytest.warns(cml.ConvergenceWarning, match="no finite estimate for mean.Intercept"):
        cmlcount.poisson("y ~ 1", {"y": np.zeros(9)})


@pytest.mark.parametrize(
    ("model", "formula", "options", "message"),
    [
        ("poisson", "minus ~ x", {}, "minus is negative or infinite in rows 0 and 5"),
        ("negbin", "x ~ 1", {}, "x is fractional in rows 0, 1"),
        ("poisson", "x ~ 1", {"truncated": True}, "fractional"),
        ("negbin", "y ~ x", {"truncated": True}, "allows no zeros, but y is zero in rows 0 and 5"),
        ("hurdlep", "t ~ x", {}, "needs zeros"),
        ("expon", "t ~ x", {"censor": "t"}, r"censor must be 1 \(observed\) or 0.* rows 1, 3 and 5"),
        ("expon", "t ~ x", {"censor": np.zeros(6)}, "every duration is censored"),
        ("expgam", "y ~ x", {}, "no finite density at 0"),
        ("pareto", "minus ~ x", {}, "negative"),
        ("poisson", "t ~ x", {"exposure": "y"}, "exposure must be positive, but is not in rows 0 and 5"),
        ("poisson", "y ~ gap", {}, "column 'gap' in row 2"),
        ("poisson", "y ~ x", {"weight": [1, 1, 1, 1, 1, -1]}, "negative in row 5"),
        ("poisson", "y ~ x", {"censor": "t"}, "censor does not apply"),
        ("expon", "t ~ x", {"exposure": "t"}, "exposure does not apply"),
        ("poisson", "y ~ x", {"dispersion": 1}, "no such parameter"),
        ("poisson", "y ~ x | t", {}, "must look like 'y ~ x'"),
        ("supreme", "y ~ x", {}, r"must look like 'y1 \+ y2 ~ x \| z'"),
        ("poisson", "yy ~ x", {}, "did you mean 'y'"),
        ("poisson", "y ~ x", {"start": 1}, "go together"),
        ("poisson", "y ~ x", {"start_value": [1, 2, 3]}, "has 3 values, but the model has 2"),
    ],
)
def test_diagnoses(model, formula, options, message):
    frame = SMALL.assign(minus=SMALL.y - 1, gap=[1, 2, np.nan, 4, 5, 6])
    with pytest.raises(cml.InputError, match=message):
        getattr(cmlcount, model)(formula, frame, **options)


def test_fractional_poisson_is_a_pseudo_likelihood():
    with pytest.warns(cml.CMLWarning, match="pseudo-likelihood"):
        result = cmlcount.poisson("phd ~ ment", ARTICLES, cov_par="robust")
    peer = smf.glm("phd ~ ment", ARTICLES, family=sm.families.Poisson()).fit(cov_type="HC0")
    np.testing.assert_allclose([result.x, result.se], [peer.params, peer.bse], rtol=1e-5)


def test_missing_values_are_dropped_and_counted_on_request():
    frame = ARTICLES.assign(w=1.0 + ARTICLES.kid5, group=np.arange(915) % 30)
    frame.loc[3, "ment"] = frame.loc[7, "fem"] = frame.loc[9, "w"] = np.nan
    options = {"weight": "w", "cluster": "group"}
    result = cmlcount.negbin("art ~ fem + ment", frame, miss=1, exposure=frame.phd, **options)
    assert_same_fit(result, cmlcount.negbin("art ~ fem + ment", frame.dropna(), exposure="phd", **options))
    assert result.dropped == 3
    assert "3 with missing values" in str(result)


@pytest.mark.parametrize("name", ["negbin_truncated_medpar", "supreme_nmes", "expgam_veteran_censored"])
def test_weights_equal_repeated_rows(name):
    case = count_cases()[name]
    frame = case_frame(case)
    weights = np.random.default_rng(0).integers(0, 3, len(frame))
    repeated = frame.loc[frame.index.repeat(weights)]
    assert_same_fit(fit_case(case, weight=weights, cov_par=3), fit_case(case, repeated, cov_par=3))


def start_of(model, formula, **options):
    with pytest.warns(cml.ConvergenceWarning):
        return model(formula, LEUKEMIA, max_iters=0, **options).x


def test_ways_to_start():
    simple = cmlcount.expon("time ~ treat", LEUKEMIA)
    slope = np.polyfit(LEUKEMIA.treat == "control", np.log(LEUKEMIA.time + 0.5), 1)[0]
    assert start_of(cmlcount.poisson, "time ~ treat", start=0)[1] == pytest.approx(slope)
    assert list(start_of(cmlcount.expgam, "time ~ treat", start=2, dispersion=0.3)) == [0, 0, 0.3]
    first, second = (start_of(cmlcount.expgam, "time ~ treat", start=3, state=state) for state in (1, 2))
    assert (np.abs(first) <= 0.5).all() and (first != second).all()
    for options in ({"start": 1, "start_value": simple.x}, {"start_value": simple}, {"start": simple}):
        assert list(start_of(cmlcount.expgam, "time ~ treat", **options)[:2]) == list(simple.x)
    assert start_of(cmlcount.expgam, "time ~ pair + treat", start=simple)[2] == simple.x[1]
    assert start_of(cmlcount.expgam, "time ~ treat", start_value={"dispersion": 0.7})[2] == 0.7


@pytest.mark.parametrize("unit", [1e-8, 1e9])
@pytest.mark.parametrize("model", ["expon", "expgam", "pareto"])
def test_the_unit_of_time_moves_only_the_constants(model, unit):
    frame = published("survival", "veteran")
    plain, scaled = (
        getattr(cmlcount, model)("time ~ karno", frame.assign(time=frame.time * u), "status") for u in (1, unit)
    )
    assert scaled.x[:2] == pytest.approx(plain.x[:2] + [np.log(unit), 0], rel=1e-6)
    np.testing.assert_allclose(scaled.se, plain.se, rtol=1e-4)


@pytest.mark.parametrize("level", [1e6, 1e10])
def test_huge_counts(level):
    random = np.random.default_rng(0)
    x = random.normal(size=400)
    y = random.poisson(level * np.exp(0.3 * x))
    result = cmlcount.poisson("y ~ x", {"y": y, "x": x})
    assert abs(result.x[1] - 0.3) < 3 * result.se[1]


def test_supreme_with_negatively_related_counts_sits_at_zero():
    y1 = np.random.default_rng(0).binomial(6, 0.5, 200)
    result = cmlcount.supreme("a + b ~ 1", {"a": y1, "b": 6 - y1})
    np.testing.assert_allclose(result.x, [np.log(y1.mean()), np.log(6 - y1.mean()), 0], atol=1e-8)
    assert result.lagrange["bounds"][2, 0] > 0


@pytest.mark.parametrize("formula", ["a + b ~ 1", "a + b ~ x"])
def test_supreme_whose_maximum_is_on_the_upper_edge(formula):
    random = np.random.default_rng(1)
    x, a = random.uniform(size=150), random.poisson(2.0, 150)
    b = a + random.poisson(np.exp(x))
    result = cmlcount.supreme(formula, {"a": a, "b": b, "x": x})
    # Since a never exceeds b, the first count has no own part: a is the shared count, and b - a an own one.
    X = np.column_stack([np.ones(150), x])[:, : 1 + ("x" in formula)]
    peer = minimize(
        lambda p: -(stats.poisson.logpmf(a, p[-1]) + stats.poisson.logpmf(b - a, np.exp(X @ p[:-1]) - p[-1])).sum(),
        [1.3, *[0] * (X.shape[1] - 1), 2],
        method="Nelder-Mead",
        options={"xatol": 1e-9, "fatol": 1e-11},
    )
    assert result.converged
    assert result.loglik == pytest.approx(-peer.fun, abs=1e-6)
    assert "xi <= mean1" in str(result)


def test_prediction_and_effects_against_statsmodels():
    frame = ARTICLES.assign(female=(ARTICLES.fem == "Women") * 1.0)
    result = cmlcount.poisson("art ~ female + kid5 + ment", frame)
    peer = smf.poisson("art ~ female + kid5 + ment", frame).fit(disp=0)
    np.testing.assert_allclose(result.predict(frame[:5]), peer.predict(frame[:5]))
    np.testing.assert_allclose(result.predict(kind="probability", at=range(4)), peer.predict(which="prob")[:, :4])
    np.testing.assert_allclose(result.residuals("pearson"), peer.resid_pearson, atol=1e-7)
    np.testing.assert_allclose(result.rate_ratios().ratio, np.exp(peer.params))
    for discrete in (False, True):
        ours, theirs = result.marginal_effects(discrete=discrete), peer.get_margeff(dummy=discrete)
        np.testing.assert_allclose([ours.effect, ours.se], [theirs.margeff, theirs.margeff_se], rtol=1e-4)


@pytest.mark.parametrize("model", ["negbin", "hurdlep"])
def test_effects_pass_through_categories_interactions_and_transforms(model):
    result = getattr(cmlcount, model)("art ~ fem*ment + np.log(phd) + C(kid5) | ment", ARTICLES.query("kid5 < 3"))
    frame, effects = ARTICLES.query("kid5 < 3"), result.marginal_effects().effect

    def mean(**columns):
        return result.predict(frame.assign(**columns)).mean()

    assert effects["fem[Women]"] == pytest.approx(mean(fem="Women") - mean(fem="Men"))
    assert effects["kid5[2]"] == pytest.approx(mean(kid5=2) - mean(kid5=0))
    for name in ("ment", "phd"):
        slope = (mean(**{name: frame[name] + 1e-5}) - mean(**{name: frame[name] - 1e-5})) / 2e-5
        assert effects[name] == pytest.approx(slope, rel=1e-4)
    with pytest.raises(cml.InputError, match="Other"):
        mean(fem="Other")


def test_prediction_with_exposure_and_survival():
    result = cmlcount.poisson("y ~ x", SMALL, exposure="t")
    assert result.predict({"x": [0], "t": [10]}) == pytest.approx(10 * np.exp(result.x[0]))
    with pytest.raises(cml.InputError, match="needs exposure="):
        cmlcount.poisson("y ~ x", SMALL, exposure=SMALL.t).predict(SMALL)
    timed = cmlcount.expgam("time ~ treat", LEUKEMIA, censor="cens")
    shape = np.exp(-timed.x[2])
    distribution = stats.gamma(shape, scale=timed.predict()[:, None] / shape)
    np.testing.assert_allclose(timed.predict(kind="survival", at=[0, 5, 20]), distribution.sf([0, 5, 20]))
    np.testing.assert_allclose(timed.residuals("cox-snell"), -distribution.logsf(LEUKEMIA[["time"]]).ravel())


def test_two_outcomes():
    result = fit_case(count_cases()["supreme_nmes"])
    means = result.predict()
    both_zero = result.predict(kind="probability", at=[(0, 0)])[:, 0]
    np.testing.assert_allclose(both_zero, np.exp(result.x[-1] - means.sum(axis=1)))
    assert result.marginal_effects().effect["hospital: chronic"] == pytest.approx(
        means[:, 1].mean() * result.x[5], rel=1e-4
    )


def test_plots(tmp_path):
    result = cmlcount.negbin("`$art$` ~ ment", ARTICLES.rename(columns={"art": "$art$"}))
    panel = result.plot().axes[0]
    assert panel.patches[0].get_height() ** 2 == pytest.approx(275)
    assert panel.lines[0].get_ydata()[0] ** 2 == pytest.approx(result.predict(kind="probability", at=0).sum())
    assert panel.get_xlabel() == r"\$art\$"
    cmlcount.expon("time ~ treat", LEUKEMIA, "cens").plot().savefig(tmp_path / "survival.png")
    peer = stats.ecdf(stats.CensoredData.right_censored(LEUKEMIA.time, LEUKEMIA.cens == 0)).sf
    np.testing.assert_allclose(
        kaplan_meier(LEUKEMIA.time.values, LEUKEMIA.cens.values, np.ones(42))[1], peer.probabilities
    )
    pyplot.close("all")


def test_labels_and_printing(capsys):
    matrix = np.tile(SMALL.to_numpy(float), 4)
    assert cmlcount.CMLPoisson(matrix, 1, 2).result.names[1] == "mean.V02"
    assert cmlcount.CMLPoisson(matrix, "V1", "V2", vpad=0).result.names[1] == "mean.V2"
    settings = cmlcount.CMLCountSet().replace(altnam=["wars", "age", "years"], precision=7, fix="years")
    outputs = cmlcount.CMLPoisson(matrix[:, :3], "wars", ["age"], settings)
    assert cmlcount.CMLCountPrt(outputs) is outputs
    assert cmlcount.CMLCountPrt(*outputs, settings)[2] == outputs[2]
    assert capsys.readouterr().out.count(f"{outputs[0][1]:.7f}") == 2
