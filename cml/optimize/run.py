"""Run: the one deadline, iteration budget, history and callback of a fit, shared by all its attempts."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure, Reason
from cml.optimize.direction.qp import QPSolver
from cml.optimize.linear_algebra import tuned_for
from cml.optimize.solution import Iteration, Solution
from cml.optimize.stopping import StoppingRule
from cml.problem.differences.stencil import NoRoom
from cml.problem.problem import Problem
from cml.settings import Settings

FAILURES = (NumericalFailure, NoRoom, np.linalg.LinAlgError, KeyboardInterrupt)
RESTART = "restart"
_ENDS_RUN = (Reason.INTERRUPTED, Reason.STOPPED, Reason.TIME_LIMIT)
_FINAL = (Reason.UNDEFINED, Reason.WRONG_DERIVATIVES, Reason.SMALL_CHANGE)  # no other attempt would end otherwise

Method = Callable[["Run", Problem, Array], Solution]  # from a start
Fallback = Callable[["Run", Solution], Solution]  # from the best solution so far to the best after it


class Monitor(Protocol):
    """Shows each iteration to the user, and takes their changes. See ``watch/steering.py``."""

    snapshots: list[dict[str, Any]]
    cov_par: str | None

    def show(self, run: "Run", problem: Problem, cost: float, model: Any) -> None: ...

    def steer(self, task: Any, state: Any) -> tuple[Any, Any]: ...

    def ask_for_step(self, task: Any, state: Any, model: Any) -> Any: ...


class Run:
    """``is_fit`` tells the user's own fit from the small solves behind a diagnosis or behind inference.

    Attributes
    ----------
    history, points
        The iterations of all attempts from the current start, and the point after each.
    attempts
        The solutions of those attempts.
    unit
        What a cost of the current problem is multiplied by in the history.
    ended
        The attempt in which Ctrl-C, the callback or the deadline ended the run.
    """

    def __init__(
        self, settings: Settings, is_fit: bool = False, monitor: Monitor | None = None, deadline: float | None = None
    ) -> None:
        self._began, self._first_settings = time.monotonic(), settings
        self.is_fit, self.monitor, self.unit = is_fit, monitor, 1.0
        self.deadline = self._began + 60 * settings.max_time if deadline is None else deadline
        self.ended: Solution | None = None
        self.stop: NumericalFailure | None = None  # as asked for during a callback
        self.begin_start()

    def begin_start(self) -> None:
        """``max_iters`` counts anew for each of several starts."""
        self.history: list[Iteration] = []
        self.points: list[Array] = []
        self.attempts: list[Solution] = []
        self._reserved = 0
        self.use(self._first_settings)

    def use(self, settings: Settings) -> None:
        self.settings, self.stopping, self.qp = settings, StoppingRule(settings), QPSolver(settings.qp_solver)

    def auxiliary(self, settings: Settings) -> "Run":
        """For a short solve of another problem, which is no part of the history but has the same deadline."""
        return Run(settings, deadline=self.deadline)

    @property
    def minutes(self) -> float:
        return (time.monotonic() - self._began) / 60

    @property
    def iterations_left(self) -> int:
        return self.settings.max_iters - len(self.history) - self._reserved

    @property
    def can_restart(self) -> bool:
        """That takes an iteration to get there, one step at least, and one to come back."""
        return self.ended is None and self.iterations_left >= 3

    def check_limits(self, needed: int = 1, paused: bool = False) -> None:
        """Raises NumericalFailure unless so many more iterations may be made. An attempt may have its own pause."""
        if self.stop:
            raise self.stop
        if self.iterations_left < needed or paused:
            raise NumericalFailure.out_of_iterations()
        if time.monotonic() >= self.deadline:
            raise NumericalFailure.out_of_time()

    def record(
        self,
        problem: Problem,
        x: Array,
        cost: float,
        how: tuple[str, str, float],
        model: Any = None,
        shown: bool = True,
    ) -> Iteration:
        """``how`` is the algorithm, the line search and the step length."""
        self.history.append(step := Iteration(-cost * self.unit, *how))
        self.points.append(x)
        if self.monitor and shown:
            self.monitor.show(self, problem, cost, model)
        return step

    def begin_at(self, problem: Problem, x: Array, cost: float, algorithm: str) -> None:
        """A method calls this with its first point. Going elsewhere than the last attempt ended is an iteration."""
        if self.attempts and not np.array_equal(x, self.attempts[-1].x) and self.iterations_left > 0:
            self.record(problem, x, cost, (algorithm, RESTART, 0.0))
            self._reserved = min(self.iterations_left, 1)

    def attempt(self, problem: Problem, start: Array, method: Method) -> Solution:
        """The only way in which a fit is solved, or solved again."""
        try:
            with tuned_for(len(start)):
                found = method(self, problem, start)
        except FAILURES as failure:
            found = Solution.failed(problem, start, as_failure(failure, problem))
        self.attempts.append(found)
        self._reserved = 0
        if found.reason in _ENDS_RUN:
            self.ended = found
        return found

    def fall_back(self, best: Solution, fallbacks: Sequence[Fallback]) -> Solution:
        for fallback in fallbacks:
            if self.ended or best.reason in _FINAL:
                break
            best = fallback(self, best)
        return best

    def return_to(self, best: Solution) -> None:
        """End the history at the best attempt's point, if a later one has led elsewhere."""
        last = self.attempts[-1] if self.attempts else best
        if self.history and self.iterations_left > 0 and best.x is not last.x and math.isfinite(best.cost):
            self.record(
                best.problem, best.x, best.cost, (self.history[-1].algorithm, RESTART, 0.0), shown=not self.ended
            )


def as_failure(error: BaseException, problem: Problem) -> NumericalFailure:
    """Any of the FAILURES, with its code and reason."""
    if isinstance(error, NumericalFailure):
        return error
    if isinstance(error, NoRoom):
        names = problem.names.pick(error.direction != 0)
        return NumericalFailure(Code.GRADIENT_FAILED, f"the log-likelihood is undefined on both sides of {names}")
    if isinstance(error, KeyboardInterrupt):
        return NumericalFailure(Code.FORCED_EXIT, "interrupted", Reason.INTERRUPTED)
    return NumericalFailure(Code.HESSIAN_FAILED, "the derivatives overflowed; try other start values or bounds")
