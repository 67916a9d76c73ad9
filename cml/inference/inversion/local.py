"""The local model: near the estimates, the problem is that of a normal mean with unit covariance in a polyhedron.

This is the limit experiment of constrained estimation (Silvapulle and Sen 2005, chapter 4). In it, a restricted fit is
a projection, and a statistic is a difference of squared distances.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack, solve_triangular

from cml.arrays import Array
from cml.caching import cached_property
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.inversion.polyhedron import Polyhedron
from cml.optimize.linear_algebra import LARGE, cholesky, rescaled, split_space
from cml.problem.constraints.canonical import Constraints
from cml.problem.parameters import Names

_PRINTED = 1e-4  # the relative error of numbers that were copied from a table
_FADE_FROM = 0.75  # standard errors outside; at twice this the estimates could soon leave their own limits
_CANCELLED = 1e-7  # a standard error this far below those of its terms is their rounding
_NO_VARIANCE = 1e-14  # per parameter: an eigenvalue of the correlations that is only rounding
_NO_PIVOT = 1e-10  # the share of a variance that the earlier parameters leave only by rounding


class Boundaries(NamedTuple):
    """Every constraint row, then the lower and the upper bounds, in units of their standard errors."""

    polyhedron: Polyhedron
    moving: Array  # which can move at all; an infinite bound cannot


@dataclass(frozen=True)
class LocalModel:
    """The normal approximation to the estimates, in whitened coordinates w, with the constraints linearised at x.

    Parameters are ``x + root @ w``, and the estimate without inequalities is w = ``centre``.

    ``root @ root.T`` is the covariance with the equalities projected out but no inequality.
    """

    x: Array
    root: Array
    centre: Array
    constraints: Constraints
    names: Names
    information: Array | None = None  # whose projected inverse the covariance is, where there is one

    @classmethod
    def from_covariance(
        cls, x: Array, covariance: Array, shift: Array, constraints: Constraints, names: Names
    ) -> "LocalModel":
        """Build the model from a square root of the covariance, which may be singular.

        ``x + shift`` is the estimate without inequalities. An unknown (NaN) variance counts as none.
        """
        covariance = np.nan_to_num(covariance)
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        varying = errors > 0
        scale = np.where(varying, errors, 1.0)
        correlations = rescaled(covariance, 1 / scale)
        if len(x) >= LARGE:  # any root will do, and Cholesky's with pivoting costs a tenth of the eigenvectors
            factor, order, rank, _ = lapack.dpstrf(correlations, tol=_NO_PIVOT, lower=1)
            root, factor = np.empty((len(x), rank)), np.tril(factor[:, :rank])
            root[order - 1] = factor
            centre = solve_triangular(factor[:rank], (shift / scale)[order[:rank] - 1], lower=True) if rank else x[:0]
            return cls(x, (scale * varying)[:, None] * root, centre, constraints, names)
        values, vectors = np.linalg.eigh(correlations)
        kept = values > _NO_VARIANCE * len(x) * max(values[-1], 1.0)
        roots, vectors = np.sqrt(values[kept]), vectors[:, kept] * varying[:, None]
        return cls(x, scale[:, None] * vectors * roots, vectors.T @ (shift / scale) / roots, constraints, names)

    @cached_property
    def errors(self) -> Array:
        return np.sqrt((self.root**2).sum(axis=1))

    @cached_property
    def sizes(self) -> Array:
        sizes = np.maximum(np.abs(self.x), self.errors)
        return np.where(sizes > 0, sizes, 1.0)

    def axes(self, gradients: Array) -> tuple[Array, Array]:
        """The unit directions and the standard errors of functions with these gradients (rows); 0 for a constant."""
        rows = gradients @ self.root
        errors = np.linalg.norm(rows, axis=1)
        moving = errors > _CANCELLED * (np.abs(gradients) @ self.errors)
        return rows / np.where(moving, errors, 1.0)[:, None], np.where(moving, errors, 0.0)

    def linearise(self, constraints: Constraints) -> tuple[Polyhedron, Array]:
        """The tangents of some constraints in whitened coordinates, and which of them can move at all."""
        values, jacobian = constraints.linearise(self.x, self.sizes)
        rows, errors = self.axes(jacobian)
        return Polyhedron(rows, values / np.where(errors > 0, errors, 1.0), constraints.equality), errors > 0

    @cached_property
    def boundaries(self) -> Boundaries:
        constraints = self.constraints
        rows, moving = self.linearise(constraints)
        varying = np.tile(self.errors > 0, 2)
        errors = np.where(varying, np.tile(self.errors, 2), 1.0)
        gaps = np.concatenate([self.x - constraints.lower, constraints.upper - self.x])
        bounds = Polyhedron.of_inequalities(np.vstack([self.root, -self.root]) / errors[:, None], gaps / errors)
        return Boundaries(rows & bounds, np.concatenate([moving, varying & np.isfinite(gaps)]))

    @cached_property
    def sources(self) -> Array:
        """For each row of ``feasible``, its position among the ``boundaries``."""
        return np.flatnonzero(self.boundaries.moving & ~self.boundaries.polyhedron.equality)

    @cached_property
    def feasible(self) -> Polyhedron:
        """The inequalities and bounds. Each offset is the distance from x, in standard errors."""
        chosen = self.boundaries.polyhedron[self.sources]
        return replace(chosen, offsets=np.maximum(chosen.offsets, 0.0))

    @property
    def labels(self) -> list[str]:
        """The text of each of the ``boundaries``, for messages."""
        constraints = self.constraints
        return constraints.labels + [
            f"{name} {sign} {limit:g}"
            for sign, limits in ((">=", constraints.lower), ("<=", constraints.upper))
            for name, limit in zip(self.names, limits, strict=True)
        ]

    def held_inequalities(self, unknown: Array) -> list[str]:
        """The inequalities and bounds that x lies on, and across which the covariance has no variance."""
        given, x = self.constraints, self.x
        values = given.values(x)
        jacobian = given.jacobian(x, values, self.sizes)
        _, unpinned = split_space(jacobian[given.equality] * self.sizes, given.free)
        rows = np.vstack([jacobian, np.diag(given.free), np.diag(given.free)])
        gaps = np.concatenate([values, x - given.lower, given.upper - x])
        on = np.abs(gaps) <= _PRINTED * (np.abs(rows) @ self.sizes)
        # Printed estimates and covariances have few digits, so "no variance" cannot mean exactly none.
        no_variance = np.linalg.norm(rows @ self.root, axis=1) <= _PRINTED**0.5 * (np.abs(rows) @ self.errors)
        loose = np.linalg.norm(rows * self.sizes @ unpinned, axis=1) > _CANCELLED * (np.abs(rows) @ self.sizes)
        return [self.labels[at] for at in np.flatnonzero(on & no_variance & loose & ~rows[:, unknown].any(axis=1))]

    def whitened(self, points: Array) -> Array:
        """The coordinates w of these parameter vectors (rows), by least squares."""
        scale = np.where(self.errors > 0, self.errors, 1.0)
        return np.linalg.lstsq(self.root / scale[:, None], ((points - self.x) / scale).T, rcond=None)[0].T


def local_model(fitted: Fitted, covariance: Covariance, curved: bool = False) -> LocalModel | None:
    """Build a fit's local model, with the equalities projected out and the inequalities released.

    It is None where the information matrix is then not positive definite. ``curved`` takes in the curvature of the
    equalities, as ``Covariance.bread`` does.
    """
    bread, of_lagrangian = covariance.bread(fitted.active_set.equalities, curved)
    if bread is None:
        return None
    model = model_of(fitted, covariance.sandwich(bread), bread)
    active_bread = covariance.active_bread[0]
    faded = min(float(np.linalg.norm(model.centre)) / _FADE_FROM - 1, 1.0)
    if covariance.is_sandwich and active_bread is not None and faded > 0:
        # The estimates stay on strongly active constraints, and vary there as the table's sandwich says.
        # Their covariance with the multipliers would shift the intervals towards another, more efficient estimate.
        cross = active_bread @ covariance.meat.matrix @ (bread - active_bread)
        return model_of(fitted, covariance.sandwich(bread) - faded * (cross + cross.T), bread)
    whole = covariance.is_inverse_information and not of_lagrangian and not fitted.solution.identification.flat
    if whole and cholesky(covariance.information) is not None:
        return replace(model, information=covariance.information)
    return model


def model_of(fitted: Fitted, covariance: Array, bread: Array | None = None) -> LocalModel:
    """Build the local model at a fit's solution from a given covariance.

    ``bread`` turns the gradient into the Newton step to the estimate without inequalities. Without it, that step is 0.
    """
    problem, solution = fitted.problem, fitted.solution
    shift = np.zeros(len(solution.x)) if bread is None else -bread @ solution.gradient
    return LocalModel.from_covariance(solution.x, covariance, shift, _effective_constraints(fitted), problem.names)


def _effective_constraints(fitted: Fitted) -> Constraints:
    """The constraints without the inequalities on undetermined parameters, which give way at no cost to the others."""
    given, loose = fitted.problem.constraints, fitted.solution.undetermined
    if not loose.any():
        return given
    kept = given.only(given.equality | ~fitted.iterate.jacobian[:, loose].any(axis=1))
    return kept.with_bounds(np.where(loose, -np.inf, given.lower), np.where(loose, np.inf, given.upper))
