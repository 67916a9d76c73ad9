"""What comes out of the solver, and the one comparison of two such outcomes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import MEANINGS, Code, NumericalFailure, Reason
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.identification import Identification
from cml.optimize.iterate import Iterate
from cml.problem.constraints.canonical import Constraints
from cml.problem.problem import Problem

_UNREFINED = 1e-7  # of a constraint's scale, for a solve that stops without the last refinements
_SAME, _SAME_SHARE = 1e-4, 1e-6  # what convergence leaves open: of a log-likelihood, or of a smaller cost's size


class Iteration(NamedTuple):
    """One line of the iteration history: the state after the step."""

    loglik: float
    algorithm: str
    line_search: str
    step_length: float


class IterationRecord(NamedTuple):
    """A point that the iterations have left, and the step that left it."""

    x: Array
    cost: float
    feasible: bool
    step: Iteration


class Optimum(NamedTuple):
    cost: float
    x: Array
    starts: int  # how many led here


@dataclass(frozen=True, eq=False)
class Solution:
    """Code acts on ``reason``. Only the user reads ``detail``."""

    problem: Problem  # in the form in which it was solved
    x: Array
    cost: float
    gradient: Array
    code: Code
    reason: Reason
    detail: str
    multipliers: Array
    bound_multipliers: Array  # positive at a lower bound, negative at an upper one
    identification: Identification
    feasible: bool = True
    iterate: Iterate | None = None  # the last point with derivatives: x, or one negligible step before it
    path: tuple[IterationRecord, ...] = ()  # of the attempt that led here
    confirmed: bool = False  # as a maximum, by other means than the second-order check
    matrix: Array | None = None  # of the last quadratic program
    lagrangian_hessian: Array | None = None  # set once the point has passed the stopping rule
    unchecked: bool = False  # it has not, but its iterate has a Hessian for standard errors all the same
    history: Sequence[Iteration] = field(default_factory=list)  # of all attempts from its start
    optima: Sequence[Optimum] = ()  # from several starts, the best first
    snapshots: Sequence[dict[str, Any]] = ()  # what ``diagnostic`` stored
    cov_par: str | None = None  # if it was changed during the iterations
    minutes: float = math.nan

    @classmethod
    def at(
        cls,
        problem: Problem,
        x: Array,
        cost: float,
        code: Code,
        detail: str = "",
        reason: Reason | None = None,
        **more: Any,
    ) -> "Solution":
        """Without derivatives or multipliers, unless ``more`` has them."""
        zeros = np.zeros(len(x))
        unknown = {
            "gradient": zeros + np.nan,
            "multipliers": problem.constraints.no_multipliers,
            "bound_multipliers": zeros,
        }
        more = unknown | {"identification": Identification.clean(len(x))} | more
        return cls(problem, x, cost, code=code, reason=reason or Reason.of(code), detail=detail, **more)

    @classmethod
    def failed(cls, problem: Problem, x: Array, failure: NumericalFailure, cost: float = math.nan) -> "Solution":
        return cls.at(problem, x, cost, failure.code, failure.detail, failure.reason)

    def ending(self, code: Code, detail: str, reason: Reason | None = None, **more: Any) -> "Solution":
        """The same point with another return code."""
        return replace(self, code=code, reason=reason or Reason.of(code), detail=detail, **more)

    def remarking(self, remark: str) -> "Solution":
        return replace(self, detail="; ".join(filter(None, (self.detail, remark))))

    def satisfies(self, constraints: Constraints, tolerance: float = _UNREFINED) -> bool:
        return self.iterate is not None and self.iterate.feasible(constraints.values(self.x), tolerance)

    @property
    def active_set(self) -> ActiveSet | None:
        return ActiveSet(self.iterate, self.x, self.multipliers, self.bound_multipliers) if self.iterate else None

    @property
    def first_point(self) -> Array:
        """Where its attempt began."""
        return self.path[0].x if self.path else self.x

    @property
    def stationary(self) -> bool:
        """Converged, though perhaps with some parameters undetermined."""
        return self.lagrangian_hessian is not None

    @property
    def is_maximum(self) -> bool:
        """Perhaps one at infinity, or on a kink."""
        return self.stationary or self.confirmed or bool(self.identification.flat)

    @property
    def undetermined(self) -> Array:
        return self.identification.undetermined

    @property
    def message(self) -> str:
        return f"{MEANINGS[self.code]}: {self.detail}" if self.detail else MEANINGS[self.code]


def is_higher(one: Solution, other: Solution) -> bool:
    """Whether its likelihood is higher by more than convergence leaves open."""
    size = max(abs(side.cost) if side.iterate is None else side.iterate.cost_scale for side in (one, other))
    return one.cost < other.cost - min(_SAME, _SAME_SHARE * size)


def better(first: Solution, second: Solution) -> Solution:
    """A usable point beats none, a feasible one the others, a maximum the rest; then the higher, then a unique one.

    Of two that are as good, the first.
    """

    def rank(one: Solution) -> tuple[bool, ...]:
        return math.isfinite(one.cost) and one.reason != Reason.RECORDING_DIFFERS, one.feasible, one.is_maximum

    if rank(first) != rank(second):
        return max(first, second, key=rank)
    if is_higher(first, second) or is_higher(second, first):
        return min(first, second, key=lambda one: one.cost)
    return max(first, second, key=lambda one: (one.code == Code.CONVERGED, not one.identification.unidentified.any()))
