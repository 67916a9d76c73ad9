"""The operators and functions of expressions: how each is computed and differentiated."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cml.expressions.special import hurwitz, log_normal_density, mills, mills_gap

# (result, arguments, derivatives of the arguments) -> derivative of the result, all as graph terms.
Chain = Callable[[Any, list[Any], list[Any]], Any]
_ROOT_2, _ROOT_PI = math.sqrt(2), math.sqrt(math.pi)


class Operation(NamedTuple):
    function: Callable[..., Any]
    arity: int
    chain: Chain
    elementwise: bool = True


def _smooth(function: Callable[..., Any], *partials: Callable[..., Any], steep: bool = False) -> Operation:
    """An operation from its partial derivatives, each a function of the result and the arguments.

    A ``steep`` one has an infinite slope at 0, which must count for nothing where the argument does not
    move: the row of dose 0 in (dose/c)^b.
    """

    def chain(result: Any, arguments: list[Any], changes: list[Any]) -> Any:
        return sum(
            change.apply("guarded", partial(result, *arguments)) if steep else partial(result, *arguments) * change
            for partial, change in zip(partials, changes, strict=True)
            if change.number != 0
        )

    return Operation(function, len(partials), chain)


def _stepwise(function: Callable[..., Any], arity: int) -> Operation:
    return Operation(function, arity, lambda result, arguments, changes: 0.0)


def _logical(function: Callable[..., Any], arity: int = 2) -> Operation:
    """A test that gives 1 or 0. An undefined argument stays undefined, so that it is never hidden."""

    def test(*arguments: Any) -> Any:
        undefined = np.isnan(arguments[0]) | np.isnan(arguments[-1])
        return np.where(undefined, np.nan, function(*arguments))

    return _stepwise(test, arity)


def either(one: Any, other: Any) -> Any:
    """Kleene's logic, as in SQL and R: true or undefined is true."""
    return np.where((np.abs(one) > 0) | (np.abs(other) > 0), 1.0, np.abs(one) + np.abs(other))


def both(one: Any, other: Any) -> Any:
    """And false and undefined is false."""
    return np.where((one == 0) | (other == 0), 0.0, np.abs(np.sign(one) * np.sign(other)))


