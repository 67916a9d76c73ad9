"""Each recorded form of NumPy and SciPy gives the real function's values, and the derivatives of its differences."""

import itertools
import math
from unittest import mock

import mpmath
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from scipy import special, stats
from scipy.signal import lfilter
from statsmodels.tools.numdiff import approx_fprime, approx_hess3

import cml
from benchmarks.likelihoods.arrays import arma_by_filter
from cml.problem.differences.stencil import Region
from cml.problem.recorded.by_rows import record_rows
from cml.problem.recorded.on_tape import record_tape
from cml.problem.recorded.trust import values_of
from cml.recording.library import distributions, elementwise
from cml.recording.subject import Subject

N = 4200
RANDOM = np.random.default_rng(0)
X, U, CODES = RANDOM.normal(size=(N, 3)), RANDOM.uniform(0.1, 0.9, N), RANDOM.integers(3, size=N)
Y, CUBE, GROUPS = X[:, 0].copy(), RANDOM.normal(size=(N, 2, 3)), RANDOM.integers(50, size=N)
FRAME = pd.DataFrame(X, columns=list("abc")).assign(k=CODES, g=GROUPS)
POINT = np.array([0.7, 0.4, 1.3, 0.2, 0.9, 0.6])


def replay_of(function, kind, at):
    subject = Subject(function, [()], compiled=True)
    with np.errstate(all="ignore"):
        if kind == "rows":
            with mock.patch("cml.problem.recorded.by_rows._NEGLIGIBLE", np.inf):
                return record_rows(subject, at, N, None, cml.Settings(), None)
        return record_tape(subject, at, None)


def derivatives_of(replay, x):
    with np.errstate(all="ignore"):
        return replay.sums(x, Region(np.full(len(x), -np.inf), np.full(len(x), np.inf)), None, True, True, True)


def check(function, kind, x=POINT):
    """Recorded at one point, and compared at another."""
    replay, truth = replay_of(function, kind, x * 1.01), np.ravel(function(x.copy()))
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(values_of(replay, x), truth, rtol=1e-10, atol=1e-11)
    sums = derivatives_of(replay, x)
    scores = approx_fprime(x, lambda p: np.ravel(function(p)), 1e-6, centered=True).reshape(-1, len(x))
    hessian = approx_hess3(x, lambda p: np.sum(np.asarray(function(p))))
    np.testing.assert_allclose(sums.gradient, scores.sum(0), atol=1e-6 * (np.abs(scores).sum() + 1e-2))
    np.testing.assert_allclose(sums.hessian, hessian, atol=2e-4 * np.abs(hessian).max() + 1e-6 * np.abs(truth).sum())
    if len(truth) > 1:
        np.testing.assert_allclose(sums.outer, scores.T @ scores, atol=1e-6 * (scores**2).sum())


def assigned(p, style):
    index, out = X @ p[:3], np.zeros(N)
    if style == "masks":
        out[Y > 0] = np.exp(index[Y > 0]) * p[3]
        out[Y <= 0] -= (X[Y <= 0] @ p[3:]) ** 2
    elif style == "copy":
        out = Y.copy()
        out[1:] += np.sin(index[:-1])
        out[0] = index[0] * p[4]
    elif style == "columns":
        both = np.empty((N, 2))
        both[:, 0], both[:, 1] = index, p[3]
        both[:, 1] *= U
        out = np.log(np.exp(both).sum(axis=1))
    elif style == "view":
        both = np.ones((N, 2))
        column = both[:, 1]
        column[:] = index
        out = both[:, 0] * both[:, 1] ** 2
    elif style == "in place":
        out += index
        out **= 2
        np.tanh(out, out=out)
    elif style == "floor":
        out = index**2 * p[3]
        out[out > 1e3] = 1e3
    elif style == "nested":
        matrix = np.zeros((2, 2))
        matrix[0][1], matrix[1, 1] = p[3], p[4]
        out = (X[:, :2] @ matrix @ p[:2]) ** 2
    return out


