"""What the solver makes of ridges, noise, kinks and a wrong sign."""

import warnings

import numpy as np
import pytest
from scipy import special, stats
from scipy.optimize import linprog
from support import normal_rows, published

import cml

POSITIVE = (0, None)


def quietly(*arguments, front=cml.fit, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cml.ConvergenceWarning)
        return front(*arguments, **options)


def assert_runs_away(result, supremum, name):
    assert result.retcode == 20 and "no finite estimate for" in result.message and f"{name} goes to +" in result.message
    assert result.loglik == pytest.approx(supremum, abs=5e-4)
    assert result.iterations < 120


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("logged", [False, True])
def test_t_degrees_of_freedom_on_thin_tails(seed, logged):
    def loglik(p, y):
        nu = np.exp(p[2]) if logged else p[2]
        constant = special.gammaln((nu + 1) / 2) - special.gammaln(nu / 2) - np.log(np.pi * nu * p[1] ** 2) / 2
        return constant - (nu + 1) / 2 * np.log(1 + ((y - p[0]) / p[1]) ** 2 / nu)

    y = np.random.default_rng(seed).uniform(size=200)
    result = quietly(loglik, {"mu": 0, "sd": 1, "nu": 3}, y, bounds={"sd": POSITIVE})
    assert_runs_away(result, stats.norm.logpdf(y, y.mean(), y.std()).sum(), "nu")
    np.testing.assert_allclose(result.se, [y.std() / 200**0.5, y.std() / 400**0.5, np.nan], rtol=2e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["logged", "bounded", "index"])
def test_negative_binomial_size_on_underdispersed_counts(seed, form):
    def distribution(y, index, size):
        size, mean = np.exp(size) if form == "logged" else size, np.exp(index)
        constant = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return constant + size * np.log(size / (size + mean)) + y * np.log(mean / (size + mean))

    y = np.random.default_rng(seed).binomial(10, 0.3, 60 * 3**seed).astype(float)
    model = (
        cml.IndexModel(distribution, y, {"index": None, "size": None})
        if form == "index"
        else lambda p, y: distribution(y, *p)
    )
    result = quietly(model, {"index": 0, "size": 1}, y, bounds=None if form == "logged" else {"size": POSITIVE})
    assert_runs_away(result, stats.poisson.logpmf(y, y.mean()).sum(), "size")
    assert "sign" not in result.message


@pytest.mark.parametrize("seed", [0, 2])
def test_a_weibull_that_becomes_a_gumbel(seed):
    y = 25 - np.random.default_rng(seed).gamma(1.5, 2, 60)
    result = quietly(lambda p, y: stats.weibull_min.logpdf(y, *p), {"shape": 2, "loc": 0, "scale": 20}, y)
    assert_runs_away(result, stats.gumbel_l.logpdf(y, *stats.gumbel_l.fit(y)).sum(), "shape")
    assert "loc goes to -" in result.message


def test_a_far_maximum_is_still_found():
    y = stats.t.ppf(np.linspace(0.0005, 0.9995, 1000), 25)
    result = cml.fit(lambda p, y: stats.t.logpdf(y, p[0], 0, p[1]), [3, 1], y, bounds=POSITIVE)
    assert result.x[0] == pytest.approx(stats.t.fit(y, floc=0)[0], rel=1e-2) and result.x[0] > 25


def test_a_bound_on_what_runs_away_holds_it():
    y = np.random.default_rng(0).uniform(size=200)
    result = cml.fit(lambda p, y: stats.t.logpdf(y, *p), [5, 0, 1], y, bounds=[(1, 1e6), (None, None), POSITIVE])
    assert (result.x[0], result.se[0]) == (1e6, 0)


STEP = {"x": np.arange(12.0), "y": np.array([0, 0, 0, 0, 0, 0, 0.6, 1.2, 0.9, 1.1, 1, 0.95])}


