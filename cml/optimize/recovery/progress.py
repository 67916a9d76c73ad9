"""A look back along the trail, for iterations that get nowhere: the wrong sign, a corner, a creeping parameter."""

import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure
from cml.optimize.diagnosis.continuation import Continuation
from cml.optimize.diagnosis.sign import check_sign
from cml.optimize.iterate import Iterate
from cml.optimize.recovery.limiting_model import solve_limiting_model
from cml.optimize.recovery.nonsmooth_constraint import maximise_on_nonsmooth_constraint
from cml.optimize.solution import Solution
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.problem.constraints.canonical import Constraints
from cml.problem.differences.noise import measure_noise

NOISY = "the log-likelihood has noise"
_WINDOW = 8  # iterations between looks, and the shortest stretch that is looked at
_SMALL_GAIN = 0.05  # of the log-likelihood, over a stretch
_SLOW = 0.1  # gains that shrink faster from one half of a stretch to the next will end by themselves
_TRAVELLED = 1.1  # the factor by which a parameter, or its gap to a bound, must have changed in each half
_STEADY, _CRAWLED = 0.9, 1.0005  # where the gains shrink less than this, far less travel will do
_MOST_DRIVERS = 3
_SETTLING = 0.1  # of the log-likelihood: the last part of the climb, in which only what runs away still moves
_CALM, _FURTHER = 10.0, 1.5  # how much less noise an earlier point must have, and how the looks back are spaced
_FIRST_STRIDE = 0.3  # of the way that was come, or of the lead
_VANISHED = 1e-8  # of the start
_ONE_OBSERVATION, _FEW = 0.4, 0.2  # what one adds per logarithm of a variance, less a margin; and a share of all
_ZIGZAG = 3  # steps of a stretch that had to be cut
_FEASIBLE = 1e-6  # of a constraint's scale, for the gains along the trail to be real
_DIVERGED = 100.0  # times the size of the best feasible log-likelihood


def check_progress(task: Task, state: State, model: QuadraticModel) -> Move | Solution | None:
    trail = state.recent
    if task.own:
        check_sign(task, state, model)
    if not trail or len(trail) % _WINDOW:
        return None
    _check_divergence(state, model)
    if task.rough or task.settings._step_limit:
        return None
    _check_degenerate_scale(task, state, model)
    cut = sum(record.step.step_length < 1 for record in trail[-_WINDOW:])
    if (
        task.problem.constraints.nonlinear
        and cut >= _ZIGZAG
        and (found := maximise_on_nonsmooth_constraint(task, state, model, False))
    ):
        return found
    return _follow_slow_drift(task, state, model) if model.iterate.feasible(tolerance=_FEASIBLE) else None


def _check_divergence(state: State, model: QuadraticModel) -> None:
    """Outside the constraints and far below a feasible point, the iterations are buying feasibility at any price."""
    best = min((record.cost for record in state.recent if record.feasible), default=math.inf)
    if state.point.cost > best + _DIVERGED * (abs(best) + 1) and not model.iterate.feasible():
        raise divergence_failure(model.iterate)


def divergence_failure(iterate: Iterate) -> NumericalFailure:
    broken = iterate.constraints.pick(iterate.broken)
    return NumericalFailure.stall(f"the iterations left {broken} and found no way back; try other start values")


def _follow_slow_drift(task: Task, state: State, model: QuadraticModel) -> Move | Solution | None:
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
            path = Continuation(task, model.iterate, int(travel.argmax())).follow(state.point.x, chord)
            # On a bound where the likelihood is defined, ordinary iterations can take over.
            landed = path.points and path.points[-1].x[path.driver] == path.bound
            return solve_limiting_model(task, state, model, path._replace(arrived=False) if landed else path)
    return None


def _check_degenerate_scale(task: Task, state: State, model: QuadraticModel) -> None:
    """A few observations gain the same with each halving of a scale that has all but vanished."""
    iterate, problem = model.iterate, task.problem
    for place in problem.constraints.positive:
        lower = problem.constraints.lower[place]
        gap, lagrangian_gradient = iterate.x[place] - lower, iterate.gradient[place] * (iterate.x[place] - lower)
        few = _ONE_OBSERVATION < lagrangian_gradient < _FEW * (problem.objective.nobs or 0.0)
        if few and gap < _VANISHED * (state.recent[0].x[place] - lower):
            raise NumericalFailure(
                Code.FUNCTION_FAILED,
                f"the likelihood rises without limit as {problem.names[place]} goes to {lower:g}, as when a component "
                "of a mixture shrinks onto one observation. Bound it away from there, or try other start values",
            )


def noise_at(task: Task, model: QuadraticModel, x: Array) -> float:
    return measure_noise(task.problem.objective.costs, x, model.iterate.derivatives.lengths, task.problem.constraints)


def noise_failure(noise: float) -> NumericalFailure:
    return NumericalFailure.stall(
        f"{NOISY} of about {noise:.1g}, which hides the maximum. Look for single precision, "
        "random draws that change between calls, a loose tolerance, or large terms that cancel"
    )


def extrapolate_path(task: Task, state: State, model: QuadraticModel) -> Move | Solution | None:
    """Go on as the iterations came, with each likely lead in turn; from before the noise, if that has taken over."""
    places = [(one.x, one.cost) for one in state.recent] + [(state.point.x, state.point.cost)]
    noise, last = noise_at(task, model, state.point.x), len(places) - 1
    if noise > (wanted := task.stopping.wanted(model.iterate)):
        earlier = dict.fromkeys(max(last - round(_FURTHER**power), 0) for power in range(2 * last.bit_length()))
        last = next((at for at in earlier if noise_at(task, model, places[at][0]) < min(noise / _CALM, wanted)), last)
    start, cost = places[last]
    first = next((at for at in range(last - 1, -1, -1) if places[at][1] > cost + _SETTLING * model.iterate.unit), 0)
    travel = _travel(places[first][0], start, task.problem.constraints)
    for driver in np.argsort(-travel)[: min(_MOST_DRIVERS, int((travel > _TRAVELLED).sum()))].tolist():
        path = Continuation(task, model.iterate, driver).follow(start, (start - places[first][0]) * _FIRST_STRIDE)
        if outcome := solve_limiting_model(task, state, model, path):
            return outcome
    return None


def _travel(before: Array, after: Array, constraints: Constraints) -> Array:
    """The factor by which each parameter has neared the bound ahead of it, or has grown if there is none."""
    bound = np.where(after > before, constraints.upper, constraints.lower)
    factors = np.where(np.isinf(bound), after / before, (bound - before) / (bound - after))
    return np.where(np.isfinite(factors), factors, 0.0)