def covariance(p):
    return np.array([[1 + p[0], p[3], 0.1], [p[3], p[2], p[1] / 2], [0.1, p[1] / 2, 1 + p[4] ** 2]])


def skew(p):
    return np.array([[0, p[0], 1], [p[1], p[3], p[2]], [p[4], 2, p[5]]])


def quadratic(matrix):
    return (X @ matrix * X).sum(axis=1)


BY_ROWS = {
    **{
        style: lambda p, style=style: assigned(p, style)
        for style in ("masks", "copy", "columns", "view", "in place", "floor", "nested")
    },
    "dot method": lambda p: np.exp(X.dot(p[:3]) / p[3]),
    "transposed": lambda p: np.cos(p[:3] @ X.T + np.dot(X, p[3:] / p[0])),
    "columns as matrices": lambda p: (Y[:, None] - X @ p[:3].reshape(3, 1)) ** 2 / p[3],
    "spelt out": lambda p: np.exp(Y - p[0] - p[1] * U + X[:, 1] * p[2] / 3 - (X * p[3:]).sum(1) / 9),
    "lags": lambda p: ((e := Y - X @ p[:3])[1:] - p[3] * e[:-1]) ** 2,
    "joined lags": lambda p: np.r_[p[4] ** 2, np.diff(np.tanh(X @ p[:3]))] * np.roll(p[5] * U, 2),
    "looked up": lambda p: np.exp(p[:3][CODES] * Y) + special.ndtr(np.r_[-np.inf, p[3:5]][CODES] - p[5] * U),
    "chosen column": lambda p: special.log_softmax(X[:, :2] @ p.reshape(2, 3), axis=1)[np.arange(N), CODES],
    "chosen in a cube": lambda p: np.exp(CUBE * p[:3])[np.arange(N), :, CODES].mean(axis=1),
    "chosen by mask": lambda p: np.exp(CUBE @ p[:3])[np.c_[Y > 0, Y <= 0]],
    "taken": lambda p: np.take_along_axis(np.sin(X * p[:3]), CODES[:, None], 1),
    "einsum": lambda p: np.einsum("nij,j,ni->n", CUBE, p[:3], np.outer(U, p[3:5])) ** 2,
    "stacked": lambda p: special.logsumexp(np.vstack([X @ p[:3], Y * p[3], np.zeros(N)]), axis=0, b=p[3:, None]),
    "array of rows": lambda p: np.array([X @ p[:3], Y * p[3]]).T.prod(axis=1),
    "balanced panel": lambda p: np.log(np.exp(X @ p[:3]).reshape(-1, 3).mean(axis=1)),
    "totals": lambda p: -N * np.log(p[3]) - (e := Y - X @ p[:3]) @ e / p[3] + np.sum(np.exp(U[Y > 1] * p[4])),
    "total under a mask": lambda p: (z := np.exp(X @ p[:3]))[z < 1e9].sum(),
    "frame": lambda p: (FRAME.a - FRAME[["b", "c"]] @ p[:2] - FRAME[["b", "k"]].values.dot(p[2:4])).values ** 2,
    "series": lambda p: np.log(np.exp(p[0] * FRAME.b).shift(1, fill_value=1.0) + FRAME["k"] * p[1]).to_numpy(),
    "where": lambda p: np.where(Y > 0, np.log(Y * p[0]), np.select([U < 0.5, U < 0.7], [p[1] ** 3, p[2] * U], Y)),
    "clipped": lambda p: np.clip(X @ p[:3], -99, 99) * np.maximum(p[3], -U) * np.abs(p[4] + U) * max(p[0], p[1]),
    "powers": lambda p: U ** p[0] + p[1] ** Y + (U * p[2]) ** p[3] + (U * p[0]) ** 0.5 + np.hypot(p[4], Y) + 2 ** p[5],
    "zero dose": lambda p: 1 / (1 + (CODES / p[0]) ** p[2]),
    "math": lambda p: (
        Y * math.log(p[0]) * math.lgamma(p[1]) * math.erf(p[2]) * math.atan2(p[3], p[4]) * math.log(p[5], 2)
    ),
    "guard": lambda p: -np.inf if p[0] <= 0 or np.any(U * p[1] < 0) or not (p[2] > U).all() else np.log(U * p[1]),
    "inv": lambda p: quadratic(np.linalg.inv(skew(p))) * np.linalg.det(skew(p)),
    "solve": lambda p: (np.linalg.solve(skew(p), X.T) ** 2).sum(0) + np.prod(np.linalg.slogdet(skew(p))),
    "cholesky": lambda p: quadratic(np.linalg.cholesky(covariance(p)) @ scipy.linalg.cholesky(covariance(p) * 2)),
    "triangular": lambda p: X @ scipy.linalg.solve_triangular(covariance(p), p[:3], lower=True),
    "cho_solve": lambda p: X @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(covariance(p)), p[3:]),
    "lyapunov": lambda p: Y * scipy.linalg.solve_discrete_lyapunov(p[:4].reshape(2, 2) / 3, np.diag(p[4:])).trace(),
    "blocks": lambda p: quadratic(
        np.block([[np.kron(p[:2, None], p[None, 2:4]), p[4:, None]], [p[:3]]])
        + scipy.linalg.block_diag(p[0], np.outer(p[:2], p[4:])) @ scipy.linalg.toeplitz(p[:3])
    ),
    "small pieces": lambda p: (
        X
        @ (
            np.insert(p[:2], 1, 5) * np.delete(p, [0, 1, 2]) * np.cumprod(np.split(p, 2)[0]) * np.tile(p[0], 3)
            + np.repeat(p[1], 3)
            + np.full(3, p.std())
        )
    ),
    "matrix by row": lambda p: np.linalg.slogdet(CUBE * p[:3] @ CUBE.transpose(0, 2, 1) + np.eye(2))[1],
    "multivariate": lambda p: (
        stats.multivariate_normal.logpdf(X, p[:3], covariance(p)) + stats.multivariate_normal(cov=p[0]).pdf(Y)
    ),
    "multivariate t": lambda p: (
        stats.multivariate_t.logpdf(X, p[:3], covariance(p), df=3 + p[4]) + stats.multivariate_t(p[1], df=4).pdf(Y)
    ),
    "frozen": lambda p: (
        stats.norm(p[0], scale=p[1]).logsf(Y) + stats.gamma(2).logcdf(U * p[2]) + stats.norm.ppf(U * p[4])
    ),
}


