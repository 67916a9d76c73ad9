"""The SQP solver with someone watching: it reports each iteration, and takes their changes."""

import dataclasses
import functools
import math
from typing import Any

import numpy as np

from cml.errors import Code, InputError, NumericalFailure
from cml.optimize.direction.qp import QPSolver
from cml.optimize.solution import Solution
from cml.optimize.solve import solve
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.advance import advance
from cml.optimize.step.merit import Line, merit_of
from cml.optimize.stopping import StoppingRule
from cml.optimize.watch.keys import ask_step_length, obey_keys
from cml.optimize.watch.monitor import DIFFERENCES, IterationState, print_iteration, snapshot
from cml.optimize.watch.terminal import listening
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.problem import Problem, speaks_of_parameters
from cml.settings import Settings


def solve_watched(problem: Problem, settings: Settings) -> Solution:
    with listening(settings.key) as keys:
        steering = Steering(keys)
        solution = solve(problem, settings, own=True, watcher=steering)
    solution.snapshots, solution.cov_par = steering.snapshots, steering.cov_par
    return solution


class Steering:
    def __init__(self, keys: bool) -> None:
        self._keys = keys
        self.snapshots: list[dict[str, Any]] = []
        self.cov_par: str | None = None

    def after_step(self, task: Task, state: State, model: QuadraticModel) -> tuple[Task, State]:
        shown = _as_shown(task, state, model)
        self._show(shown)
        task, state = self._with_changes(task, state, shown)
        if shown._target is not None:
            problem = task.problem
            point = problem.objective.evaluate(problem.basis.solved(problem.constraints.clip(shown._target)))
            if not math.isinf(point.cost):
                state = advance(task, state, model, Move(point, "edit"))
            elif self._keys:
                print("Nothing changed: the log-likelihood is undefined there")
            else:
                raise NumericalFailure(Code.FUNCTION_FAILED, "it is undefined where the callback moved to")
        return task, state._replace(needs_exact=shown._measure, stopped=shown._stopped)

    def ask_for_step(self, task: Task, state: State, model: QuadraticModel) -> Move | None:
        if not task.settings.user_search:
            return None
        merit = merit_of(task.problem.objective, model.iterate, model.direction, state.penalties, state.age)
        length = ask_step_length(line := Line(merit, model.direction), self._keys)
        return None if length is None else Move(line.point(length), "user")

    def _show(self, shown: IterationState) -> None:
        settings = shown.settings
        if settings.diagnostic >= 2:
            self.snapshots.append(snapshot(shown))
        print_iteration(shown)
        if settings.callback is not None:
            try:
                answer = settings.callback(shown)
            except np.linalg.LinAlgError as error:  # the solver would take it for its own
                raise InputError(f"the callback raised LinAlgError: {error}") from error
            if isinstance(answer, bool | np.bool_) and answer:
                shown.stop()
        if self._keys:
            obey_keys(shown)

    def _with_changes(self, task: Task, state: State, shown: IterationState) -> tuple[Task, State]:
        changed, settings, objective = shown._changes.keys(), shown.settings, task.problem.objective.unrecorded
        if not changed:
            return task, state
        task = dataclasses.replace(
            task,
            settings=settings,
            deadline=task.deadline
            + (60 * (settings.max_time - task.settings.max_time) if "max_time" in changed else 0),
            stopping=StoppingRule(settings),
            qp=QPSolver(settings.qp_solver),
        )
        if changed & {"algorithm", "switch"}:
            state = state._replace(schedule=task.first_state(state.point).schedule)
        if "cov_par" in changed:
            self.cov_par = settings.cov_par or "hessian"
        if changed & DIFFERENCES and isinstance(objective, NumericalObjective):
            objective.choose_differences(settings)
            if objective.method_is_chosen:
                task = dataclasses.replace(task, problem=dataclasses.replace(task.problem, objective=objective))
        return task, state


def _as_shown(task: Task, state: State, model: QuadraticModel) -> IterationState:
    problem, point, step = task.problem, state.point, state.trail[-1].step
    nobs, basis = problem.objective.nobs or 1.0, problem.basis
    return IterationState(
        iteration=len(state.trail),
        names=list(problem.names),
        x=basis.shown(point.x),
        loglik=-point.cost,
        f=-point.cost / nobs,
        gradient=basis.shown_gradient(model.iterate.gradient) / nobs,
        hessian=basis.shown_hessian(model.matrix) / nobs,
        direction=basis.shown(model.direction.step),
        step_length=step.step_length,
        algorithm=step.algorithm,
        line_search=step.line_search,
        settings=task.settings,
        _check=functools.partial(_check_change, problem),
        _decrement=float(model.direction.step @ model.matrix @ model.direction.step),
    )


def _check_change(problem: Problem, settings: Settings, changes: dict[str, Any]) -> None:
    objective = problem.objective.unrecorded
    if problem.basis.matrix is not None and speaks_of_parameters(settings):
        raise InputError("this model is solved in orthogonalised regressors, so that must be set before the fit")
    if settings._searches_alone:
        raise InputError("a search without derivatives cannot take over during the iterations")
    if changes.keys() & DIFFERENCES and not isinstance(objective, NumericalObjective):
        raise InputError("this model does not difference its parameters, and cannot begin to during the iterations")
    if "cov_par" in changes:
        settings._check_late_covariance()
    by_row = settings.algorithm == "bhhh" or settings.cov_par in ("opg", "robust", "cluster", "hac")
    if by_row and not objective.by_observation:
        raise InputError("that needs a log-likelihood that returns one value per observation, not a total")
