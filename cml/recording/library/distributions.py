"""The distributions of scipy.stats, as formulas for their log densities and distribution functions.

Each is written in its standard form, with location 0 and scale 1. It is NaN or infinite wherever SciPy's is.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from scipy.special import gammaln, log_expit, log_ndtr, ndtr

from cml.recording.library.algebra import cholesky, inverse
from cml.recording.library.elementwise import SERIES_WITHIN, apply, times_log, times_log1p, undefined_unless, where
from cml.recording.library.shapes import as_array, at_least
from cml.recording.recorder import Traced, lift, recorder_of

Formula = Callable[..., Any]
_LOG_PI, _LOG_2 = math.log(math.pi), math.log(2)
_SERIES_TERMS = 11
_UNDERFLOW = math.log(np.finfo(float).tiny)  # below which a probability loses its digits, and soon is 0
_CANCELLED = math.log(np.finfo(float).eps)  # the same for a probability computed as 1 less another
_SINGULAR = 1e6 * float(np.finfo(float).eps)  # the ratio of eigenvalues at which SciPy calls a covariance singular


def _all_positive(*shapes: Any) -> list[Any]:
    return [shape > 0 for shape in shapes]


class Distribution(NamedTuple):
    """The formulas of one distribution, as functions of x and the shape parameters.

    One tail is enough where the other follows from it without loss of accuracy.
    """

    logpdf: Formula
    logcdf: Formula | None = None
    logsf: Formula | None = None
    support: tuple[Any, Any] = (None, None)  # numbers, or formulas in the shapes
    valid: Formula = _all_positive  # the conditions on the shapes, without which SciPy gives NaN
    cdf: Formula | None = None  # of a symmetric distribution
    is_open: bool = False  # whether the density is 0 at the ends of the support, whatever its formula gives
    floors: Mapping[str, float] = {}  # by method, where SciPy takes the logarithm last: below this it reaches -inf


def _normal(x: Any) -> Any:
    return apply("lnnormalden", x)


def _symmetric(logpdf: Formula, logcdf: Formula, cdf: Formula | None = None) -> Distribution:
    """Make a distribution that is symmetric about 0, so that its upper tail mirrors the lower."""
    return Distribution(logpdf, logcdf, lambda x, *shapes: logcdf(-x, *shapes), cdf=cdf)


def _t(x: Any, df: Any) -> Any:
    return gammaln((df + 1) / 2) - gammaln(df / 2) - 0.5 * np.log(np.pi * df) - (df + 1) / 2 * np.log1p(x**2 / df)


def _gamma(x: Any, a: Any) -> Any:
    return times_log(a - 1, x) - x - gammaln(a)


def _log1p_over(c: Any, x: Any) -> Any:
    """Return log(1 + cx) / c, by its power series where cx is small and the quotient would lose digits."""
    z = c * x
    near = np.abs(z) < SERIES_WITHIN
    series = functools.reduce(lambda rest, order: 1 / order - z * rest, range(_SERIES_TERMS, 0, -1), 0.0)
    return x * where(near, series, np.log1p(z) / where(near, 1.0, z))


def _genextreme(x: Any, c: Any) -> Any:
    """Return the log density of the generalised extreme value distribution."""
    reduced = _log1p_over(-c, x)
    return (c - 1) * reduced - np.exp(-reduced)


def _log_binomial(n: Any, k: Any) -> Any:
    return gammaln(n + 1) - gammaln(k + 1) - gammaln(n - k + 1)


def _inverse_gaussian_cdf(x: Any, mu: Any) -> Any:
    return np.logaddexp(log_ndtr((x / mu - 1) / np.sqrt(x)), 2 / mu + log_ndtr(-(x / mu + 1) / np.sqrt(x)))


def _normal_mass(a: Any, b: Any) -> Any:
    """Return the logarithm of the normal probability between a and b, from the nearer tail for accuracy."""
    return np.log(where(a > 0, ndtr(-a) - ndtr(-b), ndtr(b) - ndtr(a)))


def _support_end(sign: float) -> Formula:
    """Return the formula for the lower (-1) or upper (1) end of the interval on which 1 - cx > 0."""
    return lambda c: where(sign * c > 0, np.divide(1.0, c), sign * np.inf)


def _fisk(x: Any, c: Any) -> Any:
    return np.log(c) + times_log(c - 1, x) + 2 * log_expit(-c * np.log(x))


def _is_count(n: Any) -> Any:
    return n == np.abs(np.floor(n))


def _is_probability(p: Any) -> Any:
    return (p >= 0) & (p <= 1)


POSITIVE, COUNTS, TRIALS = (0.0, None), (0.0, np.inf), (0.0, lambda n, *_: n)
CONTINUOUS = {
    "norm": _symmetric(_normal, log_ndtr, ndtr),
    "t": _symmetric(_t, lambda x, df: np.log(special.stdtr(df, x))),
    "logistic": _symmetric(lambda x: log_expit(x) + log_expit(-x), log_expit, special.expit),
    "cauchy": _symmetric(lambda x: -_LOG_PI - np.log1p(x**2), lambda x: np.log(np.arctan2(1.0, -x) / np.pi)),
    "laplace": _symmetric(
        lambda x: -np.abs(x) - _LOG_2, lambda x: where(x < 0, x - _LOG_2, np.log1p(-np.exp(-np.abs(x)) / 2))
    )._replace(floors=dict.fromkeys(("logpdf", "logcdf", "logsf"), _UNDERFLOW)),
    "gumbel_r": Distribution(lambda x: -x - np.exp(-x), lambda x: -np.exp(-x)),
    "gumbel_l": Distribution(lambda x: x - np.exp(x), logsf=lambda x: -np.exp(x)),
    "genextreme": Distribution(
        _genextreme,
        lambda x, c: -np.exp(-_log1p_over(-c, x)),
        None,
        (_support_end(-1), _support_end(1)),
        lambda c: [np.isfinite(c)],
        is_open=True,
    ),
    "genpareto": Distribution(
        lambda x, c: -(1 + c) * _log1p_over(c, x),
        None,
        lambda x, c: -_log1p_over(c, x),
        (0.0, lambda c: _support_end(1)(-c)),
        lambda c: [np.isfinite(c)],
    ),
    "skewnorm": Distribution(lambda x, a: _LOG_2 + _normal(x) + log_ndtr(a * x), valid=lambda a: [np.isfinite(a)]),
    "truncnorm": Distribution(
        lambda x, a, b: _normal(x) - _normal_mass(a, b),
        support=(lambda a, b: a, lambda a, b: b),
        valid=lambda a, b: [a < b],
    ),
    "halfnorm": Distribution(
        lambda x: _LOG_2 + _normal(x), None, lambda x: _LOG_2 + log_ndtr(-x), POSITIVE, floors={"logsf": _UNDERFLOW}
    ),
    "expon": Distribution(lambda x: -x, None, lambda x: -x, POSITIVE),
    "weibull_min": Distribution(
        lambda x, c: np.log(c) + times_log(c - 1, x) - x**c, None, lambda x, c: -(x**c), POSITIVE
    ),
    "lognorm": Distribution(
        lambda x, s: _normal(np.log(x) / s) - np.log(s) - np.log(x),
        lambda x, s: log_ndtr(np.log(x) / s),
        lambda x, s: log_ndtr(-np.log(x) / s),
        POSITIVE,
        is_open=True,
    ),
    "fisk": Distribution(
        _fisk,
        lambda x, c: log_expit(c * np.log(x)),
        lambda x, c: log_expit(-c * np.log(x)),
        POSITIVE,
        floors={"logpdf": _UNDERFLOW, "logcdf": _UNDERFLOW, "logsf": _CANCELLED},
    ),
    "gamma": Distribution(
        _gamma, lambda x, a: np.log(special.gammainc(a, x)), lambda x, a: np.log(special.gammaincc(a, x)), POSITIVE
    ),
    "chi2": Distribution(
        lambda x, df: _gamma(x / 2, df / 2) - _LOG_2,
        lambda x, df: np.log(special.gammainc(df / 2, x / 2)),
        lambda x, df: np.log(special.gammaincc(df / 2, x / 2)),
        POSITIVE,
    ),
    "invgamma": Distribution(lambda x, a: -(a + 1) * np.log(x) - 1 / x - gammaln(a), support=POSITIVE, is_open=True),
    "invgauss": Distribution(
        lambda x, mu: _normal((x / mu - 1) / np.sqrt(x)) - 1.5 * np.log(x),
        _inverse_gaussian_cdf,
        support=(0.0, np.inf),
        is_open=True,
    ),
    "lomax": Distribution(
        lambda x, c: np.log(c) - (c + 1) * np.log1p(x), None, lambda x, c: -c * np.log1p(x), POSITIVE
    ),
    "pareto": Distribution(
        lambda x, b: np.log(b) - (b + 1) * np.log(x),
        None,
        lambda x, b: -b * np.log(x),
        (1.0, None),
        floors=dict.fromkeys(("logpdf", "logsf"), _UNDERFLOW),
    ),
    "beta": Distribution(
        lambda x, a, b: special.xlogy(a - 1, x) + times_log1p(b - 1, -x) - special.betaln(a, b), support=(0.0, 1.0)
    ),
    "uniform": Distribution(lambda x: 0 * x, np.log, support=(0.0, 1.0)),
}
DISCRETE = {
    "bernoulli": Distribution(
        lambda k, p: times_log(k, p) + times_log1p(1 - k, -p), support=(0.0, 1.0), valid=lambda p: [_is_probability(p)]
    ),
    "binom": Distribution(
        lambda k, n, p: _log_binomial(n, k) + times_log(k, p) + times_log1p(n - k, -p),
        support=TRIALS,
        valid=lambda n, p: [_is_count(n), _is_probability(p)],
    ),
    "poisson": Distribution(
        lambda k, mu: times_log(k, mu) - mu - gammaln(k + 1),
        # The last term is 0 for a count, and passes on a NaN that SciPy 1.13 loses where mu is 0.
        lambda k, mu: np.log(special.gammaincc(k + 1, mu)) + np.minimum(k, 0.0),
        lambda k, mu: np.log(special.gammainc(k + 1, mu)),
        COUNTS,
        lambda mu: [mu >= 0],
    ),
    "nbinom": Distribution(
        lambda k, n, p: _log_binomial(n + k - 1, k) + n * np.log(p) + times_log1p(k, -p),
        support=COUNTS,
        valid=lambda n, p: [n > 0, (p > 0) & (p <= 1)],
    ),
    "geom": Distribution(
        lambda k, p: np.log(p) + times_log1p(k - 1, -p),
        logsf=lambda k, p: k * np.log1p(-p),
        support=(1.0, np.inf),
        valid=lambda p: [(p > 0) & (p <= 1)],
    ),
    "betabinom": Distribution(
        lambda k, n, a, b: _log_binomial(n, k) + special.betaln(k + a, n - k + b) - special.betaln(a, b),
        support=TRIALS,
        valid=lambda n, a, b: [_is_count(n), a > 0, b > 0],
    ),
}
METHODS = ("logpdf", "pdf", "logpmf", "pmf", "logcdf", "cdf", "logsf", "sf", "ppf")


def _formula(distribution: Distribution, kind: str) -> Formula:
    """Return the formula for the logarithm of a "pdf", "pmf", "cdf" or "sf". A missing tail follows from the other."""
    own, other = (
        (distribution.logcdf, distribution.logsf) if kind == "cdf" else (distribution.logsf, distribution.logcdf)
    )
    if kind in ("pdf", "pmf"):
        return distribution.logpdf
    if own is None and other is not None:
        return lambda *arguments: np.log(-np.expm1(other(*arguments)))
    if own is None:
        raise TypeError("only the density of this law is recorded")
    return own


def evaluate(distribution: Any, method: str, x: Any, *arguments: Any, **options: Any) -> Any:
    """Record ``getattr(distribution, method)(x, ...)`` for a univariate distribution, where some argument is traced."""
    name, shape_names = distribution.name, (distribution.shapes or "").replace(",", " ").split()
    given = dict(zip([*shape_names, "loc", "scale"], arguments, strict=False)) | options
    shapes = [lift(given.pop(shape)) for shape in shape_names]
    location, scale = lift(given.pop("loc", 0.0)), lift(given.pop("scale", 1.0))
    if given or name not in CONTINUOUS | DISCRETE or (method == "ppf" and name != "norm"):
        raise TypeError("the law, the method or an argument is not among those recorded")
    distribution, kind, z = CONTINUOUS.get(name) or DISCRETE[name], method.removeprefix("log"), lift(x)
    # In a density, the logarithm of the scale is NaN by itself.
    faults = [undefined_unless(holds) for holds in distribution.valid(*shapes) + ([] if kind == "pdf" else [scale > 0])]
    faults = [fault for fault in faults if type(fault) is not float]
    if method == "ppf":
        return sum(faults, location + scale * special.ndtri(x))
    z = z if type(location) is float and not location else z - location
    z = z if type(scale) is float and scale == 1 else z / scale
    if distribution.cdf and method in ("cdf", "sf"):
        return sum(faults, distribution.cdf(z if method == "cdf" else -z))
    logarithm = _within_support(distribution, kind, z, shapes, name in DISCRETE)
    if method in distribution.floors:
        logarithm = _replaced(logarithm < distribution.floors[method], -np.inf, logarithm)
    if kind == "pdf" and (type(scale) is not float or scale != 1):
        logarithm = logarithm - np.log(scale)
    return sum(faults, logarithm if kind != method else np.exp(logarithm))


def _replaced(condition: Any, value: float, result: Any) -> Any:
    """Put ``value`` in the result where the condition holds. Data that never meet it cost the replay nothing."""
    return where(condition, value, result) if isinstance(condition, Traced) or np.any(condition) else result


def _within_support(distribution: Distribution, kind: str, z: Any, shapes: list[Any], is_discrete: bool) -> Any:
    """Evaluate the formula of this kind, with the logarithm of 0 or 1 in its place outside the support."""
    is_tail = kind in ("cdf", "sf")
    result = _formula(distribution, kind)(np.floor(z) if is_discrete and is_tail else z, *shapes)
    if kind == "pmf":
        result = _replaced(z > np.floor(z), -np.inf, result)
    below = np.less_equal if distribution.is_open or (is_tail and not is_discrete) else np.less
    above = np.greater_equal if distribution.is_open or is_tail else np.greater
    for end, beyond, certain in zip(distribution.support, (below, above), ("sf", "cdf"), strict=True):
        if end is not None:
            outside = beyond(z, end(*shapes) if callable(end) else end)
            result = _replaced(outside, 0.0 if kind == certain else -np.inf, result)
    return result


def _whitened(x: Any, centre: Any, matrix: Any) -> tuple[Any, Any]:
    """Return the errors transformed to unit covariance, and the log determinant of the matrix's Cholesky factor."""
    points, matrix = at_least(1, x), as_array(matrix)
    size = np.size(centre) if centre is not None else len(at_least(1, matrix))
    errors = points[..., None] if size == 1 and points.ndim == 1 else points
    errors = errors if centre is None else errors - as_array(centre)
    matrix = matrix if matrix.ndim == 2 else matrix * np.eye(size)
    root = cholesky(matrix) if recorder_of(matrix) else np.linalg.cholesky(matrix)
    whitening = inverse(root) if recorder_of(root) else np.linalg.inv(root)
    # The traces of the matrix and of its inverse bound the ratio of its eigenvalues. This is guarded like a branch.
    if size > 1 and (root**2).sum() * (whitening**2).sum() >= 1 / _SINGULAR:
        raise np.linalg.LinAlgError("the covariance is nearly singular")
    return errors @ whitening.T, np.log(np.diagonal(root)).sum()


def _multivariate_normal(x: Any, mean: Any = None, cov: Any = 1.0, allow_singular: bool = False) -> Any:
    errors, log_scale = _whitened(x, mean, cov)
    return _normal(errors).sum(-1) - log_scale


def _multivariate_t(x: Any, loc: Any = None, shape: Any = 1.0, df: Any = 1.0, allow_singular: bool = False) -> Any:
    errors, log_scale = _whitened(x, loc, shape)
    size = errors.shape[-1]
    constant = gammaln((df + size) / 2) - gammaln(df / 2) - size / 2 * np.log(np.pi * df) - log_scale
    return constant - (df + size) / 2 * np.log1p((errors**2).sum(-1) / df)


MULTIVARIATE: dict[str, Formula] = {"multivariate_normal": _multivariate_normal, "multivariate_t": _multivariate_t}


def evaluate_multivariate(name: str, method: str, *arguments: Any, **options: Any) -> Any:
    """Record the density, or its logarithm, of the multivariate distribution of this name."""
    if not method.endswith("pdf"):
        raise TypeError("only the density of this law is recorded")
    logarithm = MULTIVARIATE[name](*arguments, **options)
    return np.squeeze(logarithm if method == "logpdf" else np.exp(logarithm))
