"""What goes into an iteration and comes out of it. None of these values ever changes."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from cml.arrays import Array
from cml.optimize.direction.rules import Rule
from cml.optimize.direction.schedule import Schedule
from cml.optimize.direction.subproblem import Direction
from cml.optimize.iterate import Iterate
from cml.optimize.run import Run
from cml.optimize.solution import IterationRecord, Solution
from cml.optimize.stopping import StoppingRule
from cml.problem.constraints.canonical import Constraints
from cml.problem.objective import Derivatives, Point
from cml.problem.problem import Problem
from cml.settings import Settings


class QuadraticModel(NamedTuple):
    """The quadratic model at one point, and the direction that it proposes."""

    iterate: Iterate
    rule: Rule
    matrix: Array
    direction: Direction

    @property
    def exact(self) -> bool:
        """Whether it rests on accurate derivatives and the true Hessian. No other may end the iterations."""
        return self.iterate.derivatives.final and self.rule.name == "newton"


class Move(NamedTuple):
    """A step along the direction, or a jump, which has length 0 and leaves the model behind."""

    point: Point
    search: str
    length: float = 0.0
    resets_scales: bool = False  # so far that the scales must be measured again
    stagnant: bool = False  # it gained nothing that counts
    penalties: Array | None = None  # of the merit that chose it
    schedule: Schedule | None = None  # where the step has changed the plan


Outcome = Move | Solution | None  # of a recovery: a way on, the end, or nothing


class Memory(NamedTuple):
    """What the latest model has learnt, or one of a similar problem: the scales, and a matrix to update."""

    derivatives: Derivatives | None = None
    iterate: Iterate | None = None
    matrix: Array | None = None
    direction: Direction | None = None


class State(NamedTuple):
    point: Point
    schedule: Schedule
    penalties: Array
    memory: Memory = Memory()
    last: QuadraticModel | None = None  # from which the step to here was made
    last_exact: QuadraticModel | None = None  # the latest earlier one that has a Hessian
    history: tuple[IterationRecord, ...] = ()  # of this attempt
    reach: float = 1.0  # in the parameters' sizes: how far a step may go where the model has no curvature
    radius: float = math.inf  # in conditional standard errors: the same where it has, after a step that had to be cut
    stagnant: int = 0  # steps in a row that gained nothing
    needs_exact: bool = False  # the next model must be exact

    def count(self, *searches: str) -> int:
        return sum(record.step.line_search in searches for record in self.history)


def has_default_steps(settings: Settings) -> bool:
    """Whether the user has left the choice of steps to the solver."""
    by_default = settings.algorithm == "auto" and settings.line_search == "stepbt" and not settings.switch
    return by_default and settings._step_limit is None


class Task(NamedTuple):
    """A problem with the terms on which one attempt solves it."""

    problem: Problem
    run: Run
    minimise: Callable[["Task", State], Solution]  # the loop, for a diagnosis that must solve a smaller problem
    rough: float = 0.0  # the decrement that will do where no proof of a maximum is needed
    limit: float = math.inf  # on the attempt's own iterations

    @property
    def settings(self) -> Settings:
        return self.run.settings

    @property
    def stopping(self) -> StoppingRule:
        return self.run.stopping

    @property
    def has_default_steps(self) -> bool:
        return has_default_steps(self.run.settings)

    def under(self, constraints: Constraints) -> "Task":
        return self._replace(problem=dataclasses.replace(self.problem, constraints=constraints))

    def auxiliary(self, constraints: Constraints, rough: float, iterations: int, algorithm: str = "auto") -> "Task":
        """A short, unwatched solve that owes nothing to the user's choice of method."""
        settings = Settings(algorithm=algorithm, max_iters=iterations, qp_solver=self.settings.qp_solver)
        return self.under(constraints)._replace(run=self.run.auxiliary(settings), rough=rough, limit=math.inf)

    def first_state(self, point: Point, known: Derivatives | None = None) -> State:
        constraints = self.problem.constraints
        schedule = Schedule.of(self.settings, self.problem.objective, int(constraints.free.sum()))
        return State(point, schedule, constraints.no_multipliers, Memory(known))
