"""Telling a negated log-likelihood, as SciPy's minimisers want one, from a fit that is merely hard."""

import dataclasses
import math

import numpy as np

from cml.errors import Code, NumericalFailure
from cml.optimize.solution import Solution
from cml.optimize.state import QuadraticModel, State, Task
from cml.problem.functions.negated import Negated

ADVICE = (
    "its negative has a proper maximum, so the sign is probably wrong. Return the log-likelihood itself: drop the minus"
)
_UNFINISHED = (Code.FUNCTION_FAILED, Code.GRADIENT_FAILED, Code.HESSIAN_FAILED, Code.LINE_SEARCH_FAILED, Code.QP_FAILED)
_LOOKS = (2, 4, 8, 16)  # iterations
_EXPLOSION = 3.0  # times the size of the start's log-likelihood, which no climb to a real maximum is likely to add
_AHEAD = (10.0, 1e3)  # times the way so far
_MIRROR_DECREMENT, _MIRROR_ITERATIONS = 1e-3, 100


def check_sign(task: Task, state: State, model: QuadraticModel) -> None:
    """Raises code 3 in the first iterations, if they explode and the negated function has a maximum."""
    trail = state.recent
    if len(trail) in _LOOKS and _has_exploded(state) and _goes_on(task, state, model) and has_minimum(task, state):
        names = task.problem.names.pick(state.point.x != trail[0].x)
        raise NumericalFailure(
            Code.FUNCTION_FAILED, f"no finite estimate for {names}: the function soars, and {ADVICE}"
        )


def with_sign_advice(task: Task, state: State, failed: Solution) -> Solution:
    """For a fit that ended before the check, or too quietly for it."""
    suspect = task.own and failed.code in _UNFINISHED and state.point.cost < 0 and ADVICE not in failed.detail
    if suspect and state.recent and state.point.cost < state.recent[0].cost < 0 and has_minimum(task, state):
        failed.detail += f". The function is positive, and {ADVICE}"
    return failed


def _has_exploded(state: State) -> bool:
    return -state.point.cost > _EXPLOSION * abs(state.recent[0].cost)


def _goes_on(task: Task, state: State, model: QuadraticModel) -> bool:
    """Whether much more of the same keeps gaining, or overflows. Bounds are neared, and other constraints not moved."""
    constraints, x = task.problem.constraints, state.point.x
    way, costs = x - state.recent[0].x, [state.point.cost]
    for multiple in _AHEAD:
        ahead = x + multiple * way
        ahead = np.where((edge := constraints.clip(ahead)) == ahead, ahead, edge + (x - edge) / multiple)
        if not model.iterate.feasible(constraints.values(ahead)):
            ahead = np.where(model.iterate.jacobian.any(axis=0), x, ahead)
        costs.append(task.problem.objective.evaluate(ahead).cost)
    first, second = -np.diff(costs)
    return bool(math.isinf(costs[1]) or (first > 0 and (math.isinf(costs[2]) or second > first / 2)))


def has_minimum(task: Task, state: State) -> bool:
    """Whether the negated function, from the same start, converges to a point that is not a mere corner."""
    problem = dataclasses.replace(task.problem, objective=Negated(task.problem.objective))
    mirror = dataclasses.replace(task, problem=problem).auxiliary(
        problem.constraints, _MIRROR_DECREMENT, _MIRROR_ITERATIONS
    )
    start = problem.objective.evaluate(state.recent[0].x if state.recent else state.point.x)
    found = mirror.run(mirror, mirror.first_state(start))
    return found.code == Code.CONVERGED and bool((problem.constraints.free & (found.bound_multipliers == 0)).any())
