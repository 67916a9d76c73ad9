"""The second-order test that a stationary point is a maximum, and a finite and unique one.

The reduced Hessian (Nocedal and Wright, theorem 12.6) names doubtful directions, and values along them decide.
"""

import math
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array
from cml.optimize.diagnosis.continuation import Continuation
from cml.optimize.diagnosis.curvature import Curvature
from cml.optimize.diagnosis.identification import Identification
from cml.optimize.diagnosis.probe import STRICT, Noisy, Probe
from cml.optimize.linear_algebra import ProjectedInverse
from cml.optimize.state import QuadraticModel, Task
from cml.optimize.stopping import VISIBLE
from cml.problem.objective import Point

DRIFT = 5e-5  # the relative change of the Hessian that the last step may bring
_CONCERNED = 1e-3  # of a direction's largest entry, in the parameters' own scales
_LEADING = 0.3  # the same for a parameter that may drive a continuation along it
_SCALES = tuple(10.0**power for power in range(-4, 1))  # of the distance at which the cost would change by its size
_SHARES = (0.1, 0.5, 0.9)  # of a parameter itself. Past 0 lies another matter: a ratio is level outward, yet has a pole
_ALMOST_ALL = 1 - 1e-12
_WALL = 10.0  # times a probe's aim: the rise behind a parameter that shows how far it has run
_STEP_NOISE = 10.0  # times the noise: a last step that promises less cannot be measured
_LENIENT = 4.0  # the factor by which a curvature that is well measured may change within the probe
_FURTHER, _MOVED = 5.0, 2e-3  # times the first way along a ridge; and standard errors that no solve leaves open
_BISECTIONS = 4
_CLIFF = 0.5  # of the log-likelihood: a fall this large at twice a level stretch makes that a plateau


@dataclass
class Findings:
    identification: Identification
    better: Point | None = None
    unsettled: bool = False  # the Hessian needs another look, one Newton step further on
    ridge: tuple[int, Array] | None = None  # a ridge that leads to a bound or to infinity: its driver, and a chord
    free: bool = False  # it is a maximum without the constraints that hardly press
    inconsistent: bool = False  # the Hessian will do, but only just
    peak: bool = False  # in some direction the likelihood falls both ways, though not as the Hessian says


