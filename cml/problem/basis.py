"""The coordinates in which a problem is solved, where they are not the user's parameters."""

import numpy as np

from cml.arrays import Array, some
from cml.caching import cached_property


class Basis:
    """The user's parameters are ``matrix @ z``; without a matrix they are z itself. Points and gradients are rows.

    A parameter with a bound keeps its own axis, so bounds and their multipliers mean the same on both sides.
    An index model multiplies its regressors by ``snap`` first, which changes only their rounding.
    """

    def __init__(self, matrix: Array | None = None, snap: Array | None = None) -> None:
        self.matrix = matrix
        self.snap = snap

    @cached_property
    def _inverse(self) -> Array:
        """The matrix is triangular in some order, with a unit diagonal, so this series ends; and no pivot is lost."""
        assert self.matrix is not None
        inverse = power = np.eye(len(self.matrix))
        while (power := power - power @ self.matrix).any():
            inverse = inverse + power
        return inverse

    def shown(self, z: Array) -> Array:
        """A point or a step in the user's parameters. NaN spreads only to those that depend on it."""
        return z.copy() if self.matrix is None else _product(z, self.matrix.T)

    def solved(self, x: Array) -> Array:
        return x if self.matrix is None else _product(x, self._inverse.T)

    def shown_gradient(self, gradient: Array) -> Array:
        return gradient if self.matrix is None else gradient @ self._inverse

    def solved_gradient(self, gradient: Array) -> Array:
        return gradient if self.matrix is None else gradient @ self.matrix

    def shown_hessian(self, hessian: Array) -> Array:
        return self.shown_gradient(self.shown_gradient(hessian).T)

    def shown_covariance(self, covariance: Array) -> Array:
        return covariance.copy() if self.matrix is None else self.shown(self.shown(covariance).T)

    def shown_spread(self, spreads: Array) -> Array:
        """How far each parameter moves when the coordinates move this far, independently."""
        return spreads if self.matrix is None else np.sqrt(self.matrix**2 @ spreads**2)

    def shown_mask(self, mask: Array) -> Array:
        return mask if self.matrix is None else (self.matrix != 0) @ mask


def _product(rows: Array, matrix: Array) -> Array:
    if not some(unknown := np.isnan(rows)):
        return rows @ matrix
    return np.where(1.0 * unknown @ (matrix != 0), np.nan, np.where(unknown, 0.0, rows) @ matrix)


OWN = Basis()
