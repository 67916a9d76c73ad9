"""Tests of the iterations so far: divergence, a vanishing scale, a slow drift, and noise."""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure, Reason
from cml.optimize.state import QuadraticModel, State, Task
from cml.optimize.termination import infeasible_failure
from cml.problem.constraints.canonical import Constraints
from cml.problem.differences.noise import measure_noise

WINDOW = 8  # iterations between tests, and the shortest stretch that is tested
_SMALL_GAIN = 0.05  # of the log-likelihood, over a stretch
_SLOW = 0.1  # gains that shrink faster from one half of a stretch to the next will end by themselves
_TRAVELLED = 1.1  # the factor by which a parameter, or its gap to a bound, must have changed in each half
_STEADY, _CRAWLED = 0.9, 1.0005  # where the gains shrink less than this, far less travel will do
_MOST_DRIVERS = 3
_SETTLING = 0.1  # of the log-likelihood: the last part of the climb, in which only what runs away still moves
_QUIETER, _FURTHER = 10.0, 1.5  # how much less noise an earlier point must have, and how such points are spaced
_FIRST_STRIDE = 0.3  # of the way that was come, or of the driving parameter
_VANISHED = 1e-8  # of the start
_ONE_OBSERVATION, _FEW = 0.4, 0.2  # what one adds per logarithm of a variance, less a margin; and a share of all
_DIVERGED = 100.0  # times the size of the best feasible log-likelihood
_LARGE_VIOLATION, _STRAYED = 1e-2, 10.0  # of a constraint's scale; and times the violations at the first point


class Drift(NamedTuple):
    """A ridge that the iterations seem to follow: its driving parameter, a point on it, and a chord along it."""

    driver: int
    start: Array
    chord: Array


def check_divergence(state: State, model: QuadraticModel) -> None:
    """Outside the constraints and far below a feasible point, the iterations are buying feasibility at any price."""
    best = min((record.cost for record in state.history if record.feasible), default=math.inf)
    if state.point.cost > best + _DIVERGED * (abs(best) + 1) and not model.iterate.feasible():
        raise infeasible_failure(state, model.iterate)


def has_strayed(state: State, model: QuadraticModel) -> bool:
    """Whether a violation is large, and all through the last stretch has been far above the first point's."""
    iterate, constraints = model.iterate, model.iterate.constraints
    if not constraints.nonlinear or iterate.feasible(tolerance=_LARGE_VIOLATION):
        return False
    points = (state.history[0].x, state.history[-WINDOW // 2].x, iterate.x)
    first, *later = ((constraints.violations(constraints.values(x)) / iterate.row_scales).sum() for x in points)
    return bool(min(later) > _STRAYED * first)


def check_vanishing_scale(task: Task, state: State, model: QuadraticModel) -> None:
    """Raises code 3 if a few observations gain the same with each halving of a scale that has all but vanished."""
    iterate, problem = model.iterate, task.problem
    for place in problem.constraints.positive:
        lower = problem.constraints.lower[place]
        gap = iterate.x[place] - lower
        few = _ONE_OBSERVATION < iterate.gradient[place] * gap < _FEW * (problem.objective.nobs or 0.0)
        if few and gap < _VANISHED * (state.history[0].x[place] - lower):
            raise NumericalFailure(
                Code.FUNCTION_FAILED,
                f"the likelihood rises without limit as {problem.names[place]} goes to {lower:g}, as when a component "
                "of a mixture shrinks onto one observation. Bound it away from there, or try other start values",
            )


def slow_drift(state: State, model: QuadraticModel) -> Drift | None:
    """A parameter that keeps growing, or nearing a bound, for next to no gain."""
    history, constraints = state.history, model.iterate.constraints
    # A slow drift shows only over long stretches, which are tested less often.
    spans = (WINDOW << power for power in range(len(history).bit_length()))
    for span in (span for span in spans if span <= len(history) and not len(history) % max(span // 4, WINDOW)):
        first, middle = history[-span], history[-span // 2]
        early, late = first.cost - middle.cost, middle.cost - state.point.cost
        if not abs(early) + abs(late) < _SMALL_GAIN * model.iterate.unit:
            continue
        travel = np.minimum(_travel(first.x, middle.x, constraints), _travel(middle.x, state.point.x, constraints))
        chord = state.point.x - middle.x
        bounded = np.isfinite(np.where(chord > 0, constraints.upper, constraints.lower))
        travel[(chord * (middle.x - first.x) <= 0) | (~bounded & (late < _SLOW * early))] = 0.0
        if travel.max() > (_CRAWLED if late > _STEADY * early > 0 else _TRAVELLED):
            chord *= 1.0 if bounded[travel.argmax()] else max(_FIRST_STRIDE / (travel.max() - 1), 1.0)
            return Drift(int(travel.argmax()), state.point.x, chord)
    return None


def last_drifts(task: Task, state: State, model: QuadraticModel) -> list[Drift]:
    """The parameters that moved most in the last part of the climb; before the noise, if that has taken over."""
    places = [(one.x, one.cost) for one in state.history] + [(state.point.x, state.point.cost)]
    noise, last = noise_at(task, model, state.point.x), len(places) - 1
    if noise > (wanted := task.stopping.wanted(model.iterate)):
        earlier = dict.fromkeys(max(last - round(_FURTHER**power), 0) for power in range(2 * last.bit_length()))
        quiet = min(noise / _QUIETER, wanted)
        last = next((at for at in earlier if noise_at(task, model, places[at][0]) < quiet), last)
    start, cost = places[last]
    first = next((at for at in range(last - 1, -1, -1) if places[at][1] > cost + _SETTLING * model.iterate.unit), 0)
    travel = _travel(places[first][0], start, task.problem.constraints)
    drivers = np.argsort(-travel)[: min(_MOST_DRIVERS, int((travel > _TRAVELLED).sum()))].tolist()
    return [Drift(driver, start, (start - places[first][0]) * _FIRST_STRIDE) for driver in drivers]


def _travel(before: Array, after: Array, constraints: Constraints) -> Array:
    """The factor by which each parameter has neared the bound ahead of it, or has grown if there is none."""
    bound = np.where(after > before, constraints.upper, constraints.lower)
    factors = np.where(np.isinf(bound), after / before, (bound - before) / (bound - after))
    return np.where(np.isfinite(factors), factors, 0.0)


def noise_at(task: Task, model: QuadraticModel, x: Array) -> float:
    return measure_noise(task.problem.objective.costs, x, model.iterate.derivatives.lengths, task.problem.constraints)


def noise_failure(noise: float) -> NumericalFailure:
    detail = (
        f"the log-likelihood has noise of about {noise:.1g}, which hides the maximum. Look for single precision, "
        "random draws that change between calls, a loose tolerance, or large terms that cancel"
    )
    return NumericalFailure(Code.LINE_SEARCH_FAILED, detail, Reason.NOISE)
