"""All constraints in one canonical form: bounds, and rows ``c(x) = 0`` or ``c(x) >= 0``, linear ones first."""

import copy
from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.errors import listing
from cml.problem.basis import OWN, Basis
from cml.problem.constraints.nonlinear import Nonlinear, Part, Turned
from cml.problem.constraints.reduction_record import Reduction
from cml.problem.constraints.rows import ConstraintRows, LinearRow
from cml.problem.differences.stencil import Region


class Constraints(ConstraintRows):
    """The constraints of a problem: their values and derivatives, and other sets of constraints made from them."""

    reduction: "Reduction[Constraints] | None" = None  # the way back to the constraints as the user stated them
    basis = OWN  # from these coordinates to the parameters of the stated constraints

    def with_bounds(self, lower: Array, upper: Array) -> "Constraints":
        other = copy.copy(self)
        other.__dict__.pop("positive", None)
        Region.__init__(other, lower, upper)
        other._free_matrix = self.matrix * other.free
        return other

    @property
    def stated(self) -> "Constraints":
        """As the user wrote them, in the user's parameters."""
        return self.reduction.stated if self.reduction else self

    def with_rows(self, linear: Sequence[LinearRow], nonlinear: Sequence[Nonlinear]) -> "Constraints":
        """Other rows within the same bounds."""
        other = Constraints(self.lower, self.upper, linear, nonlinear)
        other.names = self.names
        return other

    @property
    def has_plateau(self) -> Array:
        """The rows of functions that are level on one side of their boundary."""
        found = np.zeros(self.count, dtype=bool)
        for group, span in zip(self.nonlinear, self.spans, strict=True):
            found[span] = group.has_plateau
        return found

    @property
    def is_differenced(self) -> bool:
        return any(group.is_differenced for group in self.nonlinear)

    def in_basis(self, basis: Basis) -> "Constraints":
        """The same constraints on other coordinates."""
        if basis.matrix is None:
            return self
        linear = [row._replace(coefficients=basis.solved_gradient(row.coefficients)) for row in self.linear]
        turned = self.with_rows(linear, [Turned(group, basis, self) for group in self.nonlinear])
        turned.reduction, turned.basis = self.reduction, basis
        return turned

    def holding(self, place: int, value: float) -> "Constraints":
        held = np.arange(len(self.lower)) == place
        return self.with_bounds(np.where(held, value, self.lower), np.where(held, value, self.upper))

    @property
    def no_multipliers(self) -> Array:
        return np.zeros(self.count)

    def adding(self, linear: Sequence[LinearRow] = (), nonlinear: Sequence[Nonlinear] = ()) -> "Constraints":
        return self.with_rows([*self.linear, *linear], [*self.nonlinear, *nonlinear])

    def only(self, kept: Array, offsets: Array | None = None) -> "Constraints":
        """These rows alone, each with its value lowered by its offset."""
        offsets = np.zeros(self.count) if offsets is None else offsets
        linear = [row._replace(target=row.target + offsets[at]) for at, row in enumerate(self.linear) if kept[at]]
        nonlinear = [
            Part(group, np.flatnonzero(kept[span]), offsets[span][kept[span]], group.equality)
            for group, span in zip(self.nonlinear, self.spans, strict=True)
        ]
        return self.with_rows(linear, nonlinear)

    def pick(self, rows: Array) -> str:
        return listing(self.labels[row] for row in np.flatnonzero(rows))

    def values(self, x: Array) -> Array:
        if not self.count:
            return self.targets
        linear = self.matrix @ x - self.targets
        return np.concatenate([linear, *(group.values(x) for group in self.nonlinear)]) if self.nonlinear else linear

    def jacobian(self, x: Array, values: Array, sizes: Array) -> Array:
        """A row per constraint; the columns of fixed parameters are 0."""
        if not self.nonlinear or not self.free.any():
            return self._free_matrix if not self.nonlinear else np.zeros((self.count, len(x)))
        groups = zip(self.nonlinear, self.spans, strict=True)
        return np.vstack([self._free_matrix, *(group.jacobian(x, values[span], sizes, self) for group, span in groups)])

    def linearise(self, x: Array, sizes: Array) -> tuple[Array, Array]:
        """The values and the Jacobian of the tangent planes at x."""
        if not self.nonlinear or not self.any_free:
            return (values := self.values(x)), self.jacobian(x, values, sizes)
        curved, rows = zip(*(group.linearise(x, sizes, self) for group in self.nonlinear), strict=True)
        return np.concatenate([self.matrix @ x - self.targets, *curved]), np.vstack([self._free_matrix, *rows])

    def curvature(self, x: Array, multipliers: Array, sizes: Array) -> Array | float:
        """The Hessian of ``multipliers @ values``."""
        groups = zip(self.nonlinear, self.spans, strict=True)
        used = [(group, multipliers[span]) for group, span in groups if multipliers[span].any()]
        return sum((group.curvature(x, weights, sizes, self) for group, weights in used), 0.0)

    def violations(self, values: Array) -> Array:
        return np.where(self.equality, np.abs(values), np.maximum(-values, 0.0))

    def normals(self, x: Array, sizes: Array) -> Array:
        if not self.equality.any():
            return super().normals(x, sizes)
        return self.jacobian(x, self.values(x), sizes)[self.equality]

    def inward(self, x: Array, steps: Array) -> Array | None:
        values = self.values(x)
        linear = self.is_linear & ~self.equality
        # Differencing a nonlinear constraint in a corner would ask for this direction again.
        box = Region(self.lower, self.upper)
        rows = [self._free_matrix[linear[: len(self.linear)]]]
        slacks = [values[linear]]
        for group, span in zip(self.nonlinear, self.spans, strict=True):
            if not group.equality and np.isfinite(values[span]).all():
                rows.append(group.jacobian(x, values[span], np.maximum(np.abs(x), steps), box))
                slacks.append(values[span])
        axes = np.eye(len(x))[self.free]
        normals = np.vstack([*rows, axes, -axes]) * steps
        reach = np.abs(normals).sum(axis=1)
        near = np.concatenate([*slacks, (x - self.lower)[self.free], (self.upper - x)[self.free]]) < 8 * reach
        near &= reach > 0
        if not near.any():
            return None
        direction = np.linalg.lstsq(normals[near] / reach[near, None], np.full(near.sum(), 1.5), rcond=None)[0]
        return np.where(self.free, direction * steps, 0.0)
