"""The function names that users may write, and the graph terms that each stands for."""

import functools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

from cml.expressions.graph import Term
from cml.expressions.operations import OPERATIONS

ONES = ("ones",)  # the key of a column of ones


class Function(NamedTuple):
    build: Callable[..., Term]
    fewest: int
    most: float


def _direct(operation: str) -> Function:
    arity = OPERATIONS[operation].arity
    return Function(lambda first, *rest: first.apply(operation, *rest), arity, arity)


def _folded(operation: str) -> Function:
    return Function(lambda *terms: functools.reduce(lambda a, b: a.apply(operation, b), terms), 2, math.inf)


def _any(tests: Iterable[Term]) -> Term:
    return functools.reduce(lambda a, b: a.apply("|", b), tests)


def _log_normal_density(x: Term, *shape: Term) -> Term:
    """Stata's three forms: (z), (x, sd) and (x, mean, sd)."""
    if not shape:
        return x.apply("lnnormalden")
    centred = x - shape[0] if len(shape) == 2 else x
    return (centred / shape[-1]).apply("lnnormalden") - shape[-1].apply("ln")


_SAME_NAME = """
    abs acos acosh asin asinh atan atan2 atanh ceil cond cos cosh digamma erf exp expm1 float floor int invlogit
    invnormal ln ln1p lngamma lnnormal log10 logit mod normal round sign sin sinh sqrt tan tanh
"""

FUNCTIONS: dict[str, Function] = {name: _direct(name) for name in _SAME_NAME.split()} | {
    "log": _direct("ln"),
    "log1p": _direct("ln1p"),
    "trunc": _direct("int"),
    "min": _folded("min"),
    "max": _folded("max"),
    "trigamma": Function(lambda a: a.apply("hurwitz", 2), 1, 1),
    "lnfactorial": Function(lambda a: (a + 1).apply("lngamma"), 1, 1),
    "cloglog": Function(lambda a: (-(-a).apply("ln1p")).apply("ln"), 1, 1),
    "invcloglog": Function(lambda a: -(-a.apply("exp")).apply("expm1"), 1, 1),
    "lnnormalden": Function(_log_normal_density, 1, 3),
    "normalden": Function(lambda *terms: _log_normal_density(*terms).apply("exp"), 1, 3),
    "@sq": Function(lambda a: a**2, 1, 1),
    "@pos": Function(lambda a: a.apply("max", 0), 1, 1),
    "@sum": Function(lambda a: a.apply("sum", a.graph.symbol(ONES)), 1, 1),
    "@cum": Function(lambda flow, spill: flow.apply("cum", spill, flow.graph.symbol(ONES)), 2, 2),
    "inrange": Function(lambda a, low, high: a.apply(">=", low).apply("&", a.apply("<=", high)), 3, 3),
    "inlist": Function(lambda a, *values: _any(a.apply("==", value) for value in values), 2, math.inf),
    "missing": Function(lambda *terms: _any(term.apply("missing") for term in terms), 1, math.inf),
}

CONSTANTS = {"_pi": math.pi}
