"""Small problems of the kinds on which other tools report wrong answers."""

import math

import numpy as np
import pytest
from scipy.special import xlogy
from scipy.stats import norm
from support import normal_rows, poisson, poisson_data, poisson_rows

import cml

COUNTS = np.array([1.0, 3, 4, 9, 15])


@pytest.mark.parametrize("unit", [1e-8, 1e-30, 1.0, 1e12])
@pytest.mark.parametrize("total", [False, True])
def test_objective_in_any_unit(unit, total):
    t = np.arange(41) / 10

    def loglik(p, y):
        terms = -((y - p[0] * np.exp(-p[1] * t)) ** 2)
        return terms.sum() if total else terms

    result = cml.fit(loglik, [2 * unit, 1.5], 3 * unit * np.exp(-0.7 * t))
    assert result.converged
    np.testing.assert_allclose(result.x, [3 * unit, 0.7], rtol=1e-8)


@pytest.mark.parametrize("algorithm", ["auto", "bfgs", "dfp", "newton", "bhhh"])
def test_start_at_a_minimum(algorithm):
    def mixture(p, y):
        return np.log(0.5 * norm.pdf(y - p[0]) + 0.5 * norm.pdf(y + p[0]))

    result = cml.fit(mixture, [0], np.array([-2.0, -2, 2, 2]), algorithm=algorithm)
    assert result.converged
    assert abs(result.x[0]) == pytest.approx(1.99865, abs=1e-5)


@pytest.mark.parametrize(
    ("function", "start", "options", "best"),
    [
        (lambda p: p[0] * p[1] - (p @ p) ** 2, [0, 0], {}, 1 / 16),  # a saddle
        (
            lambda p: p[0] ** 2 - p[1] ** 2,
            [0, 1],
            {"bounds": [(0, 2), (None, None)]},
            4,
        ),  # a saddle on a bound
        (lambda p: -p[0], [1, 0], {"constraints": "P01^2 + P02^2 = 1"}, 1),  # the worst point of a circle
        (lambda p: -((p[0] - 1) ** 3), [2], {"bounds": (-1, 3)}, 8),  # an inflection on the way
        (lambda p: p[0] * p[1], [0, 0], {"bounds": (0, 1)}, 1),  # a corner without slope
    ],
)
def test_stationary_points_that_are_no_maximum(function, start, options, best):
    result = cml.fit(lambda p, data: function(p), start, **options)
    assert result.converged
    assert result.loglik == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
@pytest.mark.parametrize(
    "options",
    [
        {"A": [[1, 1, 1], [2, 2, 2]], "B": [1, 2]},
        {"A": [[1, 1, 1]], "B": [1], "eq_proc": lambda p: p.sum() ** 2 - 1},
        {"A": [[1, 1, 1]], "B": [1], "C": [[1, 1, 1], [-3, -3, -3]], "D": [1, -3]},
    ],
)
def test_redundant_constraints(options, solver):
    counts = np.array([10.0, 30, 60])
    result = cml.fit(lambda p, n: n * np.log(p), [0.3, 0.3, 0.4], counts, qp_solver=solver, **options)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.1, 0.3, 0.6], atol=1e-9)
    np.testing.assert_allclose(result.se, np.sqrt(result.x * (1 - result.x) / 100), rtol=1e-5)


@pytest.mark.parametrize("solver", ["daqp", "cvxpy"])
@pytest.mark.parametrize(
    "options",
    [
        {"constraints": ["a + b = 1", "a >= 2", "c <= 4", "b >= 0"]},
        {"A": [1, 1, 0], "B": 1, "bounds": {"a": (2, 9), "b": (0, None), "c": (None, 4)}},
    ],
)
def test_clashing_constraints_are_named(options, solver):
    with pytest.warns(cml.ConvergenceWarning):
        result = cml.fit(lambda p, data: -p @ p, {"a": 0, "b": 0, "c": 0}, qp_solver=solver, **options)
    assert result.retcode == 9
    assert result.message.endswith("a + b = 1, a >= 2 and b >= 0")


def test_clashing_nonlinear_constraints():
    with pytest.warns(cml.ConvergenceWarning, match="found no point"):
        result = cml.fit(lambda p, data: -p @ p, {"a": 1, "b": 2}, constraints=["a^2 + b^2 <= 1", "a*b >= 3"])
    assert result.retcode == 9


def test_undefined_at_the_start_names_the_rows():
    y = np.array([1.0, 2, 4, 3])
    with pytest.warns(cml.ConvergenceWarning, match="rows 0, 1, 2 and 3"):
        assert cml.fit(normal_rows, [0, 0], y).retcode == 7
    y[2] = np.nan
    with pytest.warns(cml.ConvergenceWarning, match=r"row 2 \("):
        result = cml.fit(normal_rows, [0, 1], y)
    assert result.retcode == 7
    assert np.isnan(result.cov).all()
    assert "row 2" in str(result)