def test_a_logistic_that_becomes_a_step():
    result = quietly("log3: y x", STEP, front=cml.nl)
    assert (result.retcode, result.rss) == (20, pytest.approx(0.058, abs=1e-6)) and np.isnan(result.se[1])

    def loglik(p, data):
        return stats.norm.logpdf(data["y"], p[0] * special.expit(p[1] * (data["x"] - p[2])), p[3])

    result = quietly(loglik, {"top": 1, "slope": 1, "middle": 5, "sd": 1}, STEP, bounds={"sd": POSITIVE})
    assert_runs_away(result, -6 * (1 + np.log(2 * np.pi * 0.058 / 12)), "slope")


@pytest.mark.parametrize("text", [True, False])
def test_a_power_curve_passes_through_an_exponent_of_zero(text):
    """The reference is SciPy's least_squares."""
    x = np.arange(1, 11.0)
    data = {"x": x, "y": 5 - 3 * x**-0.7 + 0.01 * np.sin(7 * x)}
    model = "y = {b1} + {b2}*x^{b3}" if text else lambda b, d: b[0] + b[1] * d["x"] ** b[2]
    result = cml.nl(model, data, [0, 0, 0], **({} if text else {"response": "y"}))
    np.testing.assert_allclose(result.x, [4.9858642, -2.9773998, -0.7046172], rtol=1e-5)


@pytest.mark.parametrize("start", [1e-32, -1e-200, 1e-12])
def test_a_start_that_rounding_left_beside_zero(start):
    rows = np.random.default_rng(0).normal(size=(30, 3))
    result = cml.fit(lambda p, z: -0.5 * ((z - p) ** 2).sum(axis=1), [1, start, 1], rows)
    np.testing.assert_allclose([result.x, result.se], [rows.mean(axis=0), [30**-0.5] * 3], rtol=1e-6)


def test_a_fourth_power_is_not_called_flat():
    def loglik(p, _):
        return -1 - (p[0] - 1) ** 4 - (p[1] - 2) ** 2

    result = quietly(loglik, {"a": 0, "b": 0})
    assert result.retcode == 20 and "no standard error for a:" in result.message and "flat" not in result.message
    assert result.se[1] == pytest.approx(0.5**0.5, rel=1e-4)
    assert cml.fit(loglik, [0, 0], cov_par="none").converged


def test_noise_is_measured_and_named():
    random = np.random.default_rng(0)
    y = random.normal(size=300)
    result = quietly(lambda p, y: normal_rows(p, y) + 1e-2 * random.normal(size=300), [1, 2], y)
    assert result.retcode == 6 and "noise of about 0." in result.message


def test_a_component_that_shrinks_onto_one_observation():
    def loglik(p, y):
        return np.log(p[0] * stats.norm.pdf(y, p[1], p[2]) + (1 - p[0]) * stats.norm.pdf(y, p[3], p[4]))

    y, start = np.r_[np.random.default_rng(0).normal(size=30), 8], {"w": 0.9, "m": 0, "s": 1, "far": 7.5, "tiny": 1}
    result = quietly(loglik, start, y, bounds={"w": (0, 1), "s": POSITIVE, "tiny": POSITIVE})
    assert result.retcode == 3 and "without limit as tiny goes to 0" in result.message and "sign" not in result.message


@pytest.mark.parametrize("count", [300, 301])
def test_a_median(count):
    y = np.random.default_rng(0).laplace(size=count)
    result = cml.fit(lambda p, y: stats.laplace.logpdf(y, *p), {"m": 2, "b": 1}, y, bounds={"b": POSITIVE})
    spread = np.abs(y - np.median(y)).mean()
    assert result.loglik == pytest.approx(stats.laplace.logpdf(y, np.median(y), spread).sum(), abs=1e-5)
    assert (np.abs(result.se / (spread / count**0.5) - 1) < [0.25, 0.01]).all()


