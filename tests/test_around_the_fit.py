"""Choosing and grouping rows, predictions and effects, nested fits, and their table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from scipy.special import expit, log_expit
from support import assert_same_fit, firms, normal_rows, poisson, published

import cml
import cmlcount


def logit(y, index):
    return log_expit((2 * y - 1) * index)


@pytest.fixture(scope="module")
def women():
    frame = published("carData", "Mroz")
    return frame.assign(works=(frame.lfp == "yes") * 1.0)


def participation(frame, formula="age + I(age**2) + k5 + wc + inc", **changes):
    return cml.fit(cml.IndexModel(logit, "works", {"index": formula}), None, frame, **changes)


def test_miss_drops_only_rows_that_lack_what_is_read():
    air = published("datasets", "airquality")

    def loglik(p, d):
        return stats.norm.logpdf(d.Ozone, p[0] + p[1] * d.Temp, p[2])

    options = {"bounds": {"P03": (0.1, None)}}
    result, kept = (
        cml.fit(loglik, [0, 0, 30], air, miss="drop", where="Month > 5", **options),
        air.query("Month > 5").dropna(subset="Ozone"),
    )
    assert_same_fit(result, cml.fit(loglik, [0, 0, 30], kept, **options))
    assert (result.nobs, result.dropped) == (90, 32) and "32" in str(result)
    model = cml.IndexModel(poisson, "Ozone", {"rate": "Temp + `Solar.R`"})
    assert cml.fit(model, None, air, miss="drop").nobs == 111


@pytest.mark.parametrize(
    "front",
    [
        lambda data, **how: cml.mlexp("Ozone*{xb: Temp _cons} - exp({xb:})", data, **how),
        lambda data, **how: cml.mlexp("Ozone*{xb: Temp _cons} - exp({xb:})", "air.parquet", row=50, **how),
        lambda data, **how: cml.nl("Ozone = {a} + {b}*Temp", data, **how),
        lambda data, **how: cml.nl(lambda b, d: b[0] + b[1] * d.Temp, data, [0, 0], response="Ozone", **how),
        lambda data, **how: cmlcount.poisson("Ozone ~ Temp", data, **how),
    ],
)
def test_every_front_counts_and_shows_the_dropped_rows(front, tmp_path, monkeypatch):
    air = published("datasets", "airquality")
    monkeypatch.chdir(tmp_path)
    air.to_parquet("air.parquet", row_group_size=50)
    result = front(air, miss="drop", where="Month > 5")
    assert (result.nobs, result.dropped) == (90, 32) and "32 with missing values" in str(result)


@pytest.mark.parametrize("jit", [False, True])
def test_a_regression_function_takes_blocks_and_an_earlier_result(jit):
    enzyme = cml.datasets.load("puromycin")
    text = cml.nl("rate = {top=100}*conc/({half=1} + conc)", enzyme)

    def by_blocks(p, d):
        return p.b[0] * d.conc / (p.b[1] + d.conc)

    blocks = cml.nl(by_blocks, enzyme, {"b": [100, 1]}, response="rate", jit=jit)
    again = cml.nl(lambda b, d: b[0] * d.conc / (b[1] + d.conc), enzyme, text, response="rate", jit=jit)
    assert again.names == ["top", "half"] and cml.nl(by_blocks, enzyme, blocks, response="rate").iterations <= 1
    for found in (blocks, again):
        assert [*found.x, *found.se] == pytest.approx([*text.x, *text.se], rel=1e-6)
    assert blocks.predict(enzyme[:2]) == pytest.approx(text.predict(enzyme[:2]))

    def ridge(observed, predicted, p):
        return (observed - predicted) ** 2 + p.b[1] ** 2 * 1e4

    shrunk = cml.nl(by_blocks, enzyme, blocks, response="rate", loss=ridge, jit=jit)
    assert shrunk.x == pytest.approx(
        cml.nl("rate = {top=100}*conc/({half=1} + conc)", enzyme, loss="(obs - pred)^2 + {half}^2*1e4").x
    )


def test_a_regression_function_keeps_the_constraints_of_a_kind():
    enzyme = cml.datasets.load("puromycin")
    treated = (enzyme.state == "treated") * 1
    result = cml.nl(lambda p, d: p.m[1 - treated.to_numpy()], enzyme, {"m": cml.ordered([1, 2])}, response="rate")
    assert result.converged and result["m"] == pytest.approx([enzyme.rate.mean()] * 2)


@pytest.mark.parametrize("loss", [None, lambda observed, predicted, p: (observed - predicted) ** 2])
def test_least_squares_reaches_a_covariance_with_two_eigenvalues_at_zero(loss):
    """The nearest positive semidefinite matrix drops the negative eigenvalues."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    target = (turn * [2.0, -0.5, -1.0]) @ turn.T
    start = {"S": cml.covariance(np.eye(3))}
    result = cml.nl(lambda p, _: p.S.ravel(), np.zeros(9), start, response=target.ravel(), loss=loss)
    assert result.converged and np.isfinite(result.se).all()
    np.testing.assert_allclose(result["S"], 2 * np.outer(turn[:, 0], turn[:, 0]), atol=1e-5)