def recursion(p):
    level, terms, path = p[0], [], np.zeros(30)
    for t, y in enumerate(Y[:30]):
        level = p[1] * level + math.tanh(y - level) ** 2 / (1 + p[2]) - min(p[3], 5, abs(y) + 1)
        path[t] = level if y > 0 else -level
        terms.append(np.exp(path[t - 1]) * level)
    return np.log(np.square(terms) + 1) + path


def small_arrays(p):
    state, spread, total = np.zeros(3), np.eye(3), 0
    for row in X[:12]:
        spread = skew(p) @ spread @ skew(p).T / 9 + covariance(p)
        state += np.linalg.solve(spread, row - state) * p[5]
        total += (
            state @ np.linalg.inv(skew(p) + np.diag(state)) @ row
            + np.linalg.cholesky(spread).max()
            + row[:2] @ spread[:2] @ state
        )
    return total


def added_at(p):
    sums = np.zeros(50)
    np.add.at(sums, GROUPS, np.sin(X @ p[:3]))
    return sums**2 + np.add.reduceat(U * p[3], np.arange(50) * 7)


BY_TAPE = {
    "recursion": recursion,
    "small arrays": small_arrays,
    "add.at": added_at,
    "bincount": lambda p: np.log(np.bincount(GROUPS, weights=np.exp(X @ p[:3]))),
    "groupby": lambda p: (z := FRAME.a * p[0] + p[1] ** 2).groupby(FRAME.g).transform("mean") * z,
    "cumsum": lambda p: np.log(np.cumsum(np.exp(X @ p[:3])[::-1])),
    "concentrated": lambda p: np.log(np.var(Y - X @ p[:3])) + np.linalg.det(np.cov(np.sin(X * p[3:]).T)),
    "lfilter": lambda p: lfilter(p[:2], [p[2], -p[3], 0.1], Y * p[4]) ** 2,
    "lfilter with a state": lambda p: np.concatenate(lfilter([1], np.r_[1, -p[:2] / 2], U * p[2], zi=p[3:5])) ** 2,
    "convolve": lambda p: np.concatenate(
        [np.convolve(p[:3], Y[:40] * p[3], mode) for mode in ("full", "same", "valid")]
    ),
    "mask of parameters": lambda p: Y[:9][Y[:9] < 50 * p[0]] * p[1] ** 2,
    "reductions": lambda p: np.max(X * p[:3]) * np.average(p, weights=p**2) * np.linalg.norm(p) * np.polyval(p, 0.3),
}