@pytest.mark.parametrize("algorithm", ["auto", "bfgs", "bhhh"])
@pytest.mark.parametrize("start", [0.5, 1, 7])
@pytest.mark.parametrize("index", [False, True])
def test_maximum_on_a_bound(algorithm, start, index):
    def bernoulli(y, p):
        assert np.all((p >= 0) & (p <= 1)), "called outside the bounds"
        return xlogy(y, p) + xlogy(1 - y, 1 - p)

    y = np.ones(20)
    model = cml.IndexModel(bernoulli, y, {"p": None}) if index else lambda p, y: bernoulli(y, p[0])
    result = cml.fit(model, [start], y, bounds=(0, 1), algorithm=algorithm)
    assert (result.retcode, result.x[0], result.se[0]) == (0, 1, 0)
    np.testing.assert_allclose(result.lagrange["bounds"] * 20, [[0, 20]], rtol=1e-7)
    assert "at upper bound" in str(result)


@pytest.mark.parametrize("start", [(0.2, 0.2), (0.5, 0.5), (0.9, 0.9), (0.01, 0.9)])
@pytest.mark.parametrize("options", [{"constraints": "P01 + P02 <= 1"}, {"ineq_proc": lambda p: 1 - p.sum()}])
def test_undefined_beyond_an_inequality(start, options):
    def loglik(p, data):
        if p[0] + p[1] > 1:
            raise ValueError("not a probability")
        return 30 * math.log(p[0]) + 70 * math.log(p[1])

    result = cml.fit(loglik, start, **options)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.3, 0.7], atol=1e-8)
    np.testing.assert_allclose(result.se, math.sqrt(0.0021), rtol=1e-5)
    assert np.concatenate([result.lagrange["linineq"], result.lagrange["nlinineq"]]) == pytest.approx([100])


def test_undefined_beyond_a_curved_inequality():
    def loglik(p, data):
        return 3 * p[0] + 4 * p[1] - p @ p + 0 * math.sqrt(1 - p @ p)

    result = cml.fit(loglik, [0.1, -0.5], ineq_proc=lambda p: 1 - p @ p)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.6, 0.8], atol=1e-7)


def test_corner_where_neither_side_of_a_parameter_is_open():
    def loglik(p, data):
        return -((p[0] + 1) ** 2) - (p[1] - 3) ** 2 + 0 * math.sqrt(1 - p[0] - p[1])

    result = cml.fit(loglik, [0.3, 0.3], bounds=(0, None), constraints="P01 + P02 <= 1")
    assert result.converged
    np.testing.assert_allclose(result.x, [0, 1], atol=1e-12)
    assert result.lagrange["linineq"] == pytest.approx([4])


@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("unit", [1e6, 1e12, 1e-12])
def test_regressor_in_extreme_units(unit, index):
    z = np.column_stack([COUNTS, np.ones(5), np.arange(5) * unit])
    result = cml.fit(cml.IndexModel(poisson, COUNTS, {"eta": z[:, 1:]}) if index else poisson_rows, [0, 0], z)
    assert result.converged
    np.testing.assert_allclose(result.x, [0.281460, 0.612925 / unit], rtol=2e-6)
    np.testing.assert_allclose(result.se, [0.507304, 0.155268 / unit], rtol=5e-6)


@pytest.mark.parametrize("options", [{"constraints": "P02 = 0.5"}, {"active": [1, 0]}, {"bounds": {"P02": (0.5, 0.5)}}])
def test_covariance_under_an_equality(options):
    result = cml.fit(poisson_rows, [0, 0.5], np.column_stack([COUNTS, np.ones(5), np.arange(5)]), **options)
    np.testing.assert_allclose(result.x, [0.618634, 0.5], atol=1e-6)
    assert result.se[0] == pytest.approx(0.176777, abs=1e-6)
    assert result.se[1] == 0
    assert result.aic == pytest.approx(2 - 2 * result.loglik)


@pytest.mark.parametrize("index", [False, True])
def test_large_counts_whose_terms_cancel(index):
    z = poisson_data(200, (14, 0.3, -0.2))
    model = cml.IndexModel(poisson, z[:, 0], {"eta": z[:, 1:]}) if index else poisson_rows
    result = cml.fit(model, [10, 0, 0], z)
    mean = np.exp(z[:, 1:] @ result.x)
    covariance = np.linalg.inv((z[:, 1:].T * mean) @ z[:, 1:])
    assert result.converged
    assert np.abs(covariance @ ((z[:, 0] - mean) @ z[:, 1:]) / result.se).max() < 1e-3
    np.testing.assert_allclose(result.se, np.sqrt(np.diag(covariance)), rtol=1e-4)


