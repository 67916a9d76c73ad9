"""The SQP solver with someone watching: it reports each iteration, and takes their changes."""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, NumericalFailure, Reason
from cml.optimize.run import Run, as_failure
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.advance import advance
from cml.optimize.step.merit import Line, merit_of
from cml.optimize.watch.keys import ask_step_length, obey_keys
from cml.optimize.watch.monitor import DIFFERENCES, IterationState, print_iteration, snapshot
from cml.optimize.watch.terminal import listening
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.problem import Problem, speaks_of_parameters
from cml.settings import Settings


@contextlib.contextmanager
def steering(settings: Settings) -> Iterator["Steering"]:
    with listening(settings.key) as keys:
        yield Steering(keys)


class Steering:
    """The run's monitor. New settings reach the run at once, and the rest waits for the SQP loop."""

    def __init__(self, keys: bool) -> None:
        self._keys = keys
        self._pending: list[tuple[IterationState, QuadraticModel | None]] = []
        self.snapshots: list[dict[str, Any]] = []
        self.cov_par: str | None = None

    def show(self, run: Run, problem: Problem, cost: float, model: QuadraticModel | None) -> None:
        try:
            self._show(shown := _as_shown(run, problem, cost, model))
        except KeyboardInterrupt as interrupt:  # the step is made, and must not be lost
            run.stop = as_failure(interrupt, problem)
            return
        if changed := shown._changes.keys():
            run.deadline += 60 * (shown.settings.max_time - run.settings.max_time)
            run.use(shown.settings)
        if "cov_par" in changed:
            self.cov_par = shown.settings.cov_par or "hessian"
        if shown._stopped:
            run.stop = NumericalFailure(Code.FORCED_EXIT, "stopped on request", Reason.STOPPED)
        self._pending.append((shown, model))

    def steer(self, task: Task, state: State) -> tuple[Task, State]:
        while self._pending:
            shown, model = self._pending.pop(0)
            task, state = _with_changes(task, state, shown)
            if shown._target is not None:
                state = self._moved(task, state, model, shown._target)
            state = state._replace(needs_exact=state.needs_exact or shown._measure)
        return task, state

    def _moved(self, task: Task, state: State, model: QuadraticModel | None, target: Array) -> State:
        problem = task.problem
        point = problem.objective.evaluate(problem.basis.solved(problem.constraints.clip(target)))
        if not math.isinf(point.cost):
            if model is None or not state.history or task.run.iterations_left < 1:
                return task.first_state(point)._replace(history=state.history)
            return advance(task, state, model, Move(point, "edit"), shown=False)
        if not self._keys:
            raise NumericalFailure(Code.FUNCTION_FAILED, "it is undefined where the callback moved to", Reason.STOPPED)
        print("Nothing changed: the log-likelihood is undefined there")
        return state

    def ask_for_step(self, task: Task, state: State, model: QuadraticModel) -> Move | None:
        if not task.settings.user_search:
            return None
        merit = merit_of(task, state, model)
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


def _with_changes(task: Task, state: State, shown: IterationState) -> tuple[Task, State]:
    changed, objective = shown._changes.keys(), task.problem.objective.unrecorded
    if changed & {"algorithm", "switch"}:
        state = state._replace(schedule=task.first_state(state.point).schedule)
    if changed & DIFFERENCES and isinstance(objective, NumericalObjective):
        objective.choose_differences(shown.settings)
        if objective.method_is_chosen and objective is not task.problem.objective:
            objective.jit = "off: differences were asked for during the iterations"
            task = task._replace(problem=dataclasses.replace(task.problem, objective=objective))
    return task, state


def _as_shown(run: Run, problem: Problem, cost: float, model: QuadraticModel | None) -> IterationState:
    """A restart, or a search without derivatives, has no model to show."""
    nobs, basis, step, unknown = problem.objective.nobs or 1.0, problem.basis, run.history[-1], problem.start * np.nan
    gradient, direction = (model.iterate.gradient, model.direction.step) if model else (unknown, unknown)
    matrix = model.matrix if model else np.outer(unknown, unknown)
    return IterationState(
        iteration=len(run.history),
        names=list(problem.names),
        x=basis.shown(run.points[-1]),
        loglik=-cost,
        f=-cost / nobs,
        gradient=basis.shown_gradient(gradient) / nobs,
        hessian=basis.shown_hessian(matrix) / nobs,
        direction=basis.shown(direction),
        step_length=step.step_length,
        algorithm=step.algorithm,
        line_search=step.line_search,
        settings=run.settings,
        _check=functools.partial(_check_change, problem),
        _decrement=float(direction @ matrix @ direction),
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
