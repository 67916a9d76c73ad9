"""Finding how far the constraints let a function of the parameters go, by least squares on its distance to a value.

The likelihood is never called.
"""

import contextlib

import numpy as np

from cml.arrays import EPS, Array
from cml.data.rows import Block
from cml.errors import NumericalFailure
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.targets import Target
from cml.inference.refit import solve_auxiliary
from cml.optimize.iterate import FEASIBLE
from cml.problem.differences.stencil import Region
from cml.problem.objective import Derivatives, Point, without_fixed
from cml.problem.problem import Problem
from cml.problem.quadratic import QuadraticObjective
from cml.settings import Settings

_PROXIMAL_WEIGHT = 1e-9  # of the squared distance from the start, which only makes the answer unique
_DOUBLINGS = 8  # from a probe to well beyond any limit
_SEARCH = Settings(max_iters=100, dir_tol=1e-7)  # an edge is printed as a limit, so it needs more digits than a fit


class _DistanceToValue(QuadraticObjective):
    """The cost to minimise: half the squared distance of the function from a value, in units of that at the start.

    A slight proximal term, centred on the start, makes the minimum unique.
    """

    def __init__(self, context: ProfileContext, target: Target, start: Array, value: float) -> None:
        unit = abs(value - target.value(start)) or 1.0
        reach = max(unit / (context.scale_of(target) or unit), 1.0)
        super().__init__(start, np.diag(_PROXIMAL_WEIGHT / (reach * context.scales) ** 2))
        self._target, self._value, self._unit, self._sizes = target, value, unit, context.sizes

    def _residual(self, x: Array) -> float:
        return (self._target.value(x) - self._value) / self._unit

    def block_values(self, x: Array, block: Block) -> Array:
        return super().block_values(x, block) - self._residual(x) ** 2 / 2

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        x, residual = point.x, self._residual(point.x)
        slopes = self._target.gradient(x, self._sizes) / self._unit
        gradient = self._hessian @ (x - self._centre) + residual * slopes
        hessian = (
            self._hessian + np.outer(slopes, slopes) + residual / self._unit * self._target.curvature(x, self._sizes)
        )
        noise = 4 * EPS * (1 + float(np.abs(slopes * x).sum()))
        return without_fixed(Derivatives.exact(gradient, hessian, self._sizes, 1.0, noise), region)


def nearest_to_value(context: ProfileContext, target: Target, start: Array, value: float) -> Array:
    """The feasible point at which the function is nearest to a value, searching from a feasible start."""

    def residual(x: Array) -> float:
        return abs(target.value(x) - value)

    found = _minimise_distance(context, target, start, value)
    if target.is_linear:
        return found
    if (probe := min([found, *(x for _, x in context.probed(target))], key=residual)) is not found:
        found = _minimise_distance(context, target, probe, value)  # the function has no slope at the start
    return _extrapolate_past_kink(context, target, found, value)


def _extrapolate_past_kink(context: ProfileContext, target: Target, end: Array, value: float) -> Array:
    """Look for the value further along the ray from the estimates through ``end``; if it is not there, keep ``end``.

    A search that stops on a kink of the function must not pass for the end of the feasible values.
    """
    from scipy.optimize import brentq

    constraints, x = context.fitted.problem.constraints, context.fitted.solution.x

    def along(length: float) -> Array:
        return constraints.clip(x + length * (end - x))

    def residual(length: float) -> float:
        return target.value(along(length)) - value

    with contextlib.suppress(NumericalFailure):
        for length in 2.0 ** np.arange(_DOUBLINGS):
            if not context.fitted.iterate.feasible(constraints.values(along(2 * length))):
                break
            if residual(length) * residual(2 * length) < 0:
                return along(brentq(residual, length, 2 * length))
    return end


def _minimise_distance(context: ProfileContext, target: Target, start: Array, value: float) -> Array:
    """Minimise the distance from the value under the fit's constraints. If that fails, the start is returned."""
    problem = context.fitted.problem
    auxiliary = Problem(_DistanceToValue(context, target, start, value), problem.constraints, start, problem.names)
    found = solve_auxiliary(auxiliary, _SEARCH)
    return found.x if found.satisfies(problem.constraints, FEASIBLE) and np.isfinite(found.cost) else start
