"""The restrictions that a profile imposes: one function of the parameters at a value, or all rows of a hypothesis."""

import math
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from cml.arrays import EPS, Array
from cml.problem.basis import Basis
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.nonlinear import Nonlinear, Part
from cml.problem.constraints.rows import LinearRow
from cml.problem.parameters import Names


class Restriction(Protocol):
    """A family of constraints indexed by one value, along which a profile moves."""

    def value(self, x: Array) -> float:
        """The value at which the family's constraints hold at x, the estimates."""

    def restricted(self, given: Constraints, value: float) -> Constraints:
        """The ``given`` constraints with those of the family at this value."""


class Target:
    """A scalar function of the parameters, to be profiled or tested.

    It is kept as the one row of a constraint, which supplies its derivatives.
    """

    def __init__(self, row: LinearRow | Nonlinear, given: Constraints) -> None:
        linear, curved = ([row], []) if isinstance(row, LinearRow) else ([], [row])
        self._alone = Constraints(given.lower, given.upper, linear, curved)
        self.label = self._alone.labels[0]
        self.is_linear = bool(linear)
        places = np.flatnonzero(self._alone.matrix)
        self.place = int(places[0]) if len(places) == 1 else None  # where it is one parameter, perhaps rescaled

    @classmethod
    def linear(cls, coefficients: Array, constant: float, label: str, given: Constraints) -> "Target":
        return cls(LinearRow(coefficients, -constant, True, label), given)

    @classmethod
    def parameter(cls, place: int, names: Names, given: Constraints) -> "Target":
        return cls.linear(1.0 * (np.arange(len(names)) == place), 0.0, names[place], given)

    @classmethod
    def row_of(cls, rows: Constraints, row: int) -> "Target":
        alone = rows.only(np.arange(rows.count) == row)
        return cls(alone.linear[0] if alone.linear else alone.nonlinear[0], rows)

    def in_basis(self, basis: Basis) -> "Target":
        """The same function, of the solver's coordinates in place of the user's parameters."""
        return self if basis.matrix is None else Target.row_of(self._alone.in_basis(basis), 0)

    def value(self, x: Array) -> float:
        return float(self._alone.values(x)[0])

    def gradient(self, x: Array, sizes: Array) -> Array:
        return self._alone.jacobian(x, self._alone.values(x), sizes)[0]

    def curvature(self, x: Array, sizes: Array) -> Array | float:
        return self._alone.curvature(x, np.ones(1), sizes)

    def bound(self, side: int) -> float:
        """The lower (``side`` -1) or upper (1) end of its range by the bounds; infinite unless it is one parameter."""
        if self.place is None:
            return side * math.inf
        factor, alone = float(self._alone.matrix[0, self.place]), self._alone
        return factor * float((alone.upper if factor * side > 0 else alone.lower)[self.place]) - alone.targets[0]

    def restricted(self, given: Constraints, value: float) -> Constraints:
        """The ``given`` constraints and "function = value". A single parameter is fixed through its bounds instead."""
        if not self.is_linear:
            return given.adding(nonlinear=[Part(self._alone.nonlinear[0], np.zeros(1, dtype=int), value, True)])
        row = self._alone.linear[0]
        if self.place is None:
            return given.adding([row._replace(target=row.target + value, equality=True)])
        lower, upper, place = given.lower.copy(), given.upper.copy(), self.place
        wanted = (value + row.target) / row.coefficients[place]
        rounding = 4 * EPS * abs(row.target / row.coefficients[place]) + 4 * EPS * abs(wanted)
        ends = [end for end in (lower[place], upper[place]) if abs(end - wanted) <= rounding]
        lower[place] = upper[place] = ends[0] if ends else np.clip(wanted, lower[place], upper[place])
        return given.with_bounds(lower, upper)


class Homotopy:
    """A hypothesis whose rows are shifted, so that the estimates satisfy it at the value 0 and it is itself at 1."""

    def __init__(self, restrictions: Constraints, x: Array) -> None:
        values = restrictions.values(x)
        self._restrictions = restrictions
        self._gaps = np.where(restrictions.equality, values, np.minimum(values, 0.0))

    def value(self, x: Array) -> float:
        return 0.0

    def restricted(self, given: Constraints, value: float) -> Constraints:
        relaxed = self._restrictions.only(np.ones(self._restrictions.count, dtype=bool), (1 - value) * self._gaps)
        return given.adding(relaxed.linear, relaxed.nonlinear)


def name_of(function: Callable[..., Any]) -> str:
    """A label for a Python function, such as "ratio(theta)", or "function(theta)" for a lambda."""
    name = getattr(function, "__name__", "<>")
    return f"{'function' if name.startswith('<') else name}(theta)"
