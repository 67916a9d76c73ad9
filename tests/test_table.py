"""The default table: its limits are those of conf_int(), and every row that departs from the textbook says so."""

import re

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import cml
import cmlcount
from cml.inference.inversion import quadratic
from cml.inference.inversion import table as table_module

LOGS = np.log(cml.datasets.load("electricity"))
START = {"constant": 0, "output": 0.72, "labor": 0.3, "fuel": 0.3, "capital": 0.3, "sigma": 1}


def costs(p, d):
    return stats.norm.logpdf(d.cost, p[0] + p[1] * d.output + p[2] * d.labor + p[3] * d.fuel + p[4] * d.capital, p[5])


def nerlove(*constraints, **changes):
    constraints = ["labor + fuel + capital = 1", *constraints]
    return cml.fit(costs, START, LOGS, constraints=constraints, **{"bounds": {"sigma": (0, None)}} | changes)


def regression(size, seed, **changes):
    random = np.random.default_rng(seed)
    X = random.normal(size=(200, size)) + random.normal(size=(200, 1)) / 2
    y = X @ random.choice([0, 0.1, 0.5], size) + random.normal(size=200)
    return cml.fit(lambda b, X: -((y - X @ b) ** 2) / 2, np.zeros(size), X, **changes)


def printed(result):
    """The columns of the parameters' table, by heading, with the marks under ""."""
    grid = next(grid for grid in result._report().grids if grid.headings[0] == "Parameter")
    return dict(zip(grid.headings, zip(*grid.rows, strict=True), strict=True))


def printed_limits(result, level=95):
    columns = [printed(result)[f"{side} {level}%"] for side in ("Lower", "Upper")]
    return np.array([[np.nan if cell == "." else float(cell) for cell in column] for column in columns]).T


def words(result):
    return " ".join(str(result).split())


def test_without_inequalities_it_is_the_table_of_statsmodels():
    looms = cml.datasets.load("warpbreaks")
    result = cmlcount.poisson("breaks ~ wool + tension", looms, df=np.inf, alpha=0.1)
    peer = sm.formula.poisson("breaks ~ wool + tension", looms).fit(disp=0)
    np.testing.assert_allclose(printed_limits(result, 90), peer.conf_int(0.1), atol=1e-4)
    assert list(printed(result)) == ["Parameter", "Estimate", "Std. err.", "t", "P>|t|", "Lower 90%", "Upper 90%", ""]
    assert set(printed(result)[""]) == {""} and not result._report().notes


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(
    "changes",
    [
        {"bounds": (0, None)},
        {"bounds": {"P01": (-0.05, 0.6)}, "cov_par": "robust"},
        {"constraints": ["P01 <= P02", "P03 + P04 = 0.5"]},
        {"constraints": "P01 * exp(3 * P02) = 0.2"},
        {"constraints": "P01^2 + P02^2 <= 0.2", "boundary": False},
    ],
)
def test_the_limits_are_those_of_conf_int_and_marked_where_they_are_not_t(changes, seed):
    result = regression(4, seed, **changes)
    limits, textbook = result.conf_int().values, result.conf_int("t").values
    np.testing.assert_allclose(printed_limits(result), limits, atol=2e-4)
    differing = np.abs(limits - textbook).max(axis=1) > 0.05 * result.se
    assert all(np.array(printed(result)[""])[differing])
    assert ("in the marked rows" in words(result)) == any(printed(result)[""])


def test_a_parameter_on_its_bound_has_an_interval_and_no_ratio_contradicts_a_p_value():
    result = nerlove(bounds={"sigma": (0, None), "capital": (0, None)})
    columns = printed(result)
    assert "t" not in columns and "." not in [cell for column in columns.values() for cell in column]
    assert columns[""] == ("adjusted", "", "adjusted", "", "at lower bound", "")
    assert printed_limits(result)[4] == pytest.approx([0, 0.3637], abs=1e-4)
    assert list(result.to_frame()) == ["estimate", "se", "t", "pvalue", "gradient"]


def test_an_estimate_that_a_row_holds_at_zero_is_printed_as_zero():
    columns = printed(nerlove("capital >= 0"))
    assert [columns[name][4] for name in ("Estimate", "Lower 95%")] == ["0.0000"] * 2


def test_a_fixed_parameter_has_no_limits_and_a_missing_p_value_is_explained():
    result = nerlove("capital >= 0", active={"output": False}, bounds={"sigma": (0.01, None)})
    assert np.isnan(printed_limits(result)[1]).all() and printed(result)[""][1] == "fixed"
    assert "no p-value where the constraints rule out 0" in words(result)


def test_limits_end_at_a_boundary_that_changes_no_test():
    y = np.array([1.0, 2.0, 4.0, 5.0])
    result = cml.fit(lambda p, y: stats.norm.logpdf(y, p[0], np.sqrt(p[1])), [0, 1], y, bounds={"P02": (0, None)})
    assert result.conf_int("t").lower[1] < 0 == printed_limits(result)[1, 0]


def test_showing_it_never_refits():
    result = regression(6, 0, bounds=(0, None), jit=False)
    objective = result._fitted.problem.objective
    result.to_frame()
    before = objective.evaluations
    str(result)
    assert objective.evaluations == before


