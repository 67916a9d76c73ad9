"""Elementwise functions on tracers: ufuncs, ``math`` and their relatives, in the primitives of ``cml.expressions``."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from cml.expressions.operations import OPERATIONS
from cml.recording.recorder import Traced, lift, recorder_of

SERIES_WITHIN = 0.02  # outside, a quotient's second derivative keeps eleven digits
_SERIES_TERMS = 9


def apply(operation: str, *operands: Any) -> Any:
    """Apply an elementwise primitive to any mixture of tracers and plain values."""
    lifted = [lift(operand) for operand in operands]
    recorder = recorder_of(lifted)
    return recorder.apply(operation, *lifted) if recorder else OPERATIONS[operation].function(*lifted)


def where(condition: Any, *branches: Any) -> Any:
    if not branches:
        return np.nonzero(np.asarray(condition))
    return apply("cond", condition, *branches)


def undefined_unless(condition: Any) -> Any:
    """Return a term to add, which is 0 where the condition holds and NaN elsewhere.

    It costs the replay nothing where plain values all meet the condition.
    """
    return where(condition, 0.0, np.nan) if isinstance(condition, Traced) or not np.all(condition) else 0.0


def times_log(factor: Any, x: Any) -> Any:
    """Return ``factor * log(x)``, which is 0 where the factor is 0, whatever x is."""
    return apply("guarded", factor, np.log(x))


def times_log1p(factor: Any, x: Any) -> Any:
    return apply("guarded", factor, np.log1p(x))


def _keeping_nan(product: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Make ``times_log`` or ``times_log1p`` pass on a NaN in x, as SciPy does even where the factor is 0.

    The term sign(x) - sign(x) does that at less cost than a test.
    """

    def function(factor: Any, x: Any) -> Any:
        if not isinstance(x, Traced):
            return product(factor, x) + undefined_unless(x == x)
        if not isinstance(factor, Traced) and np.all(factor):
            return product(factor, x)
        return product(factor, x) + ((sign := apply("sign", x)) - sign)

    return function


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(exponent, float) and exponent in (2.0, 0.5):
        return apply("square" if exponent == 2 else "sqrt", base)
    return apply("^", base, exponent)


def _with_fixed_shape(operation: str) -> Callable[[Any, Any], Any]:
    """Make a function of (shape, x) that refuses a traced shape, in which the primitive has no derivative."""

    def function(shape: Any, x: Any) -> Any:
        if isinstance(shape, Traced):
            raise TypeError("its first argument must not depend on the parameters")
        return apply(operation, shape, x)

    return function


def _betaln(a: Any, b: Any) -> Any:
    return special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)


def _beta(a: Any, b: Any) -> Any:
    """Return the beta function with its sign. The gamma function changes sign at 0 and at each whole number below."""
    changes = sum(np.floor(np.minimum(x, 0.0)) for x in (a, b, a + b))
    return np.cos(np.pi * changes) * np.exp(_betaln(a, b))


def _boxcox(logarithm: Any, power: Any) -> Any:
    """Return the Box-Cox transform (x**power - 1) / power, from the logarithm of x.

    A power series is used where the quotient's derivatives would cancel, as they do at a start of 0.
    """
    z = power * logarithm
    near = np.abs(z) < SERIES_WITHIN
    series = functools.reduce(lambda rest, order: 1 + rest * z / order, range(_SERIES_TERMS, 1, -1), 1.0)
    return logarithm * where(near, series, np.expm1(z) / where(near, 1.0, z))


