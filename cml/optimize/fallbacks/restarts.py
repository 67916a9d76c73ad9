"""Further attempts from the same start. A method that has strayed seldom finds back, and another may never stray."""

import dataclasses

import numpy as np

from cml.errors import Code
from cml.optimize.diagnosis.sign import ADVICE
from cml.optimize.direction.rules import RULES
from cml.optimize.recovery.progress import NOISY
from cml.optimize.solution import Iteration, IterationRecord, Solution
from cml.optimize.state import State, Task
from cml.problem.objective import Point
from cml.settings.fields import own_derivatives

RESTART = "restart"
_PATIENCE, _PATIENCE_PER_PARAMETER = 100, 10  # iterations, several times what a sound fit takes
_FAILED = (Code.MAX_ITERATIONS, Code.LINE_SEARCH_FAILED, Code.BAD_CONSTRAINTS, Code.SECANT_FAILED, Code.QP_FAILED)
_NOT_FINITE = (Code.GRADIENT_FAILED, Code.HESSIAN_FAILED, Code.EQ_JACOBIAN_FAILED, Code.INEQ_JACOBIAN_FAILED)
_ROUGHLY = 0.1  # a decrement
_SAME = 1e-4  # of the log-likelihood


def solve_with_restarts(task: Task, first: State) -> Solution:
    """Each attempt has a limited number of iterations. The best goes on if that limit is what stopped it."""
    patience, attempts = _PATIENCE + _PATIENCE_PER_PARAMETER * len(first.point.x), []
    others = [rule for rule in (RULES["bfgs"], RULES["newton"]) if rule != first.schedule.rule]
    state = first
    for rule in (*others, None):
        attempts.append(found := task.run(dataclasses.replace(task, pause=len(state.trail) + patience), state))
        if rule is None or not _is_in_doubt(task, found) or len(found.trail) >= task.settings.max_iters - 1:
            break
        start = first.point if len(attempts) > 1 else _without_curved_constraints(task, first, patience)
        state = _jump(first._replace(schedule=first.schedule._replace(rule=rule)), found, start)
    if len(attempts) > 1:
        found = _chosen(attempts)
    if found.code != Code.MAX_ITERATIONS or len(found.trail) >= task.settings.max_iters - 1:
        return found
    return task.run(task, _jump(first, found, task.problem.objective.evaluate(found.x)))


def _without_curved_constraints(task: Task, first: State, patience: int) -> Point:
    """Curved constraints may lead a poor start astray, and yet be easy to meet from near the free maximum."""
    constraints = task.problem.constraints
    if not constraints.nonlinear:
        return first.point
    relaxed = task.auxiliary(constraints.only(constraints.is_linear), _ROUGHLY, patience)
    found = relaxed.run(relaxed, relaxed.first_state(first.point))
    defined = found.code == Code.CONVERGED and np.isfinite(constraints.values(found.x)).all()
    return task.problem.objective.evaluate(found.x) if defined else first.point


def _is_in_doubt(task: Task, found: Solution) -> bool:
    """A maximum that is not unique may be a degenerate one, unless exact Hessians led there."""
    settings = task.settings
    if found.code in _NOT_FINITE and (own_derivatives(settings) or settings.eq_jacobian or settings.ineq_jacobian):
        return False  # the user should hear of it
    if found.code == Code.FUNCTION_FAILED:
        return bool(task.problem.constraints.positive) and ADVICE not in found.detail
    degenerate = found.identification.unidentified.any() and not task.problem.objective.cheap_hessian
    return bool(degenerate or (found.code in _FAILED + _NOT_FINITE and not found.confirmed))


def _jump(fresh: State, found: Solution, point: Point) -> State:
    step = Iteration(-point.cost, fresh.schedule.rule.name, RESTART, 0.0)
    return fresh._replace(point=point, trail=(*found.trail, IterationRecord(found.x, found.cost, False, step)))


def _chosen(attempts: list[Solution]) -> Solution:
    """The highest maximum, or else the highest point; with the history of all."""
    last = attempts[-1]
    if last.code in (Code.FORCED_EXIT, Code.MAX_TIME):
        return last
    feasible = [one for one in attempts if one.code != Code.BAD_CONSTRAINTS] or attempts
    maxima = [one for one in feasible if one.stationary or one.confirmed or one.identification.flat] or feasible
    least = min(one.cost for one in maxima)
    best = min((one for one in maxima if one.cost <= least + _SAME), key=lambda one: one.code != Code.CONVERGED)
    if (
        highest := min((one.cost for one in feasible if NOISY not in one.detail), default=best.cost)
    ) < best.cost - _SAME:
        remark = f"this maximum is a local one: another attempt failed at a log-likelihood of {-highest:.8g}"
        best = best.remarking(remark)
    trail = last.trail
    if best is not last:
        trail += (
            IterationRecord(last.x, last.cost, False, Iteration(-best.cost, trail[-1].step.algorithm, RESTART, 0.0)),
        )
    return dataclasses.replace(best, trail=trail, history=[record.step for record in trail])