@pytest.mark.parametrize("kind", ["rows", "tape"])
@pytest.mark.parametrize("name", BY_ROWS)
def test_elementwise_forms(name, kind):
    with np.errstate(invalid="ignore"):
        check(BY_ROWS[name], kind)


@pytest.mark.parametrize("name", BY_TAPE)
def test_forms_in_which_rows_meet(name):
    check(BY_TAPE[name], "tape")


DISTRIBUTIONS = {
    "norm": 0, "logistic": 0, "cauchy": 0, "laplace": 0, "gumbel_r": 0, "gumbel_l": 0, "halfnorm": 0, "expon": 0,
    "uniform": 0, "t": 1, "genextreme": 1, "genpareto": 1, "skewnorm": 1, "weibull_min": 1, "lognorm": 1, "fisk": 1,
    "gamma": 1, "chi2": 1, "invgamma": 1, "invgauss": 1, "lomax": 1, "pareto": 1, "beta": 2, "truncnorm": 2,
}  # fmt: skip


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_continuous_distributions(name):
    distribution, x = getattr(stats, name), 0.3 + U[:200] / 2 + 2 * (name == "pareto")
    density_only = name in ("skewnorm", "invgamma", "beta", "truncnorm")
    for method in ("logpdf", "pdf", *(() if density_only else ("logcdf", "cdf", "logsf", "sf"))):

        def function(p, method=method):
            shapes = [2.5] if name in ("t", "gamma", "chi2") and "pdf" not in method else [p[0] - 0.68, p[4]]
            return getattr(distribution, method)(x, *shapes[: DISTRIBUTIONS[name]], p[3], scale=p[2])

        check(function, "tape", POINT + [0.3 * (name not in ("genextreme", "genpareto", "truncnorm")), 0, 0, 0, 0, 0])


@pytest.mark.parametrize(
    "function",
    [
        lambda p: (
            stats.poisson.logpmf(CODES, U * p[0]) + stats.poisson.cdf(CODES, p[1]) + stats.poisson.logsf(CODES, p[2])
        ),
        lambda p: stats.binom.pmf(CODES, 2, U * p[0]) + stats.bernoulli.logpmf(CODES > 0, p[1]),
        lambda p: stats.nbinom.logpmf(CODES, p[2], U * p[0]) + stats.betabinom.logpmf(CODES, 4, p[0], p[1]),
        lambda p: stats.geom.logpmf(CODES + 1, U * p[0]) + stats.geom.cdf(CODES + 1, p[1]),
    ],
)
def test_discrete_distributions(function):
    check(function, "rows")


