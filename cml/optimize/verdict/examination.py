"""The test that a stationary point is a maximum, and a finite and unique one.

The Hessian proposes suspicious directions; evaluating the likelihood along them decides.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cml.arrays import EPS, Array
from cml.optimize.direction.qp import WorkingSet
from cml.optimize.direction.subproblem import Direction
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import cholesky, cholesky_solve, split_space
from cml.problem.objective import Objective, Point

# In multiples of the stopping tolerance: a change that is surely real, and the change that a probe aims at.
_VISIBLE, _AIM = 100.0, 1e4
DRIFT = 5e-5  # the relative change of the Hessian that the last step may bring


@dataclass
class Verdict:
    runaway: Array  # parameters whose estimate is not finite; the sign says which way, where known
    unidentified: Array  # parameters whose estimate is not unique
    flat: list[Array] = field(default_factory=list)  # the directions behind those two
    better: Point | None = None
    unsettled: bool = False  # the Hessian needs another look, one Newton step further on

    @classmethod
    def clean(cls, size: int) -> "Verdict":
        return cls(np.zeros(size), np.zeros(size, dtype=bool))


class Examination:
    """``tolerance`` is the change of the cost that counts as nothing."""

    def __init__(
        self, objective: Objective, iterate: Iterate, direction: Direction, hessian: Array, tolerance: float
    ) -> None:
        self._objective = objective
        self._iterate = iterate
        self._direction = direction
        self._hessian = hessian
        self._tolerance = tolerance
        derivatives = iterate.derivatives
        assert derivatives.error is not None
        self._magnitude = max(derivatives.magnitude, derivatives.noise / EPS)
        self._error = derivatives.error
        if iterate.constraints.nonlinear:
            pull = np.abs(direction.multipliers * ~iterate.constraints.is_linear) @ np.abs(iterate.jacobian)
            self._error = self._error + np.diag(1e-8 * pull / iterate.sizes)
        self._verdict = Verdict.clean(len(iterate.x))

    def run(self, converged_slowly: bool, steady: bool, patient: bool) -> Verdict:
        verdict = self._verdict
        steady = steady or self._direction.decrement < DRIFT**2
        if steady and not converged_slowly and self._is_plainly_sound():
            return verdict
        directions, curvatures, weak, unsettled = self._spectrum(self._held)
        for number in np.flatnonzero(unsettled).tolist():
            unsettled[number] = weak[number] = not self._is_quadratic(directions[number], curvatures[number])
        if weak.any():
            if patient and unsettled.any() and not verdict.better:
                verdict.unsettled = True
                return verdict
            suspects = directions[weak]
            touching = self._iterate.touching()
            loose = (touching.bounds != self._held.bounds) & self._iterate.constraints.free
            if loose.any() or (touching.rows != self._held.rows).any():
                # Constraints that touch without pressing cut the directions to a cone: try its edges too.
                suspects = np.vstack([suspects, (directions * directions[:, loose].T[:, :, None]).sum(axis=1)])
            for number, suspect in enumerate(suspects):
                self._scan(suspect, record=number < weak.sum())
                if verdict.better:
                    return verdict
        # A parameter on its way to infinity has a standard error far above its own size.
        spread = directions[~weak].T / np.sqrt(curvatures[~weak])
        variances = (spread**2).sum(axis=1)
        doubtful = (self._iterate.x**2 < _AIM * self._tolerance * variances) & ~verdict.unidentified
        for place in np.flatnonzero(doubtful & (verdict.runaway == 0)).tolist():
            self._probe(spread @ spread[place] / math.sqrt(variances[place]), place)
            if verdict.better:
                return verdict
        step = spread @ (spread.T @ self._iterate.gradient)
        bend = float(step @ self._hessian @ step)
        if bend > 0 and (converged_slowly or not steady) and not verdict.flat:
            # Looking far past the last step exposes an inflection point, and measures the third derivative.
            length, distance = math.sqrt(2 * _AIM * self._tolerance), math.sqrt(bend)
            excess = self._rise(-step * (length / distance)) + length * distance - length**2 / 2
            drift = 6 * abs(excess) / length**3 * distance
            verdict.unsettled = patient and drift > DRIFT and bend > 10 * self._iterate.derivatives.noise
        return verdict

    def _is_plainly_sound(self) -> bool:
        """The usual case, decided without eigenvalues: clear curvature in every direction."""
        free = self._iterate.constraints.free
        hessian = self._hessian if self._iterate.constraints.all_free else self._hessian + np.diag(~free)
        factor = cholesky(hessian - 1e3 * self._error, 1e-3)
        if factor is None:
            return False
        variances = cholesky_solve(factor, np.eye(len(free))).diagonal()
        conditioned = (variances * hessian.diagonal()).max() < 1e3
        return bool(conditioned and (self._iterate.x**2 >= _AIM * self._tolerance * variances)[free].all())

    @cached_property
    def _scale(self) -> Array:
        curvatures = np.abs(self._hessian.diagonal())
        resolved = curvatures > self._error.diagonal()
        return np.where(resolved, curvatures**-0.5, self._iterate.sizes / self._magnitude**0.5)

    @cached_property
    def _held(self) -> WorkingSet:
        """The constraints that press firmly enough to stay active under any small move."""
        iterate, direction = self._iterate, self._direction
        least = math.sqrt(self._tolerance)
        bounds = np.sign(direction.bound_multipliers) * (np.abs(direction.bound_multipliers) * self._scale > least)
        if not iterate.constraints.count:
            return WorkingSet(iterate.constraints.equality, bounds)
        pressure = np.abs(direction.multipliers) * np.linalg.norm(iterate.jacobian * self._scale, axis=1)
        return WorkingSet(iterate.constraints.equality | (pressure > least), bounds)

    def _spectrum(self, held: WorkingSet) -> tuple[Array, Array, Array, Array]:
        """Directions (rows) along the held constraints, their curvatures, and which are not surely positive."""
        iterate, scale = self._iterate, self._scale
        loose = iterate.constraints.free & (held.bounds == 0)
        if loose.all() and not held.rows.any():
            basis = np.diag(scale)
        else:
            basis = scale[:, None] * split_space(iterate.jacobian[held.rows] * scale, loose)[1]
        curvatures, vectors = np.linalg.eigh(basis.T @ self._hessian @ basis)
        directions = (basis @ vectors).T
        errors = 30 * ((directions @ self._error) * directions).sum(axis=1) + 1e-14
        # Off a curved ridge, the curvature along it is of the order of the gradient.
        slope = 10 * math.sqrt(float(((directions @ iterate.gradient) ** 2).sum()) / self._magnitude)
        weak = curvatures <= errors + slope
        return directions, curvatures, weak, weak & (np.abs(curvatures) > errors) & (curvatures > -slope)

    def _is_quadratic(self, direction: Array, curvature: float) -> bool:
        """Whether a small curvature really holds on both sides, as it does for nearly collinear regressors."""
        aim = _AIM * self._tolerance
        offset = direction * math.sqrt(2 * aim / abs(curvature))
        return curvature > 0 and all(0.7 * aim < self._rise(side * offset) < 1.4 * aim for side in (1, -1))

    def _rise(self, offset: Array) -> float:
        """The rise of the Lagrangian at a feasible point near x + offset; NaN if there is none."""
        iterate, constraints = self._iterate, self._iterate.constraints
        x = constraints.clip(iterate.x + offset)
        shift = 0.0
        if constraints.count:
            x = iterate.restore(x, self._held.rows, rounds=20)
            values = constraints.values(x)
            if not iterate.feasible(values):
                return math.nan
            shift = float(self._direction.multipliers @ (values - iterate.values))
        if np.linalg.norm((x - iterate.x - offset) / self._scale) > 0.9 * np.linalg.norm(offset / self._scale):
            return math.nan
        point = self._objective.evaluate(x)
        rise = point.cost - iterate.point.cost - shift
        best = self._verdict.better
        if rise < -_VISIBLE * self._tolerance and (best is None or point.cost < best.cost):
            self._verdict.better = point
        return rise

    def _scan(self, direction: Array, record: bool) -> None:
        """Look both ways, near and far, along a direction without clear positive curvature."""
        x, verdict = self._iterate.x, self._verdict
        shares = np.abs(direction / self._scale)
        if not shares.any():
            return
        concerned = shares > 1e-3 * shares.max()
        own = np.abs(x / direction)[concerned & (x != 0)]
        lengths = [math.sqrt(self._magnitude) * 10.0**power for power in range(-4, 1)]
        lengths += [share * own.min() for share in (0.1, 0.5, 0.9) if len(own)]
        rises = [[self._rise(side * length * direction) for length in lengths] for side in (1, -1)]
        if verdict.better or not record or np.isnan(rises).all():
            return
        level = [not (np.array(side) > _VISIBLE * self._tolerance).any() for side in rises]
        blocked = np.isnan(rises).all(axis=1)
        if blocked.any() and not all(level):
            # Held on one side, and worse on the other: a maximum, but only an active constraint gives it a variance.
            if not self._leaves_active(direction, concerned):
                verdict.flat.append(direction)
                verdict.unidentified |= concerned
            return
        verdict.flat.append(direction)
        outward = direction * (1 if level[0] else -1)
        # Past 0 lies another matter: a ratio of two parameters is level outward, yet breaks down there.
        near = np.array(lengths) <= 0.9 * own.min(initial=math.inf)
        if level[0] != level[1] and (np.array(rises)[:, near] > 10 * _AIM * self._tolerance).any():
            verdict.runaway[concerned] = np.sign(outward[concerned])
        else:
            verdict.unidentified |= concerned

    def _leaves_active(self, direction: Array, concerned: Array) -> bool:
        iterate, found = self._iterate, self._direction
        rows = iterate.jacobian[(found.multipliers != 0) & ~self._held.rows]
        crossed = np.abs(rows @ direction) > 1e-3 * (np.abs(rows) @ np.abs(direction))
        return bool(crossed.any() or found.bound_multipliers[concerned].any())

    def _probe(self, direction: Array, place: int) -> None:
        """Check a quadratic model that gives the direction curvature 1, outward from 0 for one parameter."""
        iterate = self._iterate
        direction = direction * (1 if iterate.x[place] >= 0 else -1)
        direction[np.abs(direction / self._scale) < 1e-8 * np.abs(direction / self._scale).max()] = 0.0
        aimed = math.sqrt(2 * _AIM * self._tolerance)
        own = abs(iterate.x[place] / direction[place])
        room = float(iterate.constraints.room(iterate.x, direction))
        length = min(aimed, room)
        rise = self._rise(length * direction) if length**2 / 2 > _VISIBLE * self._tolerance else math.nan
        if rise < 0.05 * length**2 / 2:
            level = True
        elif (math.isfinite(rise) and rise < 10 * length**2) or not own or self._verdict.better:
            level = False
        else:  # so far out the likelihood may overflow, so compare both sides at the parameter's own size
            outward = self._rise(min(own, room) * direction) if room else 0.0
            level = outward < _VISIBLE * self._tolerance and self._rise(-own * direction) > _AIM * self._tolerance
            level = level and room > 0
        if level and not self._verdict.better:
            self._verdict.flat.append(direction)
            self._verdict.runaway[place] = np.sign(direction[place])
        elif rise > 10 * length**2 and self._is_cornered(direction, length):
            # The curvature vanishes at the bound, so what was measured depends on where the iterations stopped.
            shares = np.abs(direction / self._scale)
            self._verdict.flat.append(direction)
            self._verdict.unidentified |= shares > 1e-3 * shares.max()

    def _is_cornered(self, direction: Array, length: float) -> bool:
        """Whether a direction of curvature 1 is nearly singular, and has a bound right behind it."""
        iterate = self._iterate
        behind = float(iterate.constraints.room(iterate.x, -direction))
        return behind < 1e-2 * length and float(np.abs(direction / self._scale).max()) > 30


def find_runaway(objective: Objective, iterate: Iterate, start: Array) -> Verdict | None:
    """For iterations that stalled: whether going on as they came costs nothing, while going back does.

    Under complete separation the cost sinks into its own rounding, and no derivative shows the way.
    """
    x, constraints = iterate.x, iterate.constraints
    travelled = x - start
    far = (np.abs(travelled) > 0.5 * np.abs(x)) & np.isinf(
        np.where(travelled > 0, constraints.upper, constraints.lower)
    )
    travelled = np.where(far, travelled, 0.0)
    points = [x + share * travelled for share in (0.5, 2.0, -0.95)]
    if not far.any() or not all(iterate.feasible(constraints.values(point)) for point in points):
        return None
    near, further, back = (objective.evaluate(point).cost - iterate.point.cost for point in points)
    if not (back > 0 and max(near, further) < 1e-9 * min(back, 1e3 * iterate.cost_scale + 1)):
        return None
    return Verdict(np.sign(travelled), np.zeros(len(x), dtype=bool), [travelled])