@pytest.mark.parametrize("kind", ["str", "category", "object"])
def test_where_compares_text(kind):
    looms = cml.datasets.load("warpbreaks").astype({"wool": kind})
    looms.loc[0, "wool"] = None
    where, kept = """wool != "B" & `tension` == 'L'""", looms.breaks[1:9]
    assert cml.mlexp("breaks*ln({m=9}) - {m}", looms, where=where)["m"] == pytest.approx(kept.mean())
    assert cml.nl(f"nl (breaks = {{m}}) if {where}, nolog", looms).nobs == 8
    with pytest.raises(cml.InputError, match="with the text"):
        cml.nl("breaks = {m}", looms, where="breaks == 'L'")


def test_a_loss_is_not_shown_as_a_likelihood():
    table = cml.compare(cml.nl("u = {a}", firms(), loss="(obs - pred)^4"))
    assert "Log-likelihood" in [line.strip() for line in str(table).splitlines()]


def test_groups_take_weights_and_clusters_from_their_rows():
    frame = firms().assign(w=lambda d: 1 + d.id % 3, region=lambda d: d.id // 2).sample(frac=1, random_state=0)
    codes, first = pd.factorize(frame.id)[0], frame.drop_duplicates("id")

    def loglik(p, d):
        return np.bincount(codes, poisson(d.y, p[0] + p[1] * d.x))

    result = cml.fit(loglik, [0, 0], frame, group="id", weight="w", cluster="region", cov_par="cluster")
    by_hand = {"weight": first.w.to_numpy(), "cluster": first.region.to_numpy(), "cov_par": "cluster"}
    assert_same_fit(result, cml.fit(lambda p, _: loglik(p, frame), [0, 0], **by_hand))
    assert result.bootstrap(20).failed == 0
    with pytest.raises(cml.InputError, match="same within each group"):
        cml.fit(loglik, [0, 0], frame, group="id", weight="f")
    with pytest.raises(cml.InputError, match="each of the 20 groups"):
        cml.fit(lambda p, d: poisson(d.y, p[0]), [0], frame, group="id")


def test_predictions_and_effects_against_statsmodels(women):
    formula = "age + k5 + wc + inc"
    result, theirs = participation(women, formula), smf.logit(f"works ~ {formula}", women).fit(disp=0)
    new = women.iloc[:7]
    np.testing.assert_allclose(result.predict(new), theirs.predict(new, which="linear"), atol=1e-5)
    band, expected = result.predict(new, expit, band="confidence"), theirs.get_prediction(new)
    np.testing.assert_allclose(band[["fit", "se"]].T, [expected.predicted, expected.se], rtol=1e-4)
    effects, margins = result.marginal_effects(expit), theirs.get_margeff(dummy=True).summary_frame()
    np.testing.assert_allclose(effects[["effect", "se"]].sort_index(), margins.iloc[:, :2].sort_index(), rtol=1e-4)


def test_effects_at_chosen_values_follow_the_formula(women):
    result = participation(women)
    effects = result.marginal_effects(expit, at={"age": [35, 55]})
    for age in (35, 55):
        above, below = (result.predict(women.assign(age=age + step), expit).mean() for step in (1e-3, -1e-3))
        assert effects.loc[(age, "age"), "effect"] == pytest.approx((above - below) / 2e-3, rel=1e-4)


def test_mlexp_and_the_count_models_share_the_effects():
    frame = firms()
    counts, typed = cmlcount.poisson("y ~ x + z", frame), cml.mlexp("y*{xb: x z _cons} - exp({xb:})", frame)
    np.testing.assert_allclose(typed.marginal_effects(np.exp), counts.marginal_effects(), rtol=1e-4, atol=1e-9)
    expected = smf.poisson("y ~ x + z", frame).fit(disp=0).get_prediction(frame)
    np.testing.assert_allclose(counts.predict(band="confidence").se, expected.se, rtol=1e-4)
    np.testing.assert_allclose(typed.predict(frame, np.exp), expected.predicted, rtol=1e-5)


def test_the_header_of_a_count_model_against_statsmodels():
    looms = cml.datasets.load("warpbreaks")
    text, theirs = (
        str(cmlcount.poisson("breaks ~ wool + tension", looms)),
        smf.poisson("breaks ~ wool + tension", looms).fit(disp=0),
    )
    assert f"{theirs.llr:.2f}" in text and f"{theirs.prsquared:.4f}" in text


def test_nested_fits_against_statsmodels(women):
    formulas = "age + k5 + k618 + hc", "age + k5"
    large, small = (participation(women, formula) for formula in formulas)
    theirs = [smf.logit(f"works ~ {formula}", women).fit(disp=0).llf for formula in formulas]
    test, statistic = large.test(small), 2 * (theirs[0] - theirs[1])
    assert test.statistic == pytest.approx(statistic, rel=1e-6)
    assert test.pvalue == pytest.approx(stats.chi2.sf(statistic, 2), rel=1e-4)
    with pytest.raises(cml.InputError, match="higher log-likelihood"):
        small.test(large)
    for other in (women.iloc[1:], women.assign(works=women.works.to_numpy()[::-1])):
        with pytest.raises(cml.InputError, match="same data"):
            large.test(participation(other, "age"))


def test_a_smaller_model_on_the_boundary_halves_the_p_value():
    y = np.random.default_rng(2).normal(0, 1.1, 400)
    start, bounds = {"mean": 0, "extra": 0.5}, {"extra": (0, None)}
    large = cml.fit(lambda p, y: normal_rows([p[0], np.sqrt(1 + p[1])], y), start, y, bounds=bounds)
    test = large.test(cml.fit(lambda p, y: normal_rows([p[0], 1], y), {"mean": 0}, y))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-3)


