"""The quadratic program of an SQP step, with its solution, its working set and the ways in which it can fail."""

from typing import NamedTuple, Protocol

import numpy as np

from cml.arrays import Array


class QuadraticProgram(NamedTuple):
    """Minimise ``d'Hd/2 + g'd`` with ``rows @ d + offsets`` zero or non-negative and d within bounds."""

    hessian: Array  # positive definite
    gradient: Array
    rows: Array
    offsets: Array
    equality: Array
    lower: Array
    upper: Array

    def violation(self, step: Array) -> float:
        values = self.rows @ step + self.offsets
        rows = np.where(self.equality, np.abs(values), -values).max(initial=0.0)
        return float(max(rows, (self.lower - step).max(), (step - self.upper).max()))


class QPSolution(NamedTuple):
    """``H step + g = rows' multipliers + bound_multipliers``; the last are negative at upper bounds."""

    step: Array
    multipliers: Array
    bound_multipliers: Array


class Infeasible(Exception):
    """The constraints of a quadratic program leave no point."""


class QPFailure(Exception):
    """A solver gave up on a quadratic program."""


class Multipliers(Protocol):
    @property
    def multipliers(self) -> Array: ...

    @property
    def bound_multipliers(self) -> Array: ...


class WorkingSet(NamedTuple):
    """The rows held as equalities, and the bounds held: 1 at the lower, -1 at the upper, else 0."""

    rows: Array
    bounds: Array

    @classmethod
    def of(cls, solution: Multipliers) -> "WorkingSet":
        return cls(solution.multipliers != 0, np.sign(solution.bound_multipliers))