def test_a_distribution_is_undefined_where_scipy_has_it_so():
    replay = replay_of(
        lambda p: stats.bernoulli.logpmf(np.ones(N), p[0]) + stats.expon.logpdf(U, p[1]), "rows", np.array([0.5, 0])
    )
    with np.errstate(all="ignore"):
        assert [replay.evaluate(np.array(x)).cost < np.inf for x in ([0.5, 0], [1.5, 0], [0.5, 0.5])] == [
            True,
            False,
            False,
        ]


POINTS = [-np.inf, -800, -2, -1, -0.5, 0, 0.5, 1, 3, 40, 800, np.inf, np.nan]
SHAPES = [-1.5, 0, 0.5, 1, 2, np.nan]


def assert_undefined_alike(function, axes, kind, traced, exactly=True):
    """On the grid of the axes, of which the ``traced`` ones depend on a parameter and the others are data."""
    grid = np.array(list(itertools.product(*axes)))
    grid = np.tile(grid, (1 + 130 // len(grid), 1)).T.copy()

    def shifted(p):
        return function(*(column + p[0] if at in traced else column for at, column in enumerate(grid)))

    with np.errstate(all="ignore"):
        found, truth = values_of(replay_of(shifted, kind, np.array([0.01])), np.zeros(1)), function(*grid)
    assert not np.isfinite(found[~np.isfinite(truth)]).any()
    if exactly:  # NaN, -inf and inf are told apart, and in the bulk the numbers agree too
        chosen = np.isfinite(grid).all(axis=0) & (~np.isfinite(truth) | (np.abs(grid[0]) < 40))
        np.testing.assert_allclose(found[chosen], truth[chosen], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("name", distributions.CONTINUOUS | distributions.DISCRETE)
def test_each_distribution_is_nan_or_infinite_where_scipy_is(name):
    count, discrete = getattr(stats, name).numargs, name in distributions.DISCRETE
    distribution = (distributions.CONTINUOUS | distributions.DISCRETE)[name]
    axes = [POINTS, *[SHAPES] * count, [0, 0.5] if discrete else [-1, 0, 1.1 if name == "genextreme" else 1]]
    tails = ("logcdf", "logsf", "cdf") if distribution.logcdf or distribution.logsf else ()
    for method in ("logpmf" if discrete else "logpdf", *tails, *["ppf"] * (name == "norm")):

        def function(x, *rest, method=method):
            return getattr(getattr(stats, name), method)(x, *rest[:-1], **{"loc" if discrete else "scale": rest[-1]})

        shapes = () if method in tails and name in ("t", "gamma", "chi2") else range(1, count + 1)
        assert_undefined_alike(function, axes, "tape", [*shapes] if name == "poisson" else [*shapes, count + 1])
        assert_undefined_alike(function, axes, "rows", [count] if discrete else [0])


@pytest.mark.parametrize(
    "ufunc",
    [one for one in elementwise.UFUNCS if one is getattr(special, one.__name__, None)],
    ids=lambda f: f.__name__,
)
def test_each_special_function_is_nan_or_infinite_where_scipy_is(ufunc):
    has_other_poles = ufunc.__name__ in ("beta", "betaln", "boxcox", "boxcox1p")  # there the replay has NaN
    for kind in ("rows", "tape"):
        assert_undefined_alike(ufunc, [POINTS] * ufunc.nin, kind, [ufunc.nin - 1], exactly=not has_other_poles)


@pytest.mark.parametrize("kind", ["rows", "tape"])
def test_the_logarithm_of_a_negative_beta_function_or_of_an_empty_sum(kind):
    assert_undefined_alike(lambda a, b: np.log(special.beta(a, b)), [[-1.3, -0.4, 0.6, 2]] * 2, kind, [0, 1])
    both = [[-np.inf, 0, np.inf]] * 2
    replay = replay_of(
        lambda p: special.logsumexp(np.resize(list(itertools.product(*both)), (135, 2)) + p[0], 1), kind, np.ones(1)
    )
    with np.errstate(all="ignore"):
        np.testing.assert_array_equal(values_of(replay, np.zeros(1))[:3], [-np.inf, 0, np.inf])


@pytest.mark.parametrize("kind", ["rows", "tape"])
def test_a_covariance_that_scipy_calls_singular_is_not_replayed(kind):
    def loglik(p):
        return stats.multivariate_normal.logpdf(X[:, :2], cov=[[1, p[0]], [p[0], 1]])

    replay = replay_of(loglik, kind, np.array([0.5]))
    with pytest.raises(np.linalg.LinAlgError):
        loglik([1 - 1e-11])
    with np.errstate(all="ignore"):
        assert [np.isfinite(values_of(replay, np.array([r]))).all() for r in (1 - 1e-8, 1 - 1e-11)] == [True, False]


def log_ndtr(x):
    return mpmath.log(mpmath.ncdf(x)) if x < 0 else mpmath.log1p(-mpmath.ncdf(-x))


TAILS = [
    (special.log_ndtr, log_ndtr, [-1e6, -300, -20.01, -19.9, -3, 0, 8, 30]),
    (special.ndtr, lambda x: mpmath.ncdf(x) if x < 0 else -mpmath.ncdf(-x), [-35, -8, 1, 30]),
    (special.ndtri, lambda x: mpmath.sqrt(2) * mpmath.erfinv(2 * x - 1), [1e-30, 0.3, 1 - 1e-12]),
    (special.erf, lambda x: -mpmath.erfc(x), [-4, 0.1, 25]),
    (special.erfc, mpmath.erfc, [-4, 25]),
    (special.erfcx, lambda x: mpmath.erfc(x) * mpmath.exp(x * x), [-20, 0.5, 14, 300]),
    (special.erfinv, mpmath.erfinv, [1e-9, 1 - 1e-12]),
    (special.expit, lambda x: 1 / (1 + mpmath.exp(-x)), [-600, 0.1, 60]),
    (special.log_expit, lambda x: -mpmath.log1p(mpmath.exp(-x)), [-60, 0, 600]),
    (special.logit, lambda x: mpmath.log(x / (1 - x)), [1e-30, 1 - 1e-12]),
    (special.gammaln, mpmath.loggamma, [1e-30, 0.5, 1e12]),
    (special.gamma, mpmath.gamma, [1e-9, 150]),
    (special.digamma, mpmath.digamma, [1e-9, 1e9]),
    (np.tanh, mpmath.tanh, [-40, 1e-3, 40]),
    (np.expm1, mpmath.expm1, [-60, 1e-20, 600]),
    (np.log1p, mpmath.log1p, [-1 + 1e-12, 1e-20, 1e100]),
    (np.arcsinh, mpmath.asinh, [-1e9, 1e-9]),
    (np.arccosh, mpmath.acosh, [1.001, 1e9]),
    (np.arctanh, mpmath.atanh, [-0.9999, 1e-9]),
    (
        lambda x: np.arcsin(x) * np.arccos(x / 2) + np.arctan(x),
        lambda x: mpmath.asin(x) * mpmath.acos(x / 2) + mpmath.atan(x),
        [0.999],
    ),
    (
        lambda x: np.tan(x) * np.sinh(x) + np.cosh(x) * np.log10(x),
        lambda x: mpmath.tan(x) * mpmath.sinh(x) + mpmath.cosh(x) * mpmath.log10(x),
        [1.57, 90],
    ),
    (lambda x: np.logaddexp(x, 0), lambda x: mpmath.log1p(mpmath.exp(x)), [-600, 0, 60]),
    (
        lambda x: special.logsumexp(np.stack([x, 2 * x]), axis=0),
        lambda x: mpmath.log(mpmath.exp(x) + mpmath.exp(2 * x)),
        [-3, 5],
    ),
    (
        lambda x: special.xlogy(3, x) + special.xlog1py(2, x),
        lambda x: 3 * mpmath.log(x) + 2 * mpmath.log1p(x),
        [1e-30, 1e30],
    ),
    (lambda x: special.boxcox(7, x), lambda x: mpmath.expm1(x * mpmath.log(7)) / x, [-30, 1e-12, 0.0102, 0.0104, 30]),
    (lambda x: special.betaln(x, 2.5), lambda x: mpmath.log(mpmath.beta(x, 2.5)), [1e-9, 1e4]),
    (lambda x: special.gammainc(2.5, x), lambda x: -mpmath.gammainc(2.5, x, regularized=True), [1e-9, 200]),
    (lambda x: special.gammaincc(2.5, x), lambda x: mpmath.gammainc(2.5, x, regularized=True), [1e-9, 200]),
    (
        lambda x: special.stdtr(5, x),
        lambda x: mpmath.betainc(2.5, 0.5, 0, 5 / (5 + x * x), regularized=True) / 2,
        [-1e6, -1],
    ),
    (lambda x: special.owens_t(x, 1), lambda x: mpmath.ncdf(x) * mpmath.ncdf(-x) / 2, [0.5, 20]),
    (lambda x: special.owens_t(0, x), lambda x: mpmath.atan(x) / (2 * mpmath.pi), [-1e6, 0.5]),
]


@pytest.mark.parametrize("kind", ["rows", "tape"])
@pytest.mark.parametrize(("function", "exact", "points"), TAILS)
def test_derivatives_in_the_tails(function, exact, points, kind):
    ones = np.ones(200)
    replay = replay_of(lambda p: function(p[0] * ones), kind, np.array(points[-1:], float))
    for x in points:
        sums = derivatives_of(replay, np.array([x], float))
        with mpmath.workdps(150):
            expected = [float(mpmath.diff(exact, mpmath.mpf(x), order, h=mpmath.mpf(10) ** -50)) for order in (1, 2)]
        assert sums.total / 200 == pytest.approx(function(np.float64(x)), rel=1e-10, abs=0)
        assert [sums.gradient[0] / 200, sums.hessian[0, 0] / 200] == pytest.approx(expected, rel=1e-9, abs=0), x


UNARY = [
    np.sin,
    np.tanh,
    np.arctan,
    np.negative,
    special.expit,
    special.log_ndtr,
    lambda a: np.log1p(a**2),
    lambda a: np.sqrt(1 + a * a),
]
BINARY = [
    np.add,
    np.subtract,
    np.multiply,
    np.logaddexp,
    lambda a, b: a / (2 + np.cos(b)),
    lambda a, b: np.where(U < 0.5, a, b),
]


@pytest.mark.parametrize("kind", ["rows", "tape"])
@pytest.mark.parametrize("seed", range(20))
def test_random_programs(seed, kind):
    plan = np.random.default_rng(seed).integers(1000, size=(16, 4)).tolist()

    def program(p):
        pool = [*p, Y, U, 0.5, X @ p[:3], X @ np.sin(p[3:]), p[:3][CODES]]
        for choice, which, first, second in plan:
            a, b = pool[-1 - first % 4], pool[second % len(pool)]
            pool.append(BINARY[which % len(BINARY)](a, b) if choice % 3 else UNARY[which % len(UNARY)](a))
        rows = np.tanh(pool[-1] + pool[-2] * pool[-3]) + Y * p[0]
        return rows if kind == "rows" else np.bincount(GROUPS, rows) ** 2 / 100

    check(program, kind)


@pytest.mark.parametrize("kind", ["rows", "tape"])
def test_a_number_appended_to_a_vector(kind):
    check(lambda p: np.exp(np.append(p[:2], -p.sum())[CODES] * Y), kind)


def test_a_long_filter_into_a_scipy_distribution_is_worth_a_tape():
    loglik, start, data, bounds = arma_by_filter(6)
    assert cml.fit(loglik, start, data, bounds=bounds).jit == "tape"