def test_location_far_from_zero():
    y = 1e9 + np.random.default_rng(0).normal(size=50)
    result = cml.fit(normal_rows, [1e9 + 5, 3], y, bounds={"P02": (1e-6, None)})
    assert result.converged
    np.testing.assert_allclose(result.x, [y.mean(), y.std()], atol=1e-5, rtol=0)
    np.testing.assert_allclose(result.se, y.std() / np.sqrt([50, 100]), rtol=1e-4)


def fit_poisson(y, X, index):
    with pytest.warns(cml.ConvergenceWarning):
        if index:
            return cml.fit(cml.IndexModel(poisson, y, {"eta": X}), par_names=list("abcd")[: X.shape[1]])
        return cml.fit(poisson_rows, dict.fromkeys("abcd"[: X.shape[1]], 0), np.column_stack([y, X]))


@pytest.mark.parametrize("index", [False, True])
def test_separation_names_the_parameter(index):
    y, dummy = np.array([1.0, 2, 3, 0, 0, 0]), np.array([0.0, 0, 0, 1, 1, 1])
    result = fit_poisson(y, np.column_stack([np.ones(6), dummy]), index)
    assert result.retcode == 20
    assert "no finite estimate for b:" in result.message
    assert result.x[0] == pytest.approx(math.log(2), abs=1e-6)
    np.testing.assert_allclose(result.se, [6**-0.5, np.nan], rtol=1e-5)
    assert "no finite estimate for a and b:" in fit_poisson(y, np.column_stack([np.ones(6), 1 - dummy]), index).message


@pytest.mark.parametrize("index", [False, True])
def test_complete_separation_in_a_logit(index):
    x = np.linspace(-1, 2, 40)
    X, y = np.column_stack([np.ones(40), x]), (x > 0.3).astype(float)

    def logit(y, eta):
        return y * eta - np.logaddexp(0, eta)

    with pytest.warns(cml.ConvergenceWarning, match="no finite estimate"):
        result = cml.fit(cml.IndexModel(logit, y, {"eta": X}) if index else lambda p, _: logit(y, X @ p), [0, 0])
    assert np.isnan(result.se[1])


@pytest.mark.parametrize("index", [False, True])
def test_collinearity_names_the_parameters(index):
    z = poisson_data()
    result = fit_poisson(z[:, 0], np.column_stack([z[:, 1:], 3 * z[:, 2]]), index)
    clean = cml.fit(poisson_rows, np.zeros(3), z)
    assert result.retcode == 20
    assert "no unique estimate for b and d:" in result.message
    assert result.loglik == pytest.approx(clean.loglik)
    np.testing.assert_allclose(result.se, [clean.se[0], np.nan, clean.se[2], np.nan], rtol=1e-5)


@pytest.mark.parametrize(
    ("mean", "names"),
    [(lambda p: p[0] * p[1], "a and b"), (lambda p: p[0], "b"), (lambda p: p[0] / p[1], "a and b")],
)
def test_parameters_that_are_not_identified(mean, names):
    y = np.random.default_rng(1).normal(3, 1, 60)
    with pytest.warns(cml.ConvergenceWarning, match=f"no unique estimate for {names}:"):
        result = cml.fit(lambda p, y: normal_rows([mean(p), p[2]], y), {"a": 1, "b": 2, "sd": 1}, y)
    assert result.se[2] == pytest.approx(y.std() / math.sqrt(120), rel=1e-4)


@pytest.mark.parametrize(
    "function", [lambda p: p[0], lambda p: math.log(p[0]), lambda p: -1 / p[0], lambda p: p[0] ** 2]
)
def test_no_finite_maximum_is_never_code_0(function):
    with pytest.warns(cml.ConvergenceWarning, match="no finite estimate for P01"):
        assert not cml.fit(lambda p, data: function(p), [1.0]).converged


@pytest.mark.parametrize("offset", [0, 1e-15, 1e-11, 1e-7])
@pytest.mark.parametrize("algorithm", ["auto", "bfgs"])
def test_a_start_that_already_fits_exactly(offset, algorithm):
    result = cml.fit(
        lambda p, _: -100 * (p[1] - p[0] ** 2) ** 2 - (1 - p[0]) ** 2, [1 + offset, 1], algorithm=algorithm
    )
    assert result.converged
    np.testing.assert_allclose(result.cov, np.linalg.inv([[802, -400], [-400, 200]]), rtol=1e-4)