def _cond(test: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(test != 0, yes, no)
    return np.where(np.isnan(test), np.nan, chosen) if np.isnan(np.add.reduce(test, None)) else chosen


def _pick(comparison: str) -> Chain:
    return lambda result, arguments, changes: arguments[0].apply(comparison, arguments[1]).apply("cond", *changes)


def _cumulate(flow: Any, spill: Any, ones: Any) -> Any:
    """G7's stock: s[t] = (1 - spill) s[t - 1] + flow[t], from 0."""
    kept = (1 - spill) * ones
    if (kept == kept[0]).all():
        from scipy.signal import lfilter

        return lfilter([1.0], [1.0, -kept[0]], flow * ones)
    pairs = zip(kept.tolist(), (flow * ones).tolist(), strict=True)
    return np.array(list(itertools.accumulate(pairs, lambda stock, pair: pair[0] * stock + pair[1], initial=0.0))[1:])


def _total_in_last(values: Any, ones: Any) -> Any:
    return np.append(np.zeros(len(ones) - 1), (values * ones).sum())


def _gamma_density(shape: Any, x: Any) -> Any:
    return ((shape - 1).apply("guarded", x.apply("ln")) - x - shape.apply("lngamma")).apply("exp")


def _t_density(degrees: Any, x: Any) -> Any:
    constant = ((degrees + 1) / 2).apply("lngamma") - (degrees / 2).apply("lngamma")
    return (constant - (degrees + 1) / 2 * (x**2 / degrees).apply("ln1p")).apply("exp") / (math.pi * degrees) ** 0.5


def _unknown(*_: Any) -> float:
    return math.nan


OPERATIONS: dict[str, Operation] = {
    "+": Operation(np.add, 2, lambda r, a, d: d[0] + d[1]),
    "-": Operation(np.subtract, 2, lambda r, a, d: d[0] - d[1]),
    "*": _smooth(np.multiply, lambda r, a, b: b, lambda r, a, b: a),
    "/": Operation(np.divide, 2, lambda r, a, d: (d[0] - r * d[1]) / a[1]),
    "^": _smooth(
        np.power, lambda r, a, b: b * a ** (b - 1), lambda r, a, b: r.apply("guarded", a.apply("ln")), steep=True
    ),
    "guarded": Operation(
        lambda a, b: np.where(a == 0, 0.0, a * b),
        2,
        lambda r, a, d: d[0].apply("guarded", a[1]) + a[0].apply("guarded", d[1]),
    ),
    "negate": Operation(np.negative, 1, lambda r, a, d: -d[0]),
    "<": _logical(np.less),
    "<=": _logical(np.less_equal),
    ">": _logical(np.greater),
    ">=": _logical(np.greater_equal),
    "==": _logical(np.equal),
    "!=": _logical(np.not_equal),
    "&": _stepwise(both, 2),
    "|": _stepwise(either, 2),
    "isnan": _stepwise(lambda a: 1.0 * np.isnan(a), 1),
    "missing": _stepwise(lambda a: 1.0 * np.isnan(a), 1),  # the same until a model's columns are known
    "float": _stepwise(lambda a: np.asarray(a, dtype=np.float32).astype(float), 1),
    "nan_unless_finite": _stepwise(lambda a: 0.0 * a, 1),
    "!": _logical(np.logical_not, 1),
    "cond": Operation(_cond, 3, lambda r, a, d: a[0].apply("cond", d[1], d[2])),
    "min": Operation(np.minimum, 2, _pick("<=")),
    "max": Operation(np.maximum, 2, _pick(">=")),
    "abs": _smooth(np.abs, lambda r, a: a.apply("sign")),
    "sign": _stepwise(np.sign, 1),
    "frozen": _stepwise(np.positive, 1),  # for a shift that cancels, as in logsumexp
    "floor": _stepwise(np.floor, 1),
    "ceil": _stepwise(np.ceil, 1),
    "int": _stepwise(np.trunc, 1),
    "round": _stepwise(lambda a: np.floor(a + 0.5), 1),
    "mod": _smooth(np.mod, lambda r, a, b: 1.0, lambda r, a, b: -(a / b).apply("floor")),
    "square": _smooth(np.square, lambda r, a: 2 * a),
    "sqrt": _smooth(np.sqrt, lambda r, a: 0.5 / r, steep=True),
    "exp": _smooth(np.exp, lambda r, a: r),
    "expm1": _smooth(np.expm1, lambda r, a: a.apply("exp")),
    "ln": _smooth(np.log, lambda r, a: 1 / a),
    "ln1p": _smooth(np.log1p, lambda r, a: 1 / (1 + a)),
    "log10": _smooth(np.log10, lambda r, a: 1 / (math.log(10) * a)),
    # The last argument of these four is a column of ones, which gives scalars their length.
    "cum": Operation(_cumulate, 3, lambda r, a, d: (d[0] - d[1] * r.apply("lag", a[2])).apply("cum", *a[1:]), False),
    "lag": Operation(
        lambda a, ones: np.append(0.0, (a * ones)[:-1]), 2, lambda r, a, d: d[0].apply("lag", a[1]), False
    ),
    "sum": Operation(_total_in_last, 2, lambda r, a, d: d[0].apply("sum", a[1]), False),
    "total": Operation(lambda a, ones: (a * ones).sum() * ones, 2, lambda r, a, d: d[0].apply("total", a[1]), False),
    "sin": _smooth(np.sin, lambda r, a: a.apply("cos")),
    "cos": _smooth(np.cos, lambda r, a: -a.apply("sin")),
    "tan": _smooth(np.tan, lambda r, a: 1 + r**2),
    "asin": _smooth(np.arcsin, lambda r, a: (1 - a**2) ** -0.5),
    "acos": _smooth(np.arccos, lambda r, a: -((1 - a**2) ** -0.5)),
    "atan": _smooth(np.arctan, lambda r, a: 1 / (1 + a**2)),
    "atan2": _smooth(np.arctan2, lambda r, a, b: b / (a**2 + b**2), lambda r, a, b: -a / (a**2 + b**2)),
    "sinh": _smooth(np.sinh, lambda r, a: a.apply("cosh")),
    "cosh": _smooth(np.cosh, lambda r, a: a.apply("sinh")),
    "tanh": _smooth(np.tanh, lambda r, a: 4 * (2 * a).apply("invlogit") * (-2 * a).apply("invlogit")),
    "asinh": _smooth(np.arcsinh, lambda r, a: (a**2 + 1) ** -0.5),
    "acosh": _smooth(np.arccosh, lambda r, a: (a**2 - 1) ** -0.5),
    "atanh": _smooth(np.arctanh, lambda r, a: 1 / (1 - a**2)),
    "logit": _smooth(special.logit, lambda r, a: 1 / (a * (1 - a))),
    "invlogit": _smooth(special.expit, lambda r, a: r * (-a).apply("invlogit")),
    "lninvlogit": _smooth(special.log_expit, lambda r, a: (-a).apply("invlogit")),
    "lnaddexp": _smooth(
        np.logaddexp, lambda r, a, b: (a - b).apply("invlogit"), lambda r, a, b: (b - a).apply("invlogit")
    ),
    "erf": _smooth(special.erf, lambda r, a: 2 / _ROOT_PI * (-(a**2)).apply("exp")),
    "erfc": _smooth(special.erfc, lambda r, a: -2 / _ROOT_PI * (-(a**2)).apply("exp")),
    "erfcx": _smooth(special.erfcx, lambda r, a: -_ROOT_2 * r * (-_ROOT_2 * a).apply("gap", _ROOT_2 / _ROOT_PI / r)),
    "erfinv": _smooth(special.erfinv, lambda r, a: _ROOT_PI / 2 * (r**2).apply("exp")),
    "owens_t": _smooth(
        special.owens_t,
        lambda r, h, a: -0.5 * h.apply("lnnormalden").apply("exp") * (a * h / _ROOT_2).apply("erf"),
        lambda r, h, a: (-0.5 * h**2 * (1 + a**2)).apply("exp") / (2 * math.pi * (1 + a**2)),
    ),
    "normal": _smooth(special.ndtr, lambda r, a: a.apply("lnnormalden").apply("exp")),
    "lnnormal": _smooth(special.log_ndtr, lambda r, a: a.apply("mills", r)),
    # The second argument of these two is a function of the first, which is handed in to save computing it again.
    "mills": Operation(mills, 2, lambda r, a, d: -r * a[0].apply("gap", r) * d[0]),
    "gap": Operation(mills_gap, 2, lambda r, a, d: (1 - a[1] * r) * d[0]),
    "lnnormalden": _smooth(log_normal_density, lambda r, a: -a),
    "invnormal": _smooth(special.ndtri, lambda r, a: (-r.apply("lnnormalden")).apply("exp")),
    # These three have no closed derivative in their first argument.
    "gammainc": _smooth(special.gammainc, _unknown, lambda r, a, x: _gamma_density(a, x)),
    "gammaincc": _smooth(special.gammaincc, _unknown, lambda r, a, x: -_gamma_density(a, x)),
    "stdtr": _smooth(special.stdtr, _unknown, lambda r, a, x: _t_density(a, x)),
    "gamma": _smooth(special.gamma, lambda r, a: r * a.apply("digamma")),
    "lngamma": _smooth(special.gammaln, lambda r, a: a.apply("digamma")),
    "digamma": _smooth(special.digamma, lambda r, a: a.apply("hurwitz", 2)),
    # The second argument is always a constant that a derivative of digamma put there.
    "hurwitz": Operation(
        hurwitz,
        2,
        lambda r, a, d: -a[1] * a[0].apply("hurwitz", a[1] + 1) * d[0],
    ),
}
