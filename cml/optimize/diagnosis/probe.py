"""The likelihood along straight lines from a stationary point."""

import math

import numpy as np

from cml.arrays import Array, some
from cml.optimize.diagnosis.curvature import Curvature
from cml.optimize.stopping import TRUSTED, VISIBLE
from cml.problem.differences.noise import measure_noise
from cml.problem.objective import Objective, Point

_RESTORING_ROUNDS = 20
_DEFLECTED = 0.9  # of an offset: a point that the constraints move this far says nothing about its direction
STRICT = 1.4  # the factor by which a rise may miss the quadratic; a linear or quartic term of any weight does more


class Noisy(Exception):
    """A change that a probe has seen is no more than the noise there."""


class Probe:
    """Remembers the best point that it has seen, if that is surely better."""

    def __init__(self, objective: Objective, curvature: Curvature) -> None:
        self._objective = objective
        self._curvature = curvature
        self.visible = VISIBLE * curvature.tolerance
        self.better: Point | None = None

    def rise(self, offset: Array, checks_noise: bool = False) -> float:
        """Of the Lagrangian at a feasible point near x + offset, or NaN. With ``checks_noise`` it may raise Noisy."""
        curvature, iterate = self._curvature, self._curvature.iterate
        constraints, shift = iterate.constraints, 0.0
        x = constraints.clip(wanted := iterate.x + offset)
        if constraints.count:
            x = iterate.restore(x, curvature.active_set.strong.rows, rounds=_RESTORING_ROUNDS)
            values = constraints.values(x)
            if not iterate.feasible(values):
                return math.nan
            # What the point gains by lying inside a constraint that cannot be followed is real, and no rounding.
            values = np.where(constraints.equality, values, np.minimum(values, np.maximum(iterate.values, 0.0)))
            shift = float(curvature.active_set.multipliers @ (values - iterate.values))
        if some(x != wanted):
            scale = curvature.scale
            if np.linalg.norm((x - wanted) / scale) > _DEFLECTED * np.linalg.norm(offset / scale):
                return math.nan
        point = self._objective.evaluate(x)
        rise = point.cost - iterate.point.cost - shift
        is_best = rise < -self.visible and (self.better is None or point.cost < self.better.cost)
        if (is_best or (checks_noise and self.visible < rise < math.inf)) and abs(rise) < TRUSTED * self._noise(x):
            if checks_noise:
                raise Noisy
            return math.nan
        self.better = point if is_best else self.better
        return rise

    def is_quadratic(self, direction: Array, curvature: float, slack: float = STRICT) -> bool:
        """Whether a small curvature really holds, as for nearly collinear regressors. One side may be closed."""
        aim, iterate = self._curvature.aim, self._curvature.iterate
        if not curvature > 0:
            return False
        offset = direction * math.sqrt(2 * aim / curvature)
        open_sides = [side for side in (1, -1) if iterate.constraints.room(iterate.x, side * offset) >= 1]
        slope = float(self._curvature.lagrangian_gradient @ offset)
        rises = [rise - side * slope for side in open_sides if not math.isnan(rise := self.rise(side * offset))]
        return bool(rises) and all(aim / slack < rise < aim * slack for rise in rises)

    def _noise(self, x: Array) -> float:
        iterate = self._curvature.iterate
        return measure_noise(self._objective.costs, x, iterate.derivatives.lengths, iterate.constraints)
