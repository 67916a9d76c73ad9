"""The likelihood along a ridge: one parameter drives, and the others are maximised for each of its values.

This is natural parameter continuation with a secant predictor (Allgower and Georg 1990).
"""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import Code
from cml.optimize.iterate import Iterate
from cml.optimize.state import Task
from cml.optimize.stopping import VISIBLE
from cml.problem.differences.noise import measure_noise
from cml.problem.objective import Point

_NEWTON_UP_TO = 20  # parameters; ridges are ill-conditioned, which a secant rule learns too slowly
_ITERATIONS = 25
_MOST_STRIDES, _MOST_MISSES = 60, 3
_LIMIT = 3e-5  # of the log-likelihood: a stride that gains less has arrived at the limiting model
_NEARLY_LIMIT = 1e-2  # the same where rounding hides the rest of the way
_SLOW = 0.2  # gains that shrink by less than this factor call for longer strides
_LONGER, _SHORTER = 3.0, 0.5  # a parameter inside exp() would soon stride into the noise
_CLOSER = 0.1  # of the gap to a bound, in each stride
_TOUCHING = 1e-9  # of the first gap: as near to a bound as it is worth going
_WELL_ABOVE_NOISE = 20.0  # the ratio of a gain to the noise from which it is real
_PERSISTENT, _MOVING = 0.25, 0.01  # a parameter runs along if it keeps this much of its pace, and moves this share


class ContinuationPath(NamedTuple):
    """Points along a ridge, each as good as the last. ``arrived`` says that it never turned down."""

    driver: int
    points: list[Point]
    arrived: bool
    bound: float

    @property
    def ways(self) -> Array:
        """1 or -1 for each parameter that goes to infinity with the driver."""
        strides = np.diff([point.x for point in self.points[-3:]], axis=0)
        paces = strides / np.abs(strides[:, self.driver, None])
        persistent = paces[-1] * np.sign(paces[0]) >= _PERSISTENT * np.abs(paces[0])
        moving = np.abs(strides[-1]) > _MOVING * np.abs(self.points[-1].x)
        return np.sign(strides[-1]) * ((persistent & moving) | (np.arange(len(moving)) == self.driver))


class Continuation:
    def __init__(self, task: Task, iterate: Iterate, driver: int) -> None:
        self._task = task
        self._iterate = iterate
        self._lead = driver
        self._known = iterate.derivatives
        self._tolerance = task.stopping.tolerance(iterate)
        self.converged = False  # the latest solve

    def at(self, *guesses: Array) -> Point | None:
        """The best feasible point with the driver where the guesses have it, from the best of them."""
        problem, driver = self._task.problem, self._lead
        starts = [problem.objective.evaluate(problem.constraints.clip(guess)) for guess in guesses]
        start = min(starts, key=lambda point: point.cost)
        if math.isinf(start.cost):
            return None
        algorithm = "newton" if len(start.x) <= _NEWTON_UP_TO else "auto"
        held = problem.constraints.holding(driver, start.x[driver])
        task = self._task.auxiliary(held, self._tolerance, _ITERATIONS, algorithm)
        found = task.minimise(task, task.first_state(start, self._known))
        self.converged = found.code == Code.CONVERGED
        if found.iterate is None or not found.satisfies(held):
            return None
        point = problem.objective.evaluate(found.x)
        self._known = found.iterate.derivatives if point.cost < self._iterate.point.cost else self._known
        return point

    def follow(self, start: Array, chord: Array) -> ContinuationPath:
        """Go on in the direction of the chord while that costs nothing, and while the values are more than noise."""
        driver, constraints = self._lead, self._iterate.constraints
        bound = float((constraints.upper if chord[driver] > 0 else constraints.lower)[driver])
        # The start may lie before the noise that the tolerance has grown with.
        self._tolerance = min(
            self._tolerance, self._task.stopping.wanted(self._iterate) + _WELL_ABOVE_NOISE * self._noise(start)
        )
        first = self.at(start)
        if first is None:
            return ContinuationPath(driver, [], False, bound)
        points, gains, stride, misses = [first], [math.inf], float(chord[driver]), 0
        may_land = math.isfinite(bound)
        for _ in range(_MOST_STRIDES):
            here = points[-1]
            gap = bound - here.x[driver]
            if math.isfinite(bound) and abs(gap) <= _TOUCHING * abs(bound - start[driver]):
                return ContinuationPath(driver, points, True, bound)
            if math.isfinite(bound):
                stride = gap if may_land else gap * (1 - _CLOSER) / _LONGER**misses
            value = bound if may_land else here.x[driver] + stride
            point = self.at(*self._guesses(here.x, chord, value))
            gain = self._real_gain(here, point)
            if point is not None and gain >= -VISIBLE * self._tolerance:
                points, gains, chord = [*points, point], [*gains, gain], point.x - here.x
                if math.isinf(bound) and len(points) > 2 and gain < _LIMIT * self._iterate.unit:
                    return ContinuationPath(driver, points, True, bound)
                stride *= _LONGER if gain > _SLOW * gains[-2] or len(points) == 2 else _SHORTER
            elif may_land:
                may_land = False
            elif math.isnan(gain) and (misses := misses + 1) < _MOST_MISSES:
                stride /= _LONGER
            else:
                hidden = math.isnan(gain) or -gain < gains[-1]
                faded = len(points) > 2 and gains[-1] < _NEARLY_LIMIT * self._iterate.unit
                return ContinuationPath(
                    driver,
                    points,
                    (hidden and faded) or (math.isnan(gain) and len(points) < 3 and self._is_rest_negligible(gap)),
                    bound,
                )
        return ContinuationPath(driver, points, False, bound)

    def _is_rest_negligible(self, gap: float) -> bool:
        """Whether the rest of the way to a bound could gain nothing that matters."""
        return abs(gap * self._iterate.gradient[self._lead]) < _LIMIT * self._iterate.unit

    def _guesses(self, x: Array, chord: Array, value: float) -> list[Array]:
        guesses = [x + chord * ((value - x[self._lead]) / chord[self._lead]), x.copy()]
        for guess in guesses:
            guess[self._lead] = value
        return guesses

    def _real_gain(self, here: Point, point: Point | None) -> float:
        """NaN where the likelihood is undefined, or too noisy to tell."""
        if point is None:
            return math.nan
        gain = here.cost - point.cost
        trusted = max(min(abs(gain), self._iterate.unit) / _WELL_ABOVE_NOISE, self._tolerance)
        return gain if self._noise(point.x) <= trusted else math.nan

    def _noise(self, x: Array) -> float:
        return measure_noise(self._task.problem.objective.costs, x, self._known.lengths, self._iterate.constraints)
