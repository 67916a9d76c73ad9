"""The step along the direction, and the state after it."""

import math

import numpy as np

from cml.arrays import some
from cml.optimize.direction.rules import NEAR
from cml.optimize.direction.schedule import Schedule
from cml.optimize.solution import IterationRecord
from cml.optimize.state import Memory, Move, QuadraticModel, State, Task
from cml.optimize.step.merit import INDISTINCT, ROUNDING, Line, merit_of
from cml.optimize.step.searches import improve, step_length
from cml.optimize.stopping import FAR_OUT, TRUSTED
from cml.problem.differences.noise import measure_noise
from cml.problem.objective import Point

_MOST_STAGNANT = 5  # steps in a row that gain nothing, before the true Hessian is asked for; and as many with it
_CRAWL, _CRAWLING_GAIN = 1e-3, 1e-7  # a step this short is stagnant if it gains less than this share of the cost's size
_SURE = 0.1  # the optimism with which a Hessian is still saved
_CONFIRMING = 30.0  # a decrement predicted this far below the tolerance will surely meet it
_MOST_REACH, _LEAST_REACH, _REACH_GROWTH, _REACH_FALL = 100.0, 1e-3, 4.0, 0.1
_CUT, _WIDER_AFTER_CUT, _WIDER = 0.3, 2.0, 3.0  # a step length that shows a poor model; the radius over the step
_LEAST_RADIUS = 0.1  # standard errors, within which a short step is the sign of a kink or of noise instead
_SETTLING = 0.1  # a gain of the log-likelihood after which neither a leap nor a much larger gain is to be expected
_SETTLED_SHARE = 3e-4  # of the cost's size: the same for large data
_SURPRISE = 10.0  # the factor on the last gain, or on a parameter, that is a surprise then
_DRIFTING = 1.02  # growth that is suspect far out, where a parameter is within a standard error of 0


def line_search(task: Task, state: State, model: QuadraticModel) -> Move | None:
    """A better point along the direction, or None."""
    if state.stagnant >= _MOST_STAGNANT * (2 if model.exact else 1):
        return None
    iterate, direction, history = model.iterate, model.direction, state.history
    merit = merit_of(task, state, model)
    full_steps = not history or history[-1].step.step_length >= 1
    schedule = _planned(task, state, model) if full_steps else state.schedule.reusing_hessian(reuse=False)
    line = Line(merit, direction, schedule.rule.needs if full_steps else None)
    found = step_length(line, task.settings) if line.slope < INDISTINCT * merit.noise else None
    if found is None:
        return None
    length, search = found
    if schedule.automatic and search == "stepbt":
        length = improve(line, length, task.stopping.visible(iterate))
    gain, point = line.value - line(length), line.point(length)
    if _is_gain_noise(task, state, model, point, gain):
        return None
    negligible = max(ROUNDING * merit.noise, _CRAWLING_GAIN * iterate.cost_scale if length < _CRAWL else 0.0)
    return Move(point, search, length, False, gain <= negligible, merit.penalties, schedule)


def _planned(task: Task, state: State, model: QuadraticModel) -> Schedule:
    """The next rule is chosen before the step, so that one pass can give both the value and the derivatives."""
    iterate, direction, stopping = model.iterate, model.direction, task.stopping
    if not direction.decrement < NEAR * iterate.cost_scale:
        return state.schedule.reusing_hessian(reuse=False)
    settled = direction.decrement < max(_SETTLING * iterate.unit, _SETTLED_SHARE * iterate.cost_scale)
    if settled and task.problem.objective.cheap_hessian and not state.schedule.reuses_hessian:
        return state.schedule.finishing()
    schedule = state.schedule.reusing_hessian(
        model.rule.name == "newton" and not stopping.imminent(iterate, direction, _SURE)
    )
    rate = direction.decrement / ((state.last and state.last.direction.decrement) or math.inf)
    return schedule.finishing() if 0 < rate * direction.decrement < stopping.wanted(iterate) / _CONFIRMING else schedule


def _is_gain_noise(task: Task, state: State, model: QuadraticModel, point: Point, gain: float) -> bool:
    """Where large terms cancel, as in a gamma function far out, a leap can find rounding that looks like a gain."""
    iterate = model.iterate
    earlier = state.history[-1].cost - iterate.point.cost if state.history else math.inf
    if not abs(earlier) < _SETTLING * iterate.unit or not gain > task.stopping.tolerance(iterate):
        return False
    before, after = np.abs(iterate.x), np.abs(point.x)
    drifting = (after > np.maximum(_DRIFTING * before, FAR_OUT)) & (after**2 * model.matrix.diagonal() < iterate.unit)
    if gain < _SURPRISE * abs(earlier) and not some(drifting | (after > 2 * before + 1) | (after * _SURPRISE < before)):
        return False
    noise = measure_noise(task.problem.objective.costs, point.x, iterate.derivatives.lengths, iterate.constraints)
    return noise * TRUSTED > max(gain, TRUSTED * task.stopping.tolerance(iterate))


def advance(task: Task, state: State, model: QuadraticModel, move: Move, shown: bool = True) -> State:
    """Make the move, as one iteration of the run."""
    iterate, point, length = model.iterate, move.point, move.length
    step = task.run.record(task.problem, point.x, point.cost, (model.rule.name, move.search, length), model, shown)
    history = (*state.history, IterationRecord(state.point.x, state.point.cost, iterate.feasible(), step))
    change = abs(point.cost - state.point.cost) / (task.problem.objective.nobs or 1.0)
    schedule = (move.schedule or state.schedule).after(change, length, len(state.history) + 1)
    penalties = state.penalties if move.penalties is None else move.penalties
    if not length:
        memory = Memory() if move.resets_scales else Memory(iterate.derivatives, iterate)
        return State(point, schedule, penalties, memory, history=history, reach=state.reach)
    factor = _REACH_GROWTH if length >= 1 else max(length, _REACH_FALL)
    return State(
        point,
        schedule,
        penalties,
        _kept(model),
        last=model,
        last_exact=state.last_exact if iterate.derivatives.hessian is None else model,
        history=history,
        reach=min(max(state.reach * factor, _LEAST_REACH), _MOST_REACH),
        radius=_radius(task, model, length),
        stagnant=(state.stagnant + 1) * move.stagnant,
        needs_exact=not model.exact and task.stopping.met(iterate, model.direction),
    )


def _radius(task: Task, model: QuadraticModel, length: float) -> float:
    """A step that had to be cut shows how far the model can be trusted."""
    if not (length < _CUT or model.direction.limited) or not task.has_default_steps:
        return math.inf
    taken = length * float((np.abs(model.direction.step) * np.sqrt(model.matrix.diagonal())).max())
    if taken < _LEAST_RADIUS * model.iterate.unit**0.5 or not model.iterate.feasible():
        return math.inf
    return taken * (_WIDER if length >= 1 else _WIDER_AFTER_CUT)


def require_exact_hessian(state: State, model: QuadraticModel) -> State:
    """The same point again, now with accurate derivatives and the true Hessian."""
    return state._replace(schedule=state.schedule.finishing(), memory=_kept(model), needs_exact=True)


def _kept(model: QuadraticModel) -> Memory:
    return Memory(model.iterate.derivatives, model.iterate, model.matrix, model.direction)
