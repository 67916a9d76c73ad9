"""The l1 merit function (Nocedal and Wright, section 15.4), and its values along the path of one step."""

import math

import numpy as np

from cml.arrays import EPS, Array, some
from cml.caching import cached_property
from cml.optimize.direction.subproblem import Direction
from cml.optimize.iterate import Iterate
from cml.optimize.state import QuadraticModel, State, Task
from cml.problem.objective import Objective, Point

# In multiples of the noise: a change that rounding may cause, and a slope that the values cannot confirm.
ROUNDING, INDISTINCT = 20.0, 100.0
_SUFFICIENT = 1e-4  # of the gain that the slope promises (Armijo)
_LONGEST = 1024.0
_MARGIN = 1.5  # of a penalty over its multiplier
_LARGE, _RAISED = 1e-2, 3.0  # a violation, in its constraint's scale; and the factor on its penalty if it grows
_LEAST_PRICE = 1e-3  # of the decrement, for a violation of a constraint's whole scale
# Penalties that fall for ever could let the iterations cycle, so after the first ones they fall only now and then.
_FALLING, _FALLING_PER_PARAMETER, _FALLING_EVERY = 20, 5, 200
_HIDDEN = 1e-6  # of the cost's size: a change that cancellation may hide
_FLATTENED = 0.1  # of the first slope, which a step to the minimum along the line leaves at most
_SLACK = 1e-3  # of a constraint's scale: clearly inside it
_APPROACH = 0.75  # of the way to an inequality; a step that was to go less far and breaks it has left its model behind
_LEAST_BEND = 1e-12  # in the parameters' sizes: a correction for rounding is allowed however short the step


def merit_of(task: Task, state: State, model: QuadraticModel) -> "Merit":
    """The merit function for the model's direction, with the penalties so far updated."""
    iterate, direction, penalties, count = model.iterate, model.direction, state.penalties, len(state.history)
    if len(penalties):
        may_fall = count < _FALLING + _FALLING_PER_PARAMETER * len(iterate.x) or not count % _FALLING_EVERY
        updated = _updated_penalties(penalties, iterate, direction)
        if state.last:
            updated = np.maximum(updated, _against_growth(iterate, state.last.iterate, penalties))
        penalties = updated if may_fall else np.maximum(updated, penalties)
    return Merit(task.problem.objective, iterate, penalties)


def _against_growth(iterate: Iterate, last: Iterate, penalties: Array) -> Array | float:
    """If the last step made a large violation larger still, penalties at which that would not have paid."""
    growing = (iterate.violations > last.violations) & (last.violations > _LARGE * last.row_scales)
    if not some(growing):
        return 0.0
    growth = ((iterate.violations - last.violations) / last.row_scales)[growing].sum()
    return growing * _RAISED * np.maximum(penalties, (last.point.cost - iterate.point.cost) / growth / last.row_scales)


def _updated_penalties(penalties: Array, iterate: Iterate, direction: Direction) -> Array:
    """Powell's weights, one per constraint, so that rescaling a constraint changes nothing."""
    needed = np.abs(direction.multipliers)
    if direction.penalties is not None:
        return np.maximum(needed, direction.penalties)
    floor = _LEAST_PRICE * direction.decrement / iterate.row_scales
    # Halving alone would take too long to forget the multipliers of a poor start.
    ample = np.maximum(needed, iterate.cost_scale / iterate.row_scales)
    relaxed = np.minimum((penalties + needed) / 2, np.sqrt(penalties * ample))
    return np.maximum(np.maximum(_MARGIN * needed, relaxed), floor)


class Merit:
    """The cost plus weighted violations of the constraints."""

    def __init__(self, objective: Objective, iterate: Iterate, penalties: Array) -> None:
        self._objective = objective
        self.iterate = iterate
        self.penalties = penalties
        self.value = iterate.point.cost + (float(penalties @ iterate.violations) if len(penalties) else 0.0)
        self.noise = iterate.derivatives.noise
        if len(penalties):
            self.noise += 2 * EPS * float(penalties @ (np.abs(iterate.jacobian) @ np.abs(iterate.x)))

    def at(self, x: Array, wanted: str | None = None) -> tuple[float, Point | None]:
        """``wanted`` names the derivatives that will be needed if the point is accepted."""
        iterate, constraints = self.iterate, self.iterate.constraints
        penalty = 0.0
        if constraints.count:
            violations = constraints.violations(constraints.values(x))
            if not self._is_within_model(x, violations):
                return math.inf, None
            penalty = float(self.penalties @ violations)
        if wanted in ("gradient", "hessian"):
            point = self._objective.look_ahead(x, constraints, iterate.derivatives, wanted == "hessian")
        else:
            point = self._objective.evaluate(x)
        return point.cost + penalty, point

    def accepts(self, point: Point, tolerance: float) -> bool:
        """Whether a jump may go to this point: its merit is no higher, or it restores feasibility.

        The penalties only hold near the iterate, so far from it no gain pays for a violation.
        """
        iterate, constraints = self.iterate, self.iterate.constraints
        if not (point.cost < math.inf and iterate.is_no_less_feasible(point.x)):
            return False
        values = constraints.values(point.x)
        added = np.minimum(constraints.violations(values), iterate.violations)
        lower = point.cost + float(self.penalties @ added) <= self.value + tolerance + ROUNDING * self.noise
        return lower or (not iterate.feasible() and iterate.feasible(values))

    def _is_within_model(self, x: Array, violations: Array) -> bool:
        """Far outside, the cost may fall faster than any penalty rises; and from past a pole there is no way back."""
        iterate, constraints = self.iterate, self.iterate.constraints
        if not (violations <= iterate.row_scales + 2 * iterate.violations).all():
            return False
        if not constraints.nonlinear:
            return True
        slack = ~constraints.equality & (iterate.values > _SLACK * iterate.row_scales)
        return not (slack & (violations > 0) & (iterate.jacobian @ (x - iterate.x) > -_APPROACH * iterate.values)).any()

    def slope(self, step: Array) -> float:
        iterate = self.iterate
        slope = float(iterate.gradient @ step)
        if len(self.penalties):
            remaining = iterate.constraints.violations(iterate.values + iterate.jacobian @ step)
            slope += float(self.penalties @ (remaining - iterate.violations))
        return slope


