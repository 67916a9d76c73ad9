"""Telling a negated log-likelihood, as SciPy's minimisers want one, from a fit that is merely hard."""

import dataclasses
import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure, Reason
from cml.optimize.solution import Solution
from cml.optimize.state import QuadraticModel, State, Task
from cml.problem.functions.negated import Negated

ADVICE = (
    "its negative has a proper maximum, so the sign is probably wrong. Return the log-likelihood itself: drop the "
    "minus. For cml.minimize it is the reverse, since that takes minus the log-likelihood"
)
_UNFINISHED = (Reason.UNBOUNDED, Reason.NOT_FINITE, Reason.STALLED, Reason.NOISE)
_LOOKS = (2, 4, 8, 16)  # iterations
_EXPLOSION = 3.0  # times the size of the start's log-likelihood, which no climb to a real maximum is likely to add
_ACCELERATING = 6  # steps; on a curved path to infinity, a straight line ahead soon leaves the ridge
_AHEAD = (10.0, 1e3)  # times the way so far
_MIRROR_DECREMENT, _MIRROR_ITERATIONS = 1e-3, 100


def check_sign(task: Task, state: State, model: QuadraticModel) -> None:
    """Raises code 3 in the first iterations, if they explode and the negated function has a maximum."""
    history = state.history
    suspect = len(history) in _LOOKS and _has_exploded(state) and model.iterate.feasible()
    if suspect and (_accelerates(state) or _goes_on(task, state, model)) and _has_minimum(task, history[0].x):
        names = task.problem.names.pick(state.point.x != history[0].x)
        raise NumericalFailure(
            Code.FUNCTION_FAILED, f"no finite estimate for {names}: the function soars, and {ADVICE}", Reason.WRONG_SIGN
        )


def with_sign_advice(task: Task, found: Solution) -> Solution:
    """For a fit that ended before the check, or too quietly for it, or in a corner of its box."""
    if not (task.run.is_fit and found.path and found.cost < found.path[0].cost < 0):
        return found
    if found.reason in _UNFINISHED and _has_minimum(task, found.first_point):
        return found.ending(found.code, f"{found.detail}. The function is positive, and {ADVICE}", Reason.WRONG_SIGN)
    constraints = task.problem.constraints
    on_bounds = int(np.count_nonzero(found.bound_multipliers * np.isfinite(constraints.upper - constraints.lower)))
    if (
        found.stationary
        and 2 * on_bounds >= constraints.free.sum()
        and _has_minimum(task, found.first_point, on_bounds)
    ):
        remark = f"the function is positive and ends on its bounds, while {ADVICE}"
        return dataclasses.replace(found.remarking(remark), reason=Reason.WRONG_SIGN)
    return found


def _has_exploded(state: State) -> bool:
    return -state.point.cost > _EXPLOSION * max(abs(state.history[0].cost), 1.0)


def _accelerates(state: State) -> bool:
    """Whether each of the last steps has gained, and more than the one before."""
    gains = -np.diff([*(record.cost for record in state.history[-_ACCELERATING:]), state.point.cost])
    return len(gains) == _ACCELERATING and bool((np.diff(gains, prepend=0.0) > 0).all())


def _goes_on(task: Task, state: State, model: QuadraticModel) -> bool:
    """Whether much more of the same keeps gaining, or overflows. Bounds are neared, and other constraints not moved."""
    constraints, x = task.problem.constraints, state.point.x
    way, costs = x - state.history[0].x, [state.point.cost]
    for multiple in _AHEAD:
        ahead = x + multiple * way
        ahead = np.where((edge := constraints.clip(ahead)) == ahead, ahead, edge + (x - edge) / multiple)
        if not model.iterate.feasible(constraints.values(ahead)):
            ahead = np.where(model.iterate.jacobian.any(axis=0), x, ahead)
        costs.append(task.problem.objective.evaluate(ahead).cost)
    first, second = -np.diff(costs)
    return bool(math.isinf(costs[1]) or (first > 0 and (math.isinf(costs[2]) or second > first / 2)))


def _has_minimum(task: Task, start: Array, on_bounds: int | None = None) -> bool:
    """Whether the negated function converges from this start, with fewer parameters on bounds than so many, or all."""
    problem = dataclasses.replace(task.problem, objective=Negated(task.problem.objective))
    mirror = task._replace(problem=problem).auxiliary(problem.constraints, _MIRROR_DECREMENT, _MIRROR_ITERATIONS)
    found = mirror.minimise(mirror, mirror.first_state(problem.objective.evaluate(start)))
    most = problem.constraints.free.sum() if on_bounds is None else on_bounds
    return found.code == Code.CONVERGED and bool(np.count_nonzero(found.bound_multipliers) < most)
