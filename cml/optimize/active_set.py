"""The one account of which constraints hold at a point (Nocedal and Wright, Numerical Optimization, section 12.2)."""

from dataclasses import dataclass, replace

import numpy as np

from cml.arrays import EPS, Array, some
from cml.caching import cached_property
from cml.optimize.direction.program import Multipliers, WorkingSet
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import LARGE, basis_by_lu, orthonormal_rows, split_space, unit_rows
from cml.problem.constraints.elimination import ROUNDING, Echelon

_ON = 1e-7  # of a constraint's scale; a likelihood that is undefined on it allows no nearer approach
_DIFFERENCED = 1e-8  # the error of a curved row's gradient, as a share of its length
_CLEAR = 1e-5  # the least singular value, and the least entry, of unit rows that need no elimination
_PINNED = 1e-14  # the length of a row of a unit basis that is only rounding: the constraints hold its parameter


@dataclass(frozen=True)
class ActiveSet:
    """At x, which is the iterate's point or one short step from it. Only active constraints have multipliers."""

    iterate: Iterate
    x: Array
    multipliers: Array
    bound_multipliers: Array  # positive at a lower bound, negative at an upper one

    @classmethod
    def at(cls, iterate: Iterate, x: Array | None = None, proposed: Multipliers | None = None) -> "ActiveSet":
        """Of the multipliers that a quadratic program has ``proposed``, those stay whose constraints x lies on."""
        found = cls(
            iterate, iterate.x if x is None else x, iterate.constraints.no_multipliers, np.zeros(len(iterate.x))
        )
        if proposed is None:
            return found
        rows, bounds = proposed.multipliers, proposed.bound_multipliers
        if some(bounds):
            bounds = np.where(np.where(bounds > 0, *found._on_bounds), bounds, 0.0)
        return cls(iterate, found.x, rows * found._on_rows if some(rows) else rows, bounds)

    @property
    def _on_rows(self) -> Array:
        iterate = self.iterate
        values = iterate.values if self.x is iterate.x else iterate.constraints.values(self.x)
        return iterate.constraints.equality | (values <= _ON * iterate.row_scales)

    @property
    def _on_bounds(self) -> tuple[Array, Array]:
        constraints, rounding = self.iterate.constraints, 4 * EPS * (np.abs(self.x) + np.abs(self.iterate.x))
        return self.x - constraints.lower <= rounding, constraints.upper - self.x <= rounding

    @cached_property
    def active(self) -> WorkingSet:
        """The constraints and bounds that hold with equality, or are broken."""
        lower, upper = self._on_bounds
        return WorkingSet(self._on_rows, np.where(self.strong.bounds != 0, self.strong.bounds, 1.0 * lower - upper))

    @cached_property
    def strong(self) -> WorkingSet:
        """The equalities, and the inequalities and bounds that have a multiplier."""
        return WorkingSet(self.iterate.constraints.equality | (self.multipliers != 0), np.sign(self.bound_multipliers))

    @property
    def equalities(self) -> WorkingSet:
        return WorkingSet(self.iterate.constraints.equality, np.zeros(len(self.x)))

    def without_weak(self, scale: Array, least: float) -> "ActiveSet":
        """Without the multipliers of inequalities whose force over steps of ``scale`` is at most ``least``."""
        rows, equality = self.multipliers, self.iterate.constraints.equality
        if some(rows):
            rows = rows * (equality | (np.abs(rows) * np.linalg.norm(self.iterate.jacobian * scale, axis=1) > least))
        bounds = np.where(np.abs(self.bound_multipliers) * scale > least, self.bound_multipliers, 0.0)
        return replace(self, multipliers=rows, bound_multipliers=bounds)

    @cached_property
    def binds(self) -> bool:
        """Whether an inequality or a bound holds the point in a direction that the equalities leave open."""
        equality = self.iterate.constraints.equality
        if not (some(self.multipliers[~equality]) or some(self.bound_multipliers)):
            return False
        return not some(equality) or self.dimension(self.strong) < self.free_directions

    @cached_property
    def free_directions(self) -> int:
        """The parameters that are estimated, less the independent equalities."""
        return self.dimension(self.equalities)

    def gradients(self, rows: Array) -> tuple[Array, Array]:
        """Of these rows, and the errors of their entries."""
        iterate = self.iterate
        gradients, curved = iterate.jacobian[rows], ~iterate.constraints.is_linear[rows]
        lengths = np.abs(gradients) @ iterate.sizes
        return gradients, ROUNDING * np.abs(gradients) + np.outer(_DIFFERENCED * curved * lengths, 1 / iterate.sizes)

    def independent(self, rows: Array) -> Echelon:
        """The echelon form of these rows' gradients, in the order given. It names an independent subset."""
        return Echelon(*self.gradients(rows), self.iterate.sizes)

    def projected(self, held: WorkingSet, vectors: Array) -> Array:
        """The parts of some steps (rows, in units of the sizes) that keep these rows and bounds."""
        if (normals := self._clear_normals(held, self.iterate.sizes)) is None:
            basis = self.null_space(held)
            return vectors @ basis @ basis.T
        return vectors * self._loose(held) - vectors @ normals.T @ normals

    def dimension(self, held: WorkingSet) -> int:
        """Of the steps that keep these rows and bounds."""
        normals = self._clear_normals(held, self.iterate.sizes)
        return self.null_space(held).shape[1] if normals is None else int(self._loose(held).sum()) - len(normals)

    def is_plainly_independent(self, held: WorkingSet) -> bool:
        """If not, only an elimination can tell."""
        return self._clear_normals(held, self.iterate.sizes) is not None

    def _loose(self, held: WorkingSet) -> Array:
        return self.iterate.constraints.free & (held.bounds == 0)

    def _scaled_gradients(self, held: WorkingSet, scale: Array) -> tuple[Array, Array]:
        rows, errors = (part * (scale * self._loose(held)) for part in self.gradients(held.rows))
        rows[np.abs(rows) <= errors] = 0.0
        return rows, errors

    def _clear_normals(self, held: WorkingSet, scale: Array) -> Array | None:
        """An orthonormal basis (rows) of the rows' gradients, if they are plainly independent."""
        return orthonormal_rows(unit_rows(self._scaled_gradients(held, scale)[0])[0])

    def null_space(self, held: WorkingSet, scale: Array | None = None) -> Array:
        """An orthonormal basis (columns) of the steps that keep these rows and bounds, in units of ``scale``."""
        scale = self.iterate.sizes if scale is None else scale
        loose = self._loose(held)
        if not some(held.rows):
            return np.eye(len(loose))[:, loose]
        rows, errors = self._scaled_gradients(held, scale)
        basis = basis_by_lu(rows, loose) if len(rows) >= LARGE else None
        units = np.abs(unit_rows(rows)[0])
        if basis is None and not some((units > 0) & (units < _CLEAR)):
            across, along = split_space(rows, loose, _CLEAR)
            if across.shape[1] == len(rows):
                along[np.linalg.norm(along, axis=1) < _PINNED] = 0.0
                return along
        basis = Echelon(rows, errors, np.ones(len(loose))).null_space(loose) if basis is None else basis
        # Cholesky QR mixes whole columns, so a parameter that hardly moves keeps all its digits.
        return basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ basis)).T


def expected_active(iterate: Iterate, last: Multipliers | None) -> WorkingSet:
    """What the last quadratic program held; before the first, what is active."""
    return ActiveSet.at(iterate).active if last is None else WorkingSet.of(last)
