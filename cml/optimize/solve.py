"""One solve from one start: where the loop begins."""

import dataclasses
import math
import time

import numpy as np

from cml.errors import Code, InputError
from cml.optimize.direction.qp import QPSolver
from cml.optimize.fallbacks.restarts import solve_with_restarts
from cml.optimize.feasibility import first_point
from cml.optimize.solution import Solution
from cml.optimize.sqp import run
from cml.optimize.state import Memory, State, Task, Watcher
from cml.optimize.stopping import StoppingRule
from cml.optimize.termination import FAILURES, diagnose
from cml.problem.objective import Derivatives
from cml.problem.problem import Problem
from cml.settings import Settings

_SUBSAMPLE_ITERATIONS = 50  # a start that needs more is not worth having
_SUBSAMPLE_DECREMENT = 0.5  # per parameter: half the subsample's own sampling error


def solve(
    problem: Problem,
    settings: Settings,
    warm: Derivatives | None = None,
    rough: float = 0.0,
    own: bool = False,
    watcher: Watcher | None = None,
) -> Solution:
    """Maximise the likelihood. ``warm`` holds derivatives from a similar problem near the start; see Task."""
    deadline, qp = time.monotonic() + 60 * settings.max_time, QPSolver(settings.qp_solver)
    task = Task(problem, settings, deadline, StoppingRule(settings), qp, run, rough, own, watcher)
    with np.errstate(all="ignore"):
        try:
            state = _begin(task, warm)
        except FAILURES as failure:
            return Solution.failed(problem.start, problem.constraints.count, *diagnose(failure, problem))
        return solve_with_restarts(task, state) if own and task.has_default_steps else run(task, state)


def _begin(task: Task, warm: Derivatives | None) -> State:
    problem, settings = task.problem, task.settings
    if settings.grad_check_tol:
        point = first_point(problem, task.qp, settings.feasible_test)
        if errors := problem.derivative_errors(point, settings.grad_check_tol):
            raise InputError(errors, Code.BAD_GRADIENT)
    if warm is None and task.has_default_steps and settings.max_iters and (state := _from_subsample(task)):
        return state
    state = task.first_state(first_point(problem, task.qp, settings.feasible_test), warm)
    if warm is not None and warm.hessian is not None and (schedule := state.schedule.resumed()):
        return state._replace(schedule=schedule, memory=Memory(warm, matrix=warm.hessian))
    return state


def _from_subsample(task: Task) -> State | None:
    problem, objective = task.problem, task.problem.objective
    part = objective.subsample(len(problem.start))
    if part is None:
        return None
    settings = task.settings.replace(max_iters=_SUBSAMPLE_ITERATIONS, grad_check_tol=0.0)
    stage = dataclasses.replace(problem, objective=part)
    found = solve(stage, settings, rough=_SUBSAMPLE_DECREMENT * len(problem.start))
    if found.interrupted:
        raise KeyboardInterrupt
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