def test_poisson_is_the_limit_of_the_negative_binomial():
    test = cmlcount.negbin("y ~ x", firms()).test(cmlcount.poisson("y ~ x", firms()))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2, rel=1e-3)


def test_a_result_starts_a_larger_model(women):
    small = participation(women, "age + k5")
    model = cml.IndexModel(logit, "works", {"index": "k5 + inc + age"})
    with pytest.warns(cml.ConvergenceWarning):
        stopped = cml.fit(model, small, women, max_iters=0)
    assert stopped["age"] == pytest.approx(small["age"]) and stopped["inc"] == pytest.approx(0, abs=1e-12)


def test_the_table_of_several_fits(women):
    small, large = participation(women, "k5"), participation(women, "k5 + inc")
    table = cml.compare({"small & 100%": small, "<large>": large}, params={"k5": "Children_5", "inc": "Income"})
    assert table.to_frame().loc["Income", ("<large>", "se")] == large.se[2]
    assert f"{large['k5']:.3f}***" in str(table) and f"({large.se[1]:.3f})" in str(table)
    assert r"small \& 100\%" in table.to_latex() and r"Children\_5" in table.to_latex()
    assert "&lt;large&gt;" in table.to_html() and "<large>" not in table.to_html()
    with pytest.raises(cml.InputError, match="compare takes results"):
        cml.compare(small, 3)
