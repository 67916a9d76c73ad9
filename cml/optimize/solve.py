"""One attempt by SQP: its first point and its first matrix."""

import dataclasses
import functools
import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, Reason
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.sign import with_sign_advice
from cml.optimize.direction.model import build_qp_model
from cml.optimize.direction.rules import Rule
from cml.optimize.feasibility import first_point
from cml.optimize.run import FAILURES, Run
from cml.optimize.solution import Solution
from cml.optimize.sqp import minimise
from cml.optimize.state import Memory, State, Task
from cml.problem.objective import Derivatives
from cml.problem.problem import Problem
from cml.settings import Settings

_SUBSAMPLE_ITERATIONS = 50  # a start that needs more is not worth having
_SUBSAMPLE_DECREMENT = 0.5  # per parameter: half the subsample's own sampling error


def sqp(
    run: Run,
    problem: Problem,
    start: Array,
    rule: Rule | None = None,
    limit: float = math.inf,
    warm: Derivatives | None = None,
    rough: float = 0.0,
) -> Solution:
    """``rule`` replaces the first Hessian rule, and ``warm`` holds derivatives from a similar problem; see Task."""
    task, settings = Task(problem, run, minimise, rough, limit), run.settings
    is_first = not run.attempts
    if settings.grad_check_tol and is_first:
        point = first_point(problem, start, run.qp, settings.feasible_test)
        if errors := problem.derivative_errors(point, settings.grad_check_tol):
            raise InputError(errors, Code.BAD_GRADIENT)
    from_part = is_first and warm is None and task.has_default_steps and settings.max_iters
    if not (from_part and (state := _from_subsample(task, start))):
        state = task.first_state(first_point(problem, start, run.qp, settings.feasible_test), warm)
    if (
        warm is not None
        and warm.hessian is not None
        and (schedule := state.schedule.resumed(problem.objective.cheap_hessian))
    ):
        state = state._replace(
            schedule=schedule, memory=Memory(warm, matrix=warm.hessian if schedule.rule.name == "bfgs" else None)
        )
    if rule:
        state = state._replace(schedule=state.schedule.beginning_with(rule))
    run.begin_at(problem, state.point.x, state.point.cost, state.schedule.rule.name)
    return with_sign_advice(task, minimise(task, state))


@np.errstate(all="ignore")
def solve(
    problem: Problem, settings: Settings, warm: Derivatives | None = None, rough: float = 0.0, within: Run | None = None
) -> Solution:
    """A problem that is not the user's fit, but serves inference; or serves a run, whose deadline it then has."""
    run = within.auxiliary(settings) if within else Run(settings)
    found = run.attempt(problem, problem.start, functools.partial(sqp, warm=warm, rough=rough))
    if found.reason == Reason.INTERRUPTED:
        raise KeyboardInterrupt
    return found


@np.errstate(all="ignore")
def with_hessian(solution: Solution, settings: Settings) -> Solution:
    """After ``max_iters``, the derivatives at the point reached, from which GAUSS too gives standard errors."""
    if solution.code != Code.MAX_ITERATIONS or settings.cov_par == "none":
        return solution
    task, known = (
        Task(solution.problem, Run(Settings()), minimise),
        solution.iterate.derivatives if solution.iterate else None,
    )
    try:
        state = task.first_state(task.problem.objective.evaluate(solution.x), known)
        model = build_qp_model(task, state._replace(needs_exact=True))
    except FAILURES:
        return solution
    active = ActiveSet.at(model.iterate, None, model.direction)
    return dataclasses.replace(
        solution,
        iterate=model.iterate,
        gradient=model.iterate.gradient,
        multipliers=active.multipliers,
        bound_multipliers=active.bound_multipliers,
        unchecked=True,
    )


def _from_subsample(task: Task, start: Array) -> State | None:
    problem, objective = task.problem, task.problem.objective
    part = objective.subsample(len(start))
    if part is None:
        return None
    settings = task.settings.replace(max_iters=_SUBSAMPLE_ITERATIONS, grad_check_tol=0.0)
    stage = dataclasses.replace(problem, objective=part, start=start)
    found = solve(stage, settings, rough=_SUBSAMPLE_DECREMENT * len(start), within=task.run)
    if found.iterate is None or found.matrix is None or found.code != Code.CONVERGED:
        return None
    known, growth = found.iterate.derivatives, part.growth
    warm = dataclasses.replace(known, gradient=known.gradient * growth, magnitude=known.magnitude * growth)
    point = objective.look_ahead(found.x, problem.constraints, warm, hessian=False)
    if math.isinf(point.cost):
        return None
    state = task.first_state(point, warm)
    if not objective.cheap_hessian:
        return state
    schedule = state.schedule._replace(reuses_hessian=True).reusing_hessian(reuse=True)
    return state._replace(schedule=schedule, memory=Memory(warm, matrix=found.matrix * growth))
