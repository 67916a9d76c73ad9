"""The SQP solver with someone watching: it reports each iteration, and takes their changes."""

import math
import time
from typing import Any

import numpy as np

from cml.errors import Code, InputError, NumericalFailure
from cml.optimize.direction.qp import QPSolver
from cml.optimize.direction.rules import RULES, Rule
from cml.optimize.direction.schedule import Schedule
from cml.optimize.direction.subproblem import Direction
from cml.optimize.iterate import Iterate
from cml.optimize.solution import Solution
from cml.optimize.sqp import Solver
from cml.optimize.step.merit import Line
from cml.optimize.stopping import StoppingRule
from cml.optimize.watch.keys import ask_step_length, obey_keys
from cml.optimize.watch.monitor import DIFFERENCES, IterationState, print_iteration, snapshot
from cml.optimize.watch.terminal import listening
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.objective import Derivatives, Point
from cml.problem.problem import Problem
from cml.settings import Settings
from cml.settings.fields import SEARCHES


def solve_watched(problem: Problem, settings: Settings) -> Solution:
    with np.errstate(all="ignore"), listening(settings.key) as keys:
        solver = _WatchedSolver(problem, settings, keys)
        solution = solver.run(None)
    solution.snapshots, solution.cov_par = solver.snapshots, solver.cov_par
    return solution


class _WatchedSolver(Solver):
    def __init__(self, problem: Problem, settings: Settings, keys: bool) -> None:
        super().__init__(problem, settings, time.monotonic() + 60 * settings.max_time)
        self.keys = keys
        self.snapshots: list[dict[str, Any]] = []
        self.cov_par: str | None = None
        self.pending: IterationState | None = None
        self.measure = False

    def _iteration(self, warm: Derivatives | None) -> Solution | None:
        solution = super()._iteration(warm)
        state, self.pending = self.pending, None
        if solution is None and state is not None:
            self._show(state)
            self._obey(state)
        return solution

    def _survey(self, rule: Rule, warm: Derivatives | None, final: bool) -> tuple[Iterate, Direction]:
        rule, self.measure = RULES["newton"] if self.measure else rule, False
        return super()._survey(rule, warm, final)

    def _move(self, point: Point, search: str, length: float) -> None:
        super()._move(point, search, length)
        if search == "edit":
            return
        assert self.iterate is not None and self.direction is not None and self.matrix is not None
        nobs = self.objective.nobs or 1.0
        self.pending = IterationState(
            iteration=len(self.history),
            names=list(self.problem.names),
            x=point.x.copy(),
            loglik=-point.cost,
            f=-point.cost / nobs,
            gradient=self.iterate.gradient / nobs,
            hessian=self.matrix / nobs,
            direction=self.direction.step.copy(),
            step_length=length,
            algorithm=self.rule.name,
            line_search=search,
            settings=self.settings,
            _check=self._check_change,
        )

    def _rescue(self, iterate: Iterate, direction: Direction) -> Solution | None:
        if self.settings.user_search:
            line = Line(self._merit(), direction)
            if (length := ask_step_length(line, self.keys)) is not None:
                self._escape(line.point(length), "user")
                return None
        return super()._rescue(iterate, direction)

    def _show(self, state: IterationState) -> None:
        if self.settings.diagnostic >= 2:
            self.snapshots.append(snapshot(state))
        print_iteration(state)
        if self.settings.callback is not None:
            try:
                answer = self.settings.callback(state)
            except np.linalg.LinAlgError as error:  # the solver would take it for its own
                raise InputError(f"the callback raised LinAlgError: {error}") from error
            if isinstance(answer, bool | np.bool_) and answer:
                state.stop()
        if self.keys:
            obey_keys(state)

    def _check_change(self, settings: Settings, changes: dict[str, Any]) -> None:
        if settings.algorithm in tuple(SEARCHES):
            raise InputError("a search without derivatives cannot take over during the iterations")
        if changes.keys() & DIFFERENCES and not isinstance(self.objective, NumericalObjective):
            raise InputError("this model does not difference its parameters, and cannot begin to during the iterations")
        if "cov_par" in changes:
            settings._check_late_covariance()
        by_row = settings.algorithm == "bhhh" or settings.cov_par in ("opg", "robust", "cluster", "hac")
        if by_row and not self.objective.by_observation:
            raise InputError("that needs a log-likelihood that returns one value per observation, not a total")

    def _obey(self, state: IterationState) -> None:
        changed, settings = state._changes.keys(), state.settings
        self.deadline += 60 * (settings.max_time - self.settings.max_time) if "max_time" in changed else 0.0
        self.settings, self.radius, self.measure = settings, settings._step_limit, state._measure
        self.stopping = StoppingRule(settings)
        if changed & {"algorithm", "switch"}:
            self.schedule = Schedule(settings, self.objective, int(self.constraints.free.sum()))
        if "qp_solver" in changed:
            self.qp = QPSolver(settings.qp_solver or "daqp")
        if "cov_par" in changed:
            self.cov_par = settings.cov_par or "hessian"
        if changed & DIFFERENCES and isinstance(self.objective, NumericalObjective):
            self.objective.choose_differences(settings)
        if state._target is not None:
            point = self.objective.evaluate(self.constraints.clip(state._target))
            if not math.isinf(point.cost):
                self._escape(point, "edit")
            elif self.keys:
                print("Nothing changed: the log-likelihood is undefined there")
            else:
                raise NumericalFailure(Code.FUNCTION_FAILED, "it is undefined where the callback moved to")
        if state._stopped:
            raise NumericalFailure(Code.FORCED_EXIT, "stopped on request")
