"""A function of the parameters, with its delta-method error."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.errors import InputError
from cml.expressions.graph import Graph
from cml.expressions.program import Program
from cml.expressions.relations import parse_function
from cml.problem.parameters import Names


@dataclass(frozen=True, repr=False)
class Combination:
    """``limits`` and ``pvalue`` (against 0) use the normal distribution, as Stata's nlcom does."""

    expression: str
    estimate: float
    se: float
    alpha: float

    @property
    def pvalue(self) -> float:
        return 2 * float(special.ndtr(-abs(self.estimate) / self.se)) if self.se else math.nan

    def conf_int(self, alpha: float | None = None) -> Array:
        return self.estimate + self.se * special.ndtri((alpha or self.alpha) / 2) * np.array([1.0, -1.0])

    @property
    def limits(self) -> Array:
        return self.conf_int()

    @property
    def lower(self) -> float:
        return float(self.limits[0])

    @property
    def upper(self) -> float:
        return float(self.limits[1])

    def __repr__(self) -> str:
        return (
            f"{self.expression} = {self.estimate:.7g}, standard error {self.se:.7g}, "
            f"{100 * (1 - self.alpha):g}% limits {self.lower:.7g} to {self.upper:.7g}"
        )


def combine(expression: str, x: Array, covariance: Array, names: Names, alpha: float) -> Combination:
    graph = Graph()
    term = parse_function(expression, graph, names.locate)
    places = graph.symbols([term])
    with np.errstate(all="ignore"):
        estimate, *slopes = Program(graph, [term, *(graph.derivative(term, graph.symbol(at)) for at in places)])(x)
    if not np.isfinite([estimate, *slopes]).all():
        raise InputError(f"{expression} or its derivative is not finite at the estimates")
    variance = float(np.array(slopes) @ covariance[np.ix_(places, places)] @ np.array(slopes))
    return Combination(expression, float(estimate), math.sqrt(variance) if not variance < 0 else 0.0, alpha)