@pytest.mark.parametrize("indexed", [False, True])
def test_median_regression_against_a_linear_program(indexed):
    homes = published("quantreg", "engel")
    y, X = homes.foodexp.to_numpy(), np.c_[np.ones(235), homes.income]
    costs, sides = np.r_[0, 0, np.ones(470)], np.c_[X, np.eye(235), -np.eye(235)]
    best = linprog(costs, A_eq=sides, b_eq=y, bounds=[(None, None)] * 2 + [POSITIVE] * 470).x[:2]
    model = cml.IndexModel(stats.laplace.logpdf, y, {"line": X, "b": None})
    model = model if indexed else lambda p, y: stats.laplace.logpdf(y, X @ p[:2], p[2])
    result = cml.fit(model, [0, 0, 100], y, bounds={2: POSITIVE}, par_names=["a", "slope", "b"])
    assert "kink of the likelihood in a and slope," in result.message
    assert (np.abs(result.x[:2] - best) < 1e-3 * result.se[:2]).all()


def test_a_bare_kink_has_no_invented_errors():
    result = quietly(lambda p, _: -abs(p[0] - 1) - (p[1] - 2) ** 2, {"a": 0, "b": 0})
    assert result.retcode == 20 and "kink of the likelihood in a," in result.message and np.isnan(result.se[0])
    assert result.x == pytest.approx([1, 2], abs=1e-4)


def test_a_kink_in_a_constraint_is_blamed_on_it():
    """A lasso, whose solution is soft thresholding."""
    target = np.array([3, 0.5, -2])
    result = quietly(lambda p, _: -((p - target) ** 2).sum(), [0.1, 0.1, 0.1], ineq_proc=lambda p: 3 - np.abs(p).sum())
    assert "the constraint ineq_proc[0] has a kink" in result.message
    assert result.x == pytest.approx([2, 0, -1], abs=1e-3)


@pytest.mark.parametrize(
    ("constraints", "named"),
    [
        (["a + b + c = 1", "2*a + 2*b + 2*c = 2"], "2*a + 2*b + 2*c = 2 is redundant"),
        (
            ["a + b + c = 1", "a = b", "b = c", "a = c"],
            "a = c is redundant: at the estimates it follows from a = b and",
        ),
        (["a + b + c = 1", "a >= 0.2", "a^2 >= 0.04"], "a^2 >= 0.04 is redundant"),
        (["a + b + c = 1", "a >= 0.2", "a >= 0.1"], "normal convergence"),
    ],
)
def test_a_redundant_constraint_is_named(constraints, named):
    start, counts = {"a": 0.3, "b": 0.3, "c": 0.4}, np.array([10.0, 30, 60])
    result = cml.fit(lambda p, n: n * np.log(p), start, counts, constraints=constraints, bounds=(0, 1))
    assert named in result.message and ("redundant" in named) == ("redundant" in str(result))


X = np.c_[np.ones(200), np.random.default_rng(1).normal(size=200)]
Y = X @ [3, 1] + np.random.default_rng(2).normal(size=200)


@pytest.mark.parametrize(
    ("negated", "start", "bounds"),
    [
        (lambda p, y: -stats.norm.logpdf(y, X @ p[:2], p[2]), [0, 0, 1], {2: (1e-6, None)}),
        (lambda p, y: -stats.norm.logpdf(y, *p).sum(), [0, 1], None),
        (lambda p, y: np.log1p(np.exp(X @ p)) - (y > 3) * (X @ p), [0, 0], None),
        (lambda p, y: -np.log(stats.norm.cdf(np.sign(y - 3) * (X @ p))), [0, 0], None),
    ],
)
def test_the_wrong_sign_is_found_at_once(negated, start, bounds):
    result = quietly(negated, start, Y, bounds=bounds)
    assert result.retcode == 3 and "drop the minus" in result.message and result.iterations <= 16


def test_a_large_positive_likelihood_gets_no_advice_on_its_sign():
    counts = np.random.default_rng(0).poisson(1e6, 50).astype(float)

    def kernel(p, y):
        return y * p[0] - np.exp(p[0])

    assert cml.fit(kernel, [0], counts).x == pytest.approx(np.log(counts.mean()))
    assert "minus" not in quietly(kernel, [0], counts, max_iters=3).message