class Line:
    """The merit function along a step: call it with a step length. This is what a line search receives.

    ``value`` and ``slope`` are the merit and its derivative at length 0. ``longest`` is the greatest
    length that the constraints allow, at least 1. The merit is infinite where it is undefined.
    """

    def __init__(self, merit: Merit, direction: Direction, wanted: str | None = None) -> None:
        self._merit = merit
        self._direction = direction
        self._wanted = wanted
        self._bend: Array | None = None
        self._tried: dict[float, tuple[float, Point | None]] = {}
        self.value = merit.value
        self.slope = merit.slope(direction.step)
        if merit.iterate.constraints.count and not self.accepts(1.0):
            self._correct()

    def __call__(self, length: float) -> float:
        if length not in self._tried:
            self._tried[length] = self._merit.at(self._position(length), self._wanted if length == 1 else None)
        return self._tried[length][0]

    def accepts(self, length: float) -> bool:
        """Whether the merit falls enough, or the full step promises less than rounding can show."""
        noise = self._merit.noise
        if length == 1 and abs(self.slope) <= INDISTINCT * noise:
            return self(length) <= self.value + ROUNDING * noise or self._slope_confirms()
        enough = self(length) < self.value + _SUFFICIENT * min(length, 1.0) * min(self.slope, 0.0)
        return enough or (length == 1 and self._slope_confirms())

    def _slope_confirms(self) -> bool:
        """Where large terms cancel, values hide a tiny gain that the gradient still shows (Hager and Zhang)."""
        iterate, (value, point) = self._merit.iterate, self._tried[1.0]
        if point is None or point.derivatives is None:
            return False
        if not max(abs(self.slope), value - self.value) < _HIDDEN * iterate.derivatives.magnitude:
            return False
        change = float((point.derivatives.gradient - iterate.gradient) @ self._direction.step)
        return abs(self.slope + change) < _FLATTENED * abs(self.slope)

    def refused_beyond(self, length: float) -> float:
        """The next longer length that has been tried."""
        return min((tried for tried in self._tried if tried > length), default=1.0)

    def too_short(self, length: float) -> bool:
        return not -length * self.slope > self._merit.noise

    def point(self, length: float) -> Point:
        self(length)
        point = self._tried[length][1]
        assert point is not None
        return point

    @cached_property
    def longest(self) -> float:
        iterate, direction = self._merit.iterate, self._direction
        constraints = iterate.constraints
        if direction.limited or self._bend is not None or not iterate.feasible():
            return 1.0
        longest = min(_LONGEST, float(constraints.room(iterate.x, direction.step)))
        if constraints.count:
            held = (direction.multipliers != 0) | constraints.equality
            if (held & ((iterate.values != 0) | ~constraints.is_linear)).any():
                return 1.0
            rates = iterate.jacobian @ direction.step
            closing = (rates < 0) & ~held
            longest = min(longest, (iterate.values[closing] / -rates[closing]).min(initial=math.inf))
        return max(longest, 1.0)

    def _position(self, length: float) -> Array:
        constraints, direction = self._merit.iterate.constraints, self._direction
        x = self._merit.iterate.x + length * direction.step
        if self._bend is not None:
            x += length**2 * self._bend
        if length == 1 and constraints.bounded and some(direction.bound_multipliers):
            held = direction.bound_multipliers
            x = np.where(held > 0, constraints.lower, np.where(held < 0, constraints.upper, x))
        return constraints.clip(x)

    def _correct(self) -> None:
        """Bend the path back onto the constraints (the second-order correction).

        Their curvature can spoil the merit of a good full step (the Maratos effect), and a likelihood
        may be undefined just beyond one, even by rounding.
        """
        iterate, step = self._merit.iterate, self._direction.step
        undefined = math.isinf(self(1.0))
        if not (undefined or iterate.constraints.nonlinear):
            return
        full = self._position(1.0)
        bend = iterate.restore(full, self._direction.multipliers != 0, margin=4 * EPS * undefined) - full
        size = np.linalg.norm(bend / iterate.sizes)
        if 0 < size <= max(float(np.linalg.norm(step / iterate.sizes)), _LEAST_BEND):
            straight = self._tried.pop(1.0)
            self._bend = bend
            if self(1.0) > straight[0]:
                self._bend, self._tried[1.0] = None, straight
