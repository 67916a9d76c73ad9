"""The constraints of a covariance: its eigenvalues, and the smooth face on which several of them are 0."""

import itertools

import numpy as np

from cml.arrays import Array
from cml.problem.constraints.nonlinear import Nonlinear
from cml.problem.differences.stencil import Region

_DISTINCT = 1e-6  # of the largest eigenvalue: a smaller gap is a kink, which has no curvature
_SLACK = 1e-7  # of the start's variances; it lets the rows of a face bind before the eigenvalues do


class Semidefinite(Nonlinear):
    """Each row is u'Su for a vector u that depends on S, so its slope is uu'. S is in the units of its start."""

    equality = False

    def __init__(self, name: str, places: Array, start: Array, slack: float = 0.0) -> None:
        self.name, self.places, self._start, self._slack = name, places, start, slack
        roots = np.sqrt(np.where((variances := start[places.diagonal()]) > 0, variances, variances.max() or 1.0))
        self._units = np.outer(roots, roots)
        self.labels = [f"eigenvalue {number + 1} of {name} >= 0" for number in range(len(places))]

    def loosened(self) -> "Semidefinite":
        return Semidefinite(self.name, self.places, self._start, _SLACK)

    def matrix(self, x: Array) -> Array:
        return x[self.places] / self._units

    def slope(self, left: Array, right: Array, size: int) -> Array:
        """Of left' S right."""
        return np.bincount(self.places.ravel(), (np.outer(left, right) / self._units).ravel(), size)

    def values(self, x: Array) -> Array:
        matrix = self.matrix(x)
        return np.linalg.eigvalsh(matrix) + self._slack if np.isfinite(matrix).all() else np.full(len(matrix), np.nan)

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        return np.array([self.slope(one, one, len(x)) for one in np.linalg.eigh(self.matrix(x))[1].T]) * region.free

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        (values, vectors), hessian = np.linalg.eigh(self.matrix(x)), np.zeros((len(x), len(x)))
        for low, high in itertools.combinations(range(len(values)), 2):
            if (gap := values[high] - values[low]) > _DISTINCT * np.abs(values).max():
                slope = self.slope(vectors[:, low], vectors[:, high], len(x)) * region.free
                hessian += 2 * (multipliers[high] - multipliers[low]) / gap * np.outer(slope, slope)
        return hessian


class Face(Nonlinear):
    """Rows that every covariance satisfies, and that together hold its rank.

    Each is the least u'Su over the vectors u that differ from one of the ``null`` vectors by a mix of the ``kept``.
    """

    equality = False

    def __init__(self, cone: Semidefinite, kept: Array, null: Array) -> None:
        self._cone, self._kept, self._null = cone, kept, null
        self.labels = [f"{cone.name} has rank {kept.shape[1]} ({number + 1})" for number in range(null.shape[1])]

    def _least(self, x: Array) -> tuple[Array, Array, Array]:
        matrix, kept = self._cone.matrix(x), self._kept
        inverse = np.linalg.pinv(kept.T @ matrix @ kept, hermitian=True)
        return matrix, self._null - kept @ inverse @ kept.T @ matrix @ self._null, inverse

    def values(self, x: Array) -> Array:
        if not np.isfinite(x).all():
            return np.full(len(self.labels), np.nan)
        matrix, vectors, _ = self._least(x)
        return (matrix @ vectors * vectors).sum(axis=0)

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        return np.array([self._cone.slope(one, one, len(x)) for one in self._least(x)[1].T]) * region.free

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        (_, vectors, inverse), hessian = self._least(x), np.zeros((len(x), len(x)))
        for vector, multiplier in zip(vectors.T, multipliers, strict=True):
            slopes = (
                np.reshape([self._cone.slope(one, vector, len(x)) for one in self._kept.T], (-1, len(x))) * region.free
            )
            hessian -= 2 * multiplier * slopes.T @ inverse @ slopes
        return hessian