_PLAIN = ("^", "gammainc", "gammaincc", "stdtr", "frozen", "mod", "int")
UFUNCS: dict[Any, Any] = {
    rule.function: name
    for name, rule in OPERATIONS.items()
    if isinstance(rule.function, np.ufunc) and name not in _PLAIN
} | {
    np.less: "<",
    np.less_equal: "<=",
    np.greater: ">",
    np.greater_equal: ">=",
    np.equal: "==",
    np.not_equal: "!=",
    np.logical_and: "&",
    np.bitwise_and: "&",
    np.logical_or: "|",
    np.bitwise_or: "|",
    np.logical_not: "!",
    np.invert: "!",
    np.fabs: "abs",
    np.fmax: "max",
    np.fmin: "min",
    np.power: _power,
    np.float_power: _power,
    np.positive: lambda x: x.copy(),
    np.conjugate: lambda x: x.copy(),
    np.reciprocal: lambda x: 1 / x,
    np.log2: lambda x: np.log(x) / math.log(2),
    np.exp2: lambda x: np.exp(x * math.log(2)),
    np.hypot: lambda a, b: np.sqrt(a * a + b * b),
    np.isfinite: lambda x: np.abs(x) < np.inf,
    np.isinf: lambda x: np.abs(x) == np.inf,
    np.isnan: lambda x: x != x,
    special.loggamma: lambda x: special.gammaln(x) + undefined_unless(x >= 0),
    special.log1p: "ln1p",
    special.expm1: "expm1",
    special.xlogy: _keeping_nan(times_log),
    special.xlog1py: _keeping_nan(times_log1p),
    special.betaln: _betaln,
    special.beta: _beta,
    special.boxcox: lambda x, power: _boxcox(np.log(x), power),
    special.boxcox1p: lambda x, power: _boxcox(np.log1p(x), power),
    special.exprel: lambda x: _boxcox(1.0, x),
    special.gammainc: _with_fixed_shape("gammainc"),
    special.gammaincc: _with_fixed_shape("gammaincc"),
    special.stdtr: _with_fixed_shape("stdtr"),
}


def _clip(x: Any, a_min: Any = None, a_max: Any = None, **ends: Any) -> Any:
    for operation, end in (("max", a_min), ("min", a_max), *((_ENDS[name], end) for name, end in ends.items())):
        x = x if end is None else apply(operation, x, end)
    return x


_ENDS = {"min": "max", "lower": "max", "max": "min", "upper": "min"}


def _select(conditions: Any, choices: Any, default: Any = 0.0) -> Any:
    for condition, choice in reversed(list(zip(conditions, choices, strict=True))):
        default = where(condition, choice, default)
    return default


def _nan_to_num(x: Any, nan: float = 0.0, posinf: Any = None, neginf: Any = None) -> Any:
    largest = np.finfo(float).max
    ends = [largest if posinf is None else posinf, -largest if neginf is None else neginf]
    return _select([x != x, x == np.inf, x == -np.inf], [nan, *ends], x)


def _max_or_min(operation: str) -> Callable[..., Any]:
    """Make Python's ``max`` or ``min`` from the primitive, so that it takes no branch."""
    return lambda *items: functools.reduce(functools.partial(apply, operation), items if items[1:] else items[0])


_AS_IN_NUMPY = """
    exp expm1 log1p log2 log10 sqrt sin cos tan sinh cosh tanh asin acos atan atan2 asinh acosh atanh fabs hypot pow
    isfinite isnan isinf
"""
_MATH = {name: getattr(np, name) for name in _AS_IN_NUMPY.split()}
_MATH |= {"fsum": sum, "prod": math.prod}
_MATH |= {"erf": special.erf, "erfc": special.erfc, "gamma": special.gamma, "lgamma": special.gammaln}
FUNCTIONS: dict[str, Callable[..., Any]] = {f"math.{name}": function for name, function in _MATH.items()} | {
    "math.log": lambda x, *base: np.log(x) / np.log(*base) if base else np.log(x),
    "builtins.max": _max_or_min("max"),
    "builtins.min": _max_or_min("min"),
    "numpy.where": where,
    "numpy.clip": _clip,
    "numpy.select": _select,
    "numpy.nan_to_num": _nan_to_num,
    "numpy.real": lift,
    "numpy.polyval": lambda coefficients, x: functools.reduce(lambda rest, next_: rest * x + next_, coefficients),
}
