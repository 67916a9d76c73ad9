"""From the last state to a Solution, and the limits that end the iterations early."""

import math
import time

import numpy as np

from cml.errors import Code, NumericalFailure
from cml.optimize.active_set import ActiveSet
from cml.optimize.solution import INTERRUPTED, Solution
from cml.optimize.state import QuadraticModel, State, Task
from cml.optimize.step.merit import Line, merit_of
from cml.problem.differences.stencil import NoRoom
from cml.problem.objective import Point
from cml.problem.problem import Problem

FAILURES = (NumericalFailure, NoRoom, np.linalg.LinAlgError, KeyboardInterrupt)
_HUGE_PARAMETER, _HUGE_LOGLIK = 1e100, 1e120  # their squares and products would soon overflow
_LEADING = 1e-3  # of the largest parameter, for another to be named with it
_ROUGHLY_FEASIBLE = 1e-3  # of a constraint's scale; the last step squares it
# Gains, as shares of the cost's size, that the quadratic model predicts to all the digits that matter.
_PREDICTABLE, _ROUGHLY_PREDICTABLE = 1e-10, 1e-3


def check_limits(task: Task, state: State) -> None:
    settings, point, trail = task.settings, state.point, state.trail
    if (largest := max(map(abs, point.x.tolist()))) > _HUGE_PARAMETER or point.cost < -_HUGE_LOGLIK:
        names = task.problem.names.pick(np.abs(point.x) >= _LEADING * largest)
        detail = f"no finite estimate for {names}: the likelihood rises without limit"
        raise NumericalFailure(Code.FUNCTION_FAILED, detail)
    if len(trail) >= min(settings.max_iters, task.pause):
        raise NumericalFailure.out_of_iterations()
    if time.monotonic() >= task.deadline:
        raise NumericalFailure.out_of_time()
    if state.age > 1 and abs(point.cost - trail[-1].cost) < settings.df_tol * (task.problem.objective.nobs or 1.0):
        raise NumericalFailure(Code.FORCED_EXIT, "the function changed by less than df_tol short of the maximum")


def last_step(task: Task, state: State, model: QuadraticModel) -> Point:
    """The tiny Newton step that remains at a stationary point, if it does no harm."""
    iterate, direction, constraints = model.iterate, model.direction, task.problem.constraints
    x, point = iterate.x + direction.step, iterate.point
    predictable = direction.decrement < (_ROUGHLY_PREDICTABLE if task.rough else _PREDICTABLE) * point.magnitude
    if predictable and task.problem.objective.cheap_hessian and not constraints.count and constraints.holds_inside(x):
        return Point(x, point.cost - direction.decrement / 2, point.magnitude)  # saves a pass over the data
    line = Line(merit_of(task.problem.objective, iterate, direction, state.penalties, state.age), direction)
    return line.point(1.0) if line.accepts(1.0) else point


def rough_ending(task: Task, state: State, model: QuadraticModel) -> Solution | None:
    if not (model.direction.decrement < task.rough and model.iterate.feasible(tolerance=_ROUGHLY_FEASIBLE)):
        return None
    return solution_at(last_step(task, state, model), state, model, Code.CONVERGED)


def solution_at(point: Point, state: State, model: QuadraticModel | None, code: Code, detail: str = "") -> Solution:
    solution = Solution.failed(point.x, len(state.penalties), code, detail)
    solution.cost, solution.history = point.cost, [record.step for record in state.trail]
    solution.trail = state.trail
    if model is not None:
        solution.iterate, solution.matrix = model.iterate, model.matrix
        active = ActiveSet.at(model.iterate, point.x, model.direction)
        solution.multipliers, solution.bound_multipliers = active.multipliers, active.bound_multipliers
        if model.iterate.point is point:
            solution.gradient = model.iterate.gradient
    return solution


def failed_solution(task: Task, state: State, model: QuadraticModel | None, failure: BaseException) -> Solution:
    if isinstance(failure, KeyboardInterrupt) and task.rough:
        raise failure
    code, detail = diagnose(failure, task.problem)
    point = state.point if task.rough else _best_feasible(task, state, model)
    return solution_at(point, state, model, code, detail)


def diagnose(failure: BaseException, problem: Problem) -> tuple[Code, str]:
    if isinstance(failure, NumericalFailure):
        return failure.code, failure.detail
    if isinstance(failure, NoRoom):
        names = problem.names.pick(failure.direction != 0)
        return Code.GRADIENT_FAILED, f"the log-likelihood is undefined on both sides of {names}"
    if isinstance(failure, KeyboardInterrupt):
        return Code.FORCED_EXIT, INTERRUPTED
    return Code.HESSIAN_FAILED, "the derivatives overflowed; try other start values or bounds"


def _best_feasible(task: Task, state: State, model: QuadraticModel | None) -> Point:
    """The last point if none is feasible, or if a watcher has chosen to stop there."""
    point, trail = state.point, state.recent
    best = min((one for one in trail if one.feasible), key=lambda one: one.cost, default=None)
    if best is None or model is None or state.stopped:
        return point
    iterate = model.iterate
    nearby = iterate.project(point.x)
    if nearby is not None and nearby is not point.x:
        point = task.problem.objective.evaluate(nearby)
    if nearby is not None and point.cost <= best.cost + task.stopping.tolerance(iterate):
        return point
    return Point(best.x, best.cost, math.nan)
