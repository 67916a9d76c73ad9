"""What comes out of the solver."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import MEANINGS, Code
from cml.optimize.diagnosis.identification import Identification
from cml.optimize.iterate import Iterate
from cml.problem.constraints.canonical import Constraints

INTERRUPTED = "interrupted"
_UNREFINED = 1e-7  # of a constraint's scale, for a solve that stops without the last refinements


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


@dataclass
class Solution:
    x: Array
    cost: float
    gradient: Array
    code: Code
    detail: str
    multipliers: Array
    bound_multipliers: Array  # positive at a lower bound, negative at an upper one
    identification: Identification
    history: list[Iteration] = field(default_factory=list)
    iterate: Iterate | None = None  # the last point with derivatives: x, or one negligible step before it
    trail: tuple[IterationRecord, ...] = ()
    confirmed: bool = False  # as a maximum, though on a kink that allows no inference
    matrix: Array | None = None  # of the last quadratic program
    lagrangian_hessian: Array | None = None  # set once the point has passed the stopping rule
    optima: list[Optimum] = field(default_factory=list)  # from several starts, the best first
    snapshots: list[dict[str, Any]] = field(default_factory=list)  # what ``diagnostic`` stored
    cov_par: str | None = None  # if it was changed during the iterations
    minutes: float = math.nan

    @classmethod
    def failed(cls, x: Array, constraint_count: int, code: Code, detail: str) -> "Solution":
        zeros = np.zeros(len(x))
        return cls(
            x, np.nan, zeros + np.nan, code, detail, np.zeros(constraint_count), zeros, Identification.clean(len(x))
        )

    def remarking(self, remark: str) -> "Solution":
        return replace(self, detail="; ".join(filter(None, (self.detail, remark))))

    def continuing(self, earlier: "Solution") -> "Solution":
        """With the record of the solve that this one went on from."""
        kept = {name: getattr(earlier, name) for name in ("optima", "snapshots", "minutes", "cov_par")}
        return replace(self, history=earlier.history + self.history, **kept)

    def satisfies(self, constraints: Constraints, tolerance: float = _UNREFINED) -> bool:
        return self.iterate is not None and self.iterate.feasible(constraints.values(self.x), tolerance)

    @property
    def stationary(self) -> bool:
        """Converged, though perhaps with some parameters undetermined."""
        return self.lagrangian_hessian is not None

    @property
    def undetermined(self) -> Array:
        return self.identification.undetermined

    @property
    def interrupted(self) -> bool:
        return self.code == Code.FORCED_EXIT and self.detail == INTERRUPTED

    @property
    def message(self) -> str:
        return f"{MEANINGS[self.code]}: {self.detail}" if self.detail else MEANINGS[self.code]
