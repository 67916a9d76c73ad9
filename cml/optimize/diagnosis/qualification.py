"""Whether the gradients of the curved constraints describe them at an estimate: a constraint qualification.

Multipliers and standard errors need one (Nocedal and Wright, Numerical Optimization, section 12.6). The gradients
only name suspects; the constraints' values, at points nearby, judge them.
"""

from enum import Enum
from typing import NamedTuple

import numpy as np

from cml.arrays import EPS, Array, some
from cml.errors import Code
from cml.optimize.active_set import ActiveSet
from cml.optimize.direction.program import WorkingSet
from cml.optimize.linear_algebra import unit_rows

_LINES = 3  # through the point; one might run along a kink
# Of the parameters' sizes. A gradient must predict the values over one of these steps, a sharp bend needing the short.
_STEPS, _STALLED_STEPS = (1e-4, 1e-6), (1e-3, 1e-4)
_MISS = 1e-2  # of the predicted change, far above a smooth function's second-order term
_ROUNDING = 1e3 * EPS  # of a row's scale
_NEAR = 1e-3  # of a row's scale: near enough to have held up iterations that failed
_SQUARE, _ROOT = 1.5, 0.75  # orders in the step, above which a change has no slope, and below which an infinite one


class Defect(Enum):
    """What a constraint has in place of a gradient, and how to avoid it."""

    NO_SLOPE = (
        "a slope of 0 here",
        "Write each condition by itself and to the first power: a = 0 and b = 0 for a^2 + b^2 = 0",
    )
    INFINITE_SLOPE = (
        "an infinite slope here, as a root has at 0",
        "Raise both sides to a power, or make the root itself a parameter",
    )
    KINK = (
        "a kink here, as abs, max or a repeated eigenvalue has",
        "Write the smooth pieces by themselves: x = 0 for abs(x) = 0, and -c <= x <= c for abs(x) <= c",
    )
    TANGENT = (
        "no slope of its own here: it only touches the other constraints",
        "State what they leave as equalities, or leave more room",
    )


class Irregular(NamedTuple):
    rows: Array
    defect: Defect

    def failure(self, active_set: ActiveSet) -> tuple[Code, str]:
        constraints, (what, advice) = active_set.iterate.constraints, self.defect.value
        others = int(self.rows.sum()) - 1
        more = f" (as with {others} more)" * (others > 0)
        return (
            Code.EQ_JACOBIAN_FAILED if constraints.equality[self.rows].any() else Code.INEQ_JACOBIAN_FAILED,
            f"the constraint {constraints.labels[self.rows.argmax()]} has {what}{more}, so this point may be no "
            f"maximum, and has no standard errors. {advice}",
        )


def irregular_rows(active_set: ActiveSet, stationary: bool) -> Irregular | None:
    """The curved rows that hold the point, and whose gradients fail to predict their values around it."""
    iterate, constraints = active_set.iterate, active_set.iterate.constraints
    near = np.abs(iterate.values) <= _NEAR * iterate.row_scales
    suspects = ~constraints.is_linear & (active_set.strong.rows if stationary else near)
    if not some(suspects):
        return None
    linear = WorkingSet(constraints.equality & constraints.is_linear, np.zeros(len(iterate.x)))
    lines, slopes = random_lines(active_set, linear), np.zeros(constraints.count)
    slopes[suspects] = np.linalg.norm(active_set.projected(linear, iterate.jacobian[suspects] * iterate.sizes), axis=1)
    for step in _STEPS if stationary else _STALLED_STEPS:
        points = constraints.clip(wanted := iterate.x + step * np.vstack([lines, -lines]))
        found = np.array([constraints.values(point) for point in points]).reshape(len(points), -1)
        predicted = iterate.values + (points - iterate.x) @ iterate.jacobian.T
        # On a plateau only a violation means anything, and a bound may take a point off the equalities that make it.
        violated = np.abs(np.minimum(found, 0.0) - np.minimum(predicted, 0.0)) * (points == wanted).all(axis=1)[:, None]
        misses = np.fmax.reduce(np.where(constraints.has_plateau, violated, np.abs(found - predicted)), initial=0.0)
        suspects &= misses > _MISS * step * slopes + _ROUNDING * iterate.row_scales * (slopes > 0)
        if not some(suspects):
            return None
    return Irregular(suspects, _defect(active_set, lines, int(suspects.argmax())))


def random_lines(active_set: ActiveSet, held: WorkingSet) -> Array:
    """Random steps (rows) that keep these rows and bounds, of length 1 in the parameters' sizes; or else 0."""
    sizes = active_set.iterate.sizes
    steps = active_set.projected(held, np.random.default_rng(0).normal(size=(_LINES, len(sizes))))
    return unit_rows(steps)[0] * sizes * bool(active_set.dimension(held))


def _defect(active_set: ActiveSet, lines: Array, row: int) -> Defect:
    """By the order at which the row's change falls with the step."""
    iterate, constraints = active_set.iterate, active_set.iterate.constraints
    far, near = (
        np.fmax.reduce([abs(constraints.values(point)[row] - iterate.values[row]) for point in constraints.clip(ends)])
        for ends in (iterate.x + step * np.vstack([lines, -lines]) for step in _STALLED_STEPS)
    )
    order = np.log(far / near) / np.log(_STALLED_STEPS[0] / _STALLED_STEPS[1])
    return Defect.NO_SLOPE if order > _SQUARE else Defect.INFINITE_SLOPE if order < _ROOT else Defect.KINK