class SecondOrderCheck:
    def __init__(self, task: Task, model: QuadraticModel) -> None:
        self._task = task
        self._iterate = model.iterate
        self.curvature = Curvature(model, task.stopping.tolerance(model.iterate))
        self._probe = Probe(task.problem.objective, self.curvature)
        self._found = Findings(Identification.clean(len(model.iterate.x)))

    def run(self, converged_slowly: bool, steady: bool, patient: bool) -> Findings:
        """``steady`` says that the Hessian has stopped changing; a ``patient`` check may ask for another step."""
        found, curvature, probe = self._found, self.curvature, self._probe
        steady = steady or curvature.direction.decrement < DRIFT**2
        watchful = patient and (converged_slowly or not steady)
        if self._is_confirmed(curvature.clear_inverse(constrained=False)):
            found.unsettled = watchful and self._drifts(-curvature.direction.step)
            found.better, found.free = probe.better, True
            return found
        if (inverse := curvature.clear_inverse(constrained=True)) and self._is_confirmed(inverse):
            step = inverse.times(curvature.lagrangian_gradient)
            found.unsettled = watchful and self._drifts(step)
            found.better = probe.better
            found.free = float(step @ curvature.lagrangian_gradient) < VISIBLE * curvature.tolerance
            return found
        directions, curvatures, weak, unsettled = curvature.spectrum()
        for number in np.flatnonzero(weak).tolist():
            weak[number] = not probe.is_quadratic(directions[number], curvatures[number])
        if patient and (weak & unsettled).any() and not probe.better:
            found.unsettled = True
            return found
        spread = directions[~weak].T / np.sqrt(curvatures[~weak])
        variances = (spread**2).sum(axis=1)
        self._errors = np.maximum(np.sqrt(variances), curvature.scale) * self._iterate.unit**0.5
        for direction in directions[weak]:
            self._judge(direction)
        for edge in curvature.cone_edges(directions) if weak.any() else ():
            self._scan(edge)
        for place in np.flatnonzero(curvature.doubtful(variances)).tolist():
            direction = spread @ spread[place] / math.sqrt(variances[place])
            if not (
                found.identification.undetermined[place] or probe.better or probe.is_quadratic(direction, 1.0, _LENIENT)
            ):
                self._judge(direction / np.linalg.norm(direction / curvature.scale))
        if watchful and not (found.identification.flat or probe.better):
            found.unsettled = self._drifts(spread @ (spread.T @ self._iterate.gradient))
        gain = float(((curvature.lagrangian_gradient @ spread) ** 2).sum())
        found.free = not weak.any() and gain < VISIBLE * curvature.tolerance
        found.better, found.inconsistent = probe.better, not found.identification.flat and curvature.is_inconsistent
        return found

    def _is_confirmed(self, inverse: ProjectedInverse | None) -> bool:
        """Whether there is an inverse, and the likelihood follows it wherever a parameter is in doubt."""
        if inverse is None:
            return False
        size, variances = len(inverse.loose), inverse.variances
        doubtful = np.flatnonzero(self.curvature.doubtful(variances) & inverse.loose).tolist()
        columns = (inverse.times(1.0 * (np.arange(size) == at)) / math.sqrt(variances[at]) for at in doubtful)
        return all(self._probe.is_quadratic(column, 1.0, _LENIENT) for column in columns)

    def _drifts(self, step: Array) -> bool:
        """Looking far past the last step exposes an inflection point, and measures the third derivative."""
        bend = float(step @ self.curvature.hessian @ step)
        if not bend > 0:
            return False
        length, distance = math.sqrt(2 * self.curvature.aim), math.sqrt(bend)
        excess = self._probe.rise(-step * (length / distance)) + length * distance - length**2 / 2
        return 6 * abs(excess) / length**3 * distance > DRIFT and bend > _STEP_NOISE * self._iterate.derivatives.noise

    def _concerned(self, direction: Array) -> Array:
        shares = np.abs(direction / self.curvature.scale)
        return shares > _CONCERNED * shares.max()

    def _scan(self, direction: Array) -> tuple[Array, Array, float]:
        """Lengths, the rises at them on both sides, and the length at which the first parameter doubles or vanishes."""
        x = self._iterate.x
        own = float(np.abs(x / direction)[self._concerned(direction) & (x != 0)].min(initial=math.inf))
        lengths = [math.sqrt(self.curvature.magnitude) * scale for scale in _SCALES]
        # A parameter may have run so far that only the way back to its start shows any fall.
        ratios = (self._task.problem.start / x)[self._concerned(direction)]
        homeward = 1 - float(ratios.max()) if len(ratios) and (ratios > 0).all() else 0.0
        shares = (*_SHARES, min(homeward, _ALMOST_ALL)) if _SHARES[-1] < homeward else _SHARES
        lengths = sorted(lengths + [share * own for share in shares if own < math.inf])
        rises, main = np.full((2, len(lengths)), np.nan), direction * self._concerned(direction)
        for row, side in zip(rises, (1, -1), strict=True):
            room = self._iterate.constraints.room(x, side * main)
            for at, length in enumerate(lengths if direction.any() else ()):
                try:
                    rise = self._probe.rise(
                        side * length * direction, checks_noise=not (row > self._probe.visible).any()
                    )
                except Noisy:  # level as far as anything can be seen; beyond the noise lies nonsense
                    row[at] = 0.0
                    break
                row[at] = rise if length < room else np.nan  # a bound has bent the line, which may still find better
        # Far out, a likelihood may overflow however level it is.
        return np.array(lengths), np.where(np.isinf(rises) & (np.array(lengths) > own), np.nan, rises), own

    def _judge(self, direction: Array) -> None:
        """Look both ways, near and far, along a direction without a curvature that can be trusted."""
        found, concerned = self._found, self._concerned(direction)
        if self._probe.better or found.ridge:
            return
        lengths, rises, own = self._scan(direction)
        if self._probe.better or np.isnan(rises).all():
            return
        falling = rises > self._probe.visible
        level: Array = np.array([not side.any() for side in falling])
        if level.all():
            self._mark(found.identification.unidentified, direction)
        elif not level.any():
            self._judge_by_profile(direction, lengths, rises, own)
        else:
            outward, back = (direction, 1) if level[0] else (-direction, 0)
            outward = np.where(concerned, outward, 0.0)
            if math.isfinite(self._iterate.constraints.room(self._iterate.x, outward)):
                steep = lengths[rises[back] > _CLIFF * self._iterate.unit]
                if not (len(steep) and self._is_end_of_ridge(outward, float(steep[0]))):
                    self._judge_near_bound(outward, float(lengths[falling[back]][0]))
            elif np.isnan(rises[1 - back]).all():
                if not self._leaves_active(outward):
                    self._mark(found.identification.uncurved, direction)
            elif (rises[back, lengths < own] > _WALL * self.curvature.aim).any():
                self._mark_infinite(outward, direction)
            else:
                self._mark(found.identification.unidentified, direction)

    def _mark(self, kind: Array, direction: Array) -> None:
        kind |= self._concerned(direction)
        self._found.identification.flat.append(direction)

    def _mark_infinite(self, outward: Array, direction: Array) -> None:
        identification = self._found.identification
        identification.infinite = np.where(outward != 0, np.sign(outward), identification.infinite)
        identification.flat.append(direction)

    def _is_end_of_ridge(self, outward: Array, length: float) -> bool:
        """Whether a curved ridge leads inward from the bound, level where a straight line has long fallen."""
        iterate = self._iterate
        continuation = Continuation(self._task, iterate, int(np.abs(outward / self.curvature.scale).argmax()))
        for share in _SHARES[:2]:  # the ridge may end sooner, on another bound
            inside = continuation.at(iterate.x - share * length * outward)
            fall = self._probe.rise(-share * length * outward)
            if inside is None or abs(inside.cost - iterate.point.cost) > self._probe.visible:
                return False
            if fall > _WALL * self.curvature.aim:
                self._mark(self._found.identification.unidentified, outward)
                self._mark_moving(continuation, [inside])
                return True
        return False

    def _judge_near_bound(self, outward: Array, falls_at: float) -> None:
        """Level up to a bound and lower inside: the maximum is on the bound, unless the level stretch is a plateau."""
        x, constraints, probe = self._iterate.x, self._iterate.constraints, self._probe
        gaps = np.where(outward > 0, constraints.upper - x, x - constraints.lower) / np.abs(outward)
        driver, level_to = int(np.nanargmin(np.where(outward != 0, gaps, np.nan))), falls_at * _SCALES[-2]
        for _ in range(_BISECTIONS):
            middle = math.sqrt(level_to * falls_at)
            level_to, falls_at = (
                (level_to, middle) if probe.rise(-middle * outward) > probe.visible else (middle, falls_at)
            )
        if _CLIFF * self._iterate.unit < probe.rise(-(2 * level_to + gaps[driver]) * outward) < math.inf:
            self._mark(self._found.identification.unidentified, outward)
        else:
            self._found.ridge = driver, outward

    def _leaves_active(self, direction: Array) -> bool:
        """Whether a constraint that takes the direction out of the covariance is what closes it."""
        rows = self._iterate.jacobian[
            (self.curvature.direction.multipliers != 0) & ~self.curvature.active_set.strong.rows
        ]
        return bool((np.abs(rows @ direction) > _CONCERNED * (np.abs(rows) @ np.abs(direction))).any())

    def _is_as_curved(self, point: Point) -> bool:
        """Whether the Lagrangian's Hessian or the likelihood's own predicts the fall to this point."""
        iterate, offset = self._iterate, point.x - self._iterate.x
        falls = (float(offset @ one @ offset) / 2 for one in (self.curvature.hessian, iterate.derivatives.hessian))
        return any(fall / STRICT < point.cost - iterate.point.cost < fall * STRICT for fall in falls)

    def _judge_by_profile(self, direction: Array, lengths: Array, rises: Array, own: float) -> None:
        """A straight line leaves a curved ridge, so the other parameters are maximised anew on each side."""
        found, iterate, visible = self._found, self._iterate, self._probe.visible
        # The driver changes most in its own scale or, where that is one of several, as a share of itself.
        shares = np.abs(direction / self.curvature.scale)
        driver = int(np.where(shares > _LEADING * shares.max(), np.abs(direction) / iterate.sizes, 0.0).argmax())
        defined = ~np.isinf(rises).any(axis=0)
        falls = defined & (rises > self.curvature.aim).any(axis=0)
        length = max(lengths[falls][0] if falls.any() else lengths[defined][-1:].sum(), lengths[0])
        length = max(length, _SHARES[0] * own) if own < lengths[-1] else length
        continuation = Continuation(self._task, iterate, driver)
        sides = [continuation.at(iterate.x + side * length * direction) for side in (1, -1)]
        moved = [point for point in sides if point is not None and point.x[driver] != iterate.x[driver]]
        level = [point for point in moved if point.cost < iterate.point.cost + visible]
        best = min(level, key=lambda point: point.cost, default=None)
        if best is None and moved and all(self._is_as_curved(point) for point in moved):
            return  # only constraints that meet awkwardly had hidden the curvature
        if best is None:
            found.peak = True
            self._mark(found.identification.uncurved, direction)
        elif len(level) == len(moved) and best.cost > iterate.point.cost - visible:
            outward = direction * (iterate.x[driver] / direction[driver])
            if self._rises_from_start(continuation, driver, outward):
                found.ridge = driver, _SHARES[0] * outward
            else:
                self._mark(found.identification.unidentified, direction)
                self._mark_moving(continuation, level)
        else:
            found.ridge = driver, best.x - iterate.x

    def _mark_moving(self, continuation: Continuation, level: list[Point]) -> None:
        """A parameter may be stationary along a curved ridge here, and so be no part of its direction, and yet move."""
        iterate, moved = self._iterate, np.zeros(len(self._iterate.x))
        for near in level:
            far = continuation.at(near.x + _FURTHER * (near.x - iterate.x))
            is_level = far is not None and abs(far.cost - iterate.point.cost) < self._probe.visible
            moved = np.maximum(moved, np.abs((far if far and is_level else near).x - iterate.x))
        if (more := (moved > _MOVED * self._errors) & ~self._found.identification.undetermined).any():
            self._found.identification.unidentified |= more

    def _rises_from_start(self, continuation: Continuation, driver: int, outward: Array) -> bool:
        """Whether a ridge that is level here is lower on the way that the driver has come."""
        iterate, share = self._iterate, 1 - self._task.problem.start[driver] / self._iterate.x[driver]
        if not share > _SHARES[1]:
            return False
        back = continuation.at(iterate.x - min(share, _SHARES[-1]) * outward)
        return (
            back is not None and continuation.converged and back.cost > iterate.point.cost + _WALL * self.curvature.aim
        )
