"""A look back along the trail, for iterations that get nowhere: the wrong sign, a corner, a creeping parameter."""

import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure
from cml.optimize.diagnosis.continuation import Ridge
from cml.optimize.diagnosis.sign import check_sign
from cml.optimize.iterate import Iterate
from cml.optimize.recovery.limiting_model import to_limit
from cml.optimize.recovery.nonsmooth_constraint import in_corner
from cml.optimize.solution import Solution
from cml.optimize.state import Model, Move, State, Task
from cml.problem.constraints.canonical import Constraints
from cml.problem.differences.noise import measure_noise

NOISY = "the log-likelihood has noise"
_WINDOW = 8  # iterations between looks, and the shortest stretch that is looked at
_SMALL_GAIN = 0.05  # of the log-likelihood, over a stretch
_SLOW = 0.1  # gains that shrink faster from one half of a stretch to the next will end by themselves
_TRAVELLED = 1.1  # the factor by which a parameter, or its gap to a bound, must have changed in each half
_STEADY, _CRAWLED = 0.9, 1.0005  # where the gains shrink less than this, far less travel will do
_MOST_LEADS = 3
_SETTLING = 0.1  # of the log-likelihood: the last part of the climb, in which only what runs away still moves
_CALM, _FURTHER = 10.0, 1.5  # how much less noise an earlier point must have, and how the looks back are spaced
_FIRST_STRIDE = 0.3  # of the way that was come, or of the lead
_VANISHED = 1e-8  # of the start
_ONE_OBSERVATION, _FEW = 0.4, 0.2  # what one adds per logarithm of a variance, less a margin; and a share of all
_ZIGZAG = 3  # steps of a stretch that had to be cut
_FEASIBLE = 1e-6  # of a constraint's scale, for the gains along the trail to be real
_EXILE = 100.0  # times the size of the best feasible log-likelihood


def review_course(task: Task, state: State, model: Model) -> Move | Solution | None:
    trail = state.recent
    if task.own:
        check_sign(task, state, model)
    if not trail or len(trail) % _WINDOW:
        return None
    _check_for_exile(state, model)
    if task.rough or task.settings._step_limit:
        return None
    _check_for_spike(task, state, model)
    cut = sum(footprint.step.step_length < 1 for footprint in trail[-_WINDOW:])
    if task.problem.constraints.nonlinear and cut >= _ZIGZAG and (found := in_corner(task, state, model, False)):
        return found
    return _creeping(task, state, model) if model.iterate.feasible(tolerance=_FEASIBLE) else None


def _check_for_exile(state: State, model: Model) -> None:
    """Outside the constraints and far below a feasible point, the iterations are buying feasibility at any price."""
    best = min((footprint.cost for footprint in state.recent if footprint.feasible), default=math.inf)
    if state.point.cost > best + _EXILE * (abs(best) + 1) and not model.iterate.feasible():
        raise exile_failure(model.iterate)


def exile_failure(iterate: Iterate) -> NumericalFailure:
    broken = iterate.constraints.pick(iterate.broken)
    return NumericalFailure.stall(f"the iterations left {broken} and found no way back; try other start values")


def _creeping(task: Task, state: State, model: Model) -> Move | Solution | None:
    trail = state.recent
    # A slow crawl shows only over long stretches, which are looked at less often.
    spans = (_WINDOW << power for power in range(len(trail).bit_length()))
    for span in (span for span in spans if span <= len(trail) and not len(trail) % max(span // 4, _WINDOW)):
        first, middle = trail[-span], trail[-span // 2]
        early, late = first.cost - middle.cost, middle.cost - state.point.cost
        if not abs(early) + abs(late) < _SMALL_GAIN * model.iterate.unit:
            continue
        constraints = task.problem.constraints
        travel = np.minimum(_travel(first.x, middle.x, constraints), _travel(middle.x, state.point.x, constraints))
        chord = state.point.x - middle.x
        bounded = np.isfinite(np.where(chord > 0, constraints.upper, constraints.lower))
        travel[(chord * (middle.x - first.x) <= 0) | (~bounded & (late < _SLOW * early))] = 0.0
        if travel.max() > (_CRAWLED if late > _STEADY * early > 0 else _TRAVELLED):
            chord *= 1.0 if bounded[travel.argmax()] else max(_FIRST_STRIDE / (travel.max() - 1), 1.0)
            journey = Ridge(task, model.iterate, int(travel.argmax())).follow(state.point.x, chord)
            # On a bound where the likelihood is defined, ordinary iterations can take over.
            landed = journey.points and journey.points[-1].x[journey.lead] == journey.bound
            return to_limit(task, state, model, journey._replace(arrived=False) if landed else journey)
    return None


def _check_for_spike(task: Task, state: State, model: Model) -> None:
    """A few observations gain the same with each halving of a scale that has all but vanished."""
    iterate, problem = model.iterate, task.problem
    for place in problem.constraints.positive:
        lower = problem.constraints.lower[place]
        gap, pull = iterate.x[place] - lower, iterate.gradient[place] * (iterate.x[place] - lower)
        few = _ONE_OBSERVATION < pull < _FEW * (problem.objective.nobs or 0.0)
        if few and gap < _VANISHED * (state.recent[0].x[place] - lower):
            raise NumericalFailure(
                Code.FUNCTION_FAILED,
                f"the likelihood rises without limit as {problem.names[place]} goes to {lower:g}, as when a component "
                "of a mixture shrinks onto one observation. Bound it away from there, or try other start values",
            )


def noise_at(task: Task, model: Model, x: Array) -> float:
    return measure_noise(task.problem.objective.costs, x, model.iterate.derivatives.lengths, task.problem.constraints)


def noise_failure(noise: float) -> NumericalFailure:
    return NumericalFailure.stall(
        f"{NOISY} of about {noise:.1g}, which hides the maximum. Look for single precision, "
        "random draws that change between calls, a loose tolerance, or large terms that cancel"
    )


def retrace(task: Task, state: State, model: Model) -> Move | Solution | None:
    """Go on as the iterations came, with each likely lead in turn; from before the noise, if that has taken over."""
    places = [(one.x, one.cost) for one in state.recent] + [(state.point.x, state.point.cost)]
    noise, last = noise_at(task, model, state.point.x), len(places) - 1
    if noise > (wanted := task.stopping.wanted(model.iterate)):
        earlier = dict.fromkeys(max(last - round(_FURTHER**power), 0) for power in range(2 * last.bit_length()))
        last = next((at for at in earlier if noise_at(task, model, places[at][0]) < min(noise / _CALM, wanted)), last)
    start, cost = places[last]
    first = next((at for at in range(last - 1, -1, -1) if places[at][1] > cost + _SETTLING * model.iterate.unit), 0)
    travel = _travel(places[first][0], start, task.problem.constraints)
    for lead in np.argsort(-travel)[: min(_MOST_LEADS, int((travel > _TRAVELLED).sum()))].tolist():
        journey = Ridge(task, model.iterate, lead).follow(start, (start - places[first][0]) * _FIRST_STRIDE)
        if outcome := to_limit(task, state, model, journey):
            return outcome
    return None


def _travel(before: Array, after: Array, constraints: Constraints) -> Array:
    """The factor by which each parameter has neared the bound ahead of it, or has grown if there is none."""
    bound = np.where(after > before, constraints.upper, constraints.lower)
    factors = np.where(np.isinf(bound), after / before, (bound - before) / (bound - after))
    return np.where(np.isfinite(factors), factors, 0.0)