@pytest.mark.parametrize(("budget", "mark"), [("_LIMITS_WORK", "t limits"), ("_TESTS_WORK", "plain t")])
def test_rows_that_would_take_too_long_have_marked_t_limits(budget, mark, monkeypatch):
    monkeypatch.setattr(table_module, budget, 1.0)
    result = regression(5, 1, bounds={"P01": (0.7, None)})
    marks, held = np.array(printed(result)[""]), result.se == 0
    assert held.any() and set(marks[held]) == {"at lower bound"} and set(marks[~held]) == {mark}
    np.testing.assert_allclose(printed_limits(result)[~held], result.conf_int("t").values[~held], atol=1e-4)
    assert mark == "plain t" or np.isnan(printed_limits(result)[held]).all()
    assert re.search(f"To save time, .*'{mark}'", words(result))


def test_the_budget_changes_no_later_interval(monkeypatch):
    expected = regression(3, 2, constraints="P01^2 + P02^2 <= 0.05").conf_int().values
    monkeypatch.setattr(table_module, "_TEST_WORK", 40.0)
    result = regression(3, 2, constraints="P01^2 + P02^2 <= 0.05")
    assert "plain t" in str(result)
    np.testing.assert_allclose(result.conf_int().values, expected, atol=1e-6)


def test_a_table_builds_no_quadratic_problem_that_its_budget_cannot_pay_for(monkeypatch):
    size = 300
    means = np.linspace(0.5, 1.5, size)
    result = cml.fit(
        lambda p, y: -50 * (y - p) ** 2,
        np.ones(size),
        means,
        constraints={"type": "eq", "fun": lambda p: p @ p - size, "jac": lambda p: 2 * p},
    )
    monkeypatch.setattr(quadratic, "_quadratic_problem", lambda model: pytest.fail("built in vain"))
    assert result.retcode == 0 and set(printed(result)[""]) == {"t limits"}


def test_a_failed_fit_shows_its_gradient_and_no_limits():
    with pytest.warns(cml.ConvergenceWarning):
        result = nerlove(max_iters=1)
    assert "Gradient" in printed(result) and "Lower 95%" not in printed(result)


@pytest.mark.parametrize(
    ("show", "fit"),
    [
        (cml.CMLPrt, lambda: nerlove("capital >= 0")),
        (cmlcount.CMLCountPrt, lambda: cmlcount.CMLPoisson(cml.datasets.load("warpbreaks"), "breaks", 0)),
    ],
)
def test_the_gauss_procedures_keep_their_columns(show, fit, capsys):
    show(fit())
    assert re.search(r"Parameter +Estimate +Std. err. +t +P>\|t\| +Gradient\n", capsys.readouterr().out)


def test_an_estimate_held_at_zero_is_zero_everywhere_and_compare_explains_its_cells():
    result = nerlove("capital >= 0")
    assert result["capital"] == 0 and "e-" not in str(cml.compare(result)) + str(result.conf_int())
    assert "(held): " in words(cml.compare(result)) and "Stars are from each fit's own" in words(cml.compare(result))
    assert "Stars are" not in words(cml.compare(nerlove())) and "held" not in words(cml.compare(nerlove()))


@pytest.mark.parametrize("changes", [{"bounds": {"labor": (0.3, None), "sigma": (0, None)}}, {}])
def test_a_delta_interval_that_crosses_an_inactive_boundary_warns(changes):
    result = nerlove(*["labor^2 >= 0.1"] * (not changes), **changes)
    assert result.nlcom("1 / output").limits[0] > 1
    with pytest.warns(cml.CMLWarning, match="interval for share rests on parameter values that break"):
        result.nlcom({"scale": "1 / output", "share": "labor / output"})
    with pytest.warns(cml.CMLWarning, match="break a bound or inequality"):
        result.nlcom("2 * labor")
    assert result.nlcom("2 * labor", method="wald").limits[0] >= 0.6


def test_a_hypothesis_that_the_fit_imposes_says_so():
    assert "test it on a fit that does not" in nerlove("capital >= 0").test("capital >= 0").note


def test_compare_picks_a_factor_without_its_equation():
    result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
    table = cml.compare(result, params={"tension": "Load"})
    assert list(table.to_frame().index) == [
        "mean.Load[T.L]",
        "mean.Load[T.M]",
    ]


def test_an_index_model_says_what_to_write_in_place_of_a_block():
    model = cml.IndexModel(lambda y, mean: -((y - mean) ** 2), "cost", {"mean": "output"})
    with pytest.raises(cml.InputError, match="only a plain function can have"):
        cml.fit(model, {"cut": cml.ordered([0, 1])}, LOGS)


def test_constraints_on_a_parameter_without_a_unique_estimate_do_not_stop_the_table():
    y = np.random.default_rng(0).normal(size=50)
    with pytest.warns(cml.ConvergenceWarning):
        result = cml.fit(
            lambda p, y: -((y - p[0]) ** 2) / 2, [1, 1, 1], y, constraints=["P01 >= 0.5", "P02 + P03 <= 9", "P02 >= -9"]
        )
    assert printed(result)[""] == ("adjusted", "not unique", "not unique")
