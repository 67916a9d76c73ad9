"""What comes out of the solver."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import MEANINGS, Code, listing
from cml.optimize.iterate import Iterate
from cml.optimize.verdict.examination import Verdict
from cml.problem.parameters import Names


class Iteration(NamedTuple):
    """One line of the iteration history: the state after the step."""

    loglik: float
    algorithm: str
    line_search: str
    step_length: float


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
    verdict: Verdict
    history: list[Iteration] = field(default_factory=list)
    iterate: Iterate | None = None  # the last point with derivatives: x, or one negligible step before it
    lagrangian_hessian: Array | None = None  # set once the point has passed the stopping rule
    optima: list[Optimum] = field(default_factory=list)  # from several starts, the best first
    snapshots: list[dict[str, Any]] = field(default_factory=list)  # what ``diagnostic`` stored
    cov_par: str | None = None  # if it was changed during the iterations
    minutes: float = math.nan

    @classmethod
    def failed(cls, x: Array, constraint_count: int, code: Code, detail: str) -> "Solution":
        zeros = np.zeros(len(x))
        return cls(x, np.nan, zeros + np.nan, code, detail, np.zeros(constraint_count), zeros, Verdict.clean(len(x)))

    @property
    def stationary(self) -> bool:
        """Converged, though perhaps with some parameters undetermined."""
        return self.lagrangian_hessian is not None

    @property
    def undetermined(self) -> Array:
        return (self.verdict.runaway != 0) | self.verdict.unidentified

    @property
    def message(self) -> str:
        return f"{MEANINGS[self.code]}: {self.detail}" if self.detail else MEANINGS[self.code]


def describe_flatness(verdict: Verdict, names: Names) -> str:
    parts = []
    if verdict.runaway.any():
        ways = listing(
            f"{name} goes to {'+' if way > 0 else '-'}infinity"
            for name, way in zip(names, verdict.runaway, strict=True)
            if way
        )
        parts.append(
            f"no finite estimate for {names.pick(verdict.runaway != 0)}: the likelihood keeps rising, or stays "
            f"level, as {ways} (separation, or a limiting case of the model). Bound, fix or drop what runs away"
        )
    if verdict.unidentified.any():
        parts.append(
            f"no unique estimate for {names.pick(verdict.unidentified)}: the likelihood is flat there (collinear "
            "regressors, or parameters that are not identified) or not smooth. Drop or constrain one of them"
        )
    return "; ".join(parts)
