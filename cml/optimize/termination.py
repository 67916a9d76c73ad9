"""From the last state to a Solution, and the limits that end the iterations early."""

import math
from typing import Any

import numpy as np

from cml.errors import Code, NumericalFailure, Reason
from cml.optimize.active_set import ActiveSet
from cml.optimize.iterate import Iterate
from cml.optimize.run import as_failure
from cml.optimize.solution import Solution
from cml.optimize.state import QuadraticModel, State, Task
from cml.optimize.step.merit import Line, merit_of
from cml.problem.objective import Point

_HUGE_PARAMETER, _HUGE_LOGLIK = 1e100, 1e120  # their squares and products would soon overflow
_LEADING = 1e-3  # of the largest parameter, for another to be named with it
_ROUGHLY_FEASIBLE = 1e-3  # of a constraint's scale; the last step squares it
# Gains, as shares of the cost's size, that the quadratic model predicts to all the digits that matter.
_PREDICTABLE, _ROUGHLY_PREDICTABLE = 1e-10, 1e-3


def check_limits(task: Task, state: State, model: QuadraticModel) -> None:
    point, history = state.point, state.history
    if (largest := max(map(abs, point.x.tolist()))) > _HUGE_PARAMETER or point.cost < -_HUGE_LOGLIK:
        if not model.iterate.feasible():
            raise infeasible_failure(state, model.iterate)
        names = task.problem.names.pick(np.abs(point.x) >= _LEADING * largest)
        detail = f"no finite estimate for {names}: the likelihood rises without limit"
        raise NumericalFailure(Code.FUNCTION_FAILED, detail)
    task.run.check_limits(paused=len(history) >= task.limit)
    least_change = task.settings.df_tol * (task.problem.objective.nobs or 1.0)
    if len(history) > 1 and abs(point.cost - history[-1].cost) < least_change:
        raise NumericalFailure(Code.FORCED_EXIT, "the function changed by less than df_tol short of the maximum")


def infeasible_failure(state: State, iterate: Iterate) -> NumericalFailure:
    broken = iterate.constraints.pick(iterate.broken)
    if any(record.feasible for record in state.history):
        return NumericalFailure.stall(f"the iterations left {broken} and found no way back; try other start values")
    detail = f"found no point that satisfies {broken} with the rest; check them, or try other start values"
    return NumericalFailure(Code.BAD_CONSTRAINTS, detail)


def last_step(task: Task, state: State, model: QuadraticModel) -> Point:
    """The tiny Newton step that remains at a stationary point, if it does no harm."""
    iterate, direction, constraints = model.iterate, model.direction, task.problem.constraints
    x, point = iterate.x + direction.step, iterate.point
    predictable = direction.decrement < (_ROUGHLY_PREDICTABLE if task.rough else _PREDICTABLE) * point.magnitude
    if predictable and task.problem.objective.cheap_hessian and not constraints.count and constraints.holds_inside(x):
        return Point(x, point.cost - direction.decrement / 2, point.magnitude)  # saves a pass over the data
    line = Line(merit_of(task, state, model), direction)
    return line.point(1.0) if line.accepts(1.0) else point


def rough_solution(task: Task, state: State, model: QuadraticModel) -> Solution | None:
    if not (model.direction.decrement < task.rough and model.iterate.feasible(tolerance=_ROUGHLY_FEASIBLE)):
        return None
    return solution_at(task, last_step(task, state, model), state, model, Code.CONVERGED)


def solution_at(
    task: Task, point: Point, state: State, model: QuadraticModel | None, code: Code, detail: str = "", **more: Any
) -> Solution:
    if model is not None:
        active = ActiveSet.at(model.iterate, point.x, model.direction)
        known = {"iterate": model.iterate, "matrix": model.matrix, "multipliers": active.multipliers}
        known |= {"gradient": model.iterate.gradient} if model.iterate.point is point else {}
        more = known | {"bound_multipliers": active.bound_multipliers} | more
    return Solution.at(task.problem, point.x, point.cost, code, detail, path=state.history, **more)


def failed_solution(task: Task, state: State, model: QuadraticModel | None, error: BaseException) -> Solution:
    failure = as_failure(error, task.problem)
    if failure.reason == Reason.INTERRUPTED and task.rough:
        raise error
    point = state.point if task.rough else _best_feasible(task, state, model)
    feasible = (
        model is None or point is not state.point or model.iterate.feasible(task.problem.constraints.values(point.x))
    )
    return solution_at(
        task, point, state, model, failure.code, failure.detail, reason=failure.reason, feasible=feasible
    )


def _best_feasible(task: Task, state: State, model: QuadraticModel | None) -> Point:
    """The last point if none is feasible, or if the callback has chosen to stop there."""
    point = state.point
    best = min((one for one in state.history if one.feasible), key=lambda one: one.cost, default=None)
    if best is None or model is None or task.run.stop:
        return point
    iterate = model.iterate
    nearby = iterate.project(point.x)
    if nearby is not None and nearby is not point.x:
        point = task.problem.objective.evaluate(nearby)
    if nearby is not None and point.cost <= best.cost + task.stopping.tolerance(iterate):
        return point
    return Point(best.x, best.cost, math.nan)
