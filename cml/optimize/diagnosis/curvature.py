"""What the Hessian says about a stationary point. It only names suspects: the likelihood's values judge them."""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import EPS, Array, some
from cml.caching import cached_property
from cml.data.sparse import times_matrix
from cml.optimize.active_set import ActiveSet
from cml.optimize.linear_algebra import ProjectedInverse
from cml.optimize.state import QuadraticModel
from cml.optimize.stopping import AIM, FAR_OUT

_CONSTRAINT_ERROR = 1e-8  # the relative error of a constraint's curvature by differences
_FARTHEST = 1e-2  # of the log-likelihood, a seventh of a standard error
_EXACT = 1e-13  # the relative error of a Hessian that owes nothing to differences
_PLAIN = 1e3  # the margin of a Hessian over its error, within which nothing needs a closer look
_LEAST_PIVOT = 1e-6  # of its diagonal entry, for the same
_INCONSISTENT = 3e-3  # a relative error of a curvature that is far beyond what smooth functions leave
_ERROR_MARGIN = 30.0  # the error estimates rest on single differences, which may be small by luck
_EIGENVALUE_ROUNDING = 1e-14
_RIDGE_MARGIN = 10.0  # off a curved ridge, the curvature along it is of the order of the gradient


class Spectrum(NamedTuple):
    """Directions (rows) along the held constraints, with their curvatures."""

    directions: Array
    curvatures: Array
    weak: Array  # not surely positive
    unsettled: Array  # weak only because the point is not yet stationary enough


class Curvature:
    """``tolerance`` is the change of the cost that counts as nothing."""

    def __init__(self, model: QuadraticModel, tolerance: float) -> None:
        self.iterate, self.direction, self.tolerance = model.iterate, model.direction, tolerance
        iterate, known = model.iterate, model.iterate.derivatives
        assert known.hessian is not None and known.error is not None
        self.hessian = iterate.lagrangian_hessian(known.hessian, model.direction.multipliers)
        self.magnitude = max(known.magnitude, known.noise / EPS)
        # The rise that a probe aims at. A loose tolerance must not send it to where no quadratic holds.
        self.aim = min(AIM * tolerance, max(_FARTHEST * iterate.unit, AIM * known.noise))
        self._error = known.error
        if iterate.constraints.nonlinear:
            lagrangian_gradient = np.abs(model.direction.multipliers * ~iterate.constraints.is_linear) @ np.abs(
                iterate.jacobian
            )
            self._error = self._error + np.diag(_CONSTRAINT_ERROR * lagrangian_gradient / iterate.sizes)

    def doubtful(self, variances: Array) -> Array:
        """A parameter on its way to infinity, or to a bound, has a standard error far above its size or its gap."""
        x, constraints = self.iterate.x, self.iterate.constraints
        extents = np.abs(x)
        if constraints.bounded:
            gaps = np.minimum(x - constraints.lower, constraints.upper - x)
            extents = np.where(gaps > 0, np.minimum(gaps, extents), extents)
        # Far out, large terms cancel, and differences may have taken their rounding for curvature.
        far_out = (np.abs(x) > FAR_OUT) & (self._error.diagonal() > _EXACT * np.abs(self.hessian.diagonal()))
        return extents**2 < np.where(far_out, self.iterate.unit, self.aim) * variances

    def clear_inverse(self, constrained: bool) -> ProjectedInverse | None:
        """The inverse Hessian, if it has clear curvature in all directions, or in all that keep the strong constraints.

        That is the usual case, and needs no eigenvalues.
        """
        iterate, held = self.iterate, self.active_set.strong if constrained else None
        loose = iterate.constraints.free if held is None else iterate.constraints.free & (held.bounds == 0)
        rows = iterate.jacobian[:0] if held is None else iterate.jacobian[held.rows]
        if held is not None and not (len(rows) or some(held.bounds)):
            return None
        # What is taken off is at least what makes a curvature weak in the spectrum.
        gradient = iterate.gradient if held is None else self.lagrangian_gradient
        doubt = _EIGENVALUE_ROUNDING + self._ridge_curvature(gradient * self.scale * loose)
        matrix = -_PLAIN * self._error
        matrix += self.hessian
        matrix.flat[:: len(matrix) + 1] -= doubt / self.scale**2
        return ProjectedInverse.of(matrix, rows, loose, self.scale, _LEAST_PIVOT)

    def _ridge_curvature(self, slopes: Array) -> float:
        return _RIDGE_MARGIN * math.sqrt(float(slopes @ slopes) / self.magnitude)

    @property
    def is_inconsistent(self) -> bool:
        """Whether the differences contradict each other, as they do across a kink."""
        curvatures, errors = np.abs(self.hessian.diagonal()), self._error.diagonal()
        matters = curvatures * self.iterate.sizes**2 > self.aim
        return some((errors > _INCONSISTENT * curvatures) & matters & (self.active_set.strong.bounds == 0))

    @cached_property
    def scale(self) -> Array:
        """A step for each parameter that changes the cost by about 1, or by its own size where nothing shows."""
        curvatures = np.abs(self.hessian.diagonal())
        resolved = curvatures > self._error.diagonal()
        return np.where(resolved, curvatures**-0.5, self.iterate.sizes / self.magnitude**0.5)

    @cached_property
    def active_set(self) -> ActiveSet:
        """After the last step. Its strong constraints press firmly enough to stay active under any small move."""
        found = ActiveSet.at(self.iterate, self.iterate.x + self.direction.step, self.direction)
        return found.without_weak(self.scale, math.sqrt(self.tolerance))

    @cached_property
    def lagrangian_gradient(self) -> Array:
        """The gradient of the Lagrangian."""
        return self.iterate.gradient - self.active_set.multipliers @ self.iterate.jacobian

    def spectrum(self) -> Spectrum:
        iterate = self.iterate
        basis = self.scale[:, None] * self.active_set.null_space(self.active_set.strong, self.scale)
        curvatures, vectors = np.linalg.eigh(times_matrix(basis.T, times_matrix(basis.T, self.hessian).T))
        directions = times_matrix(basis, vectors).T
        errors = (
            _ERROR_MARGIN * (times_matrix(self._error, directions.T).T * directions).sum(axis=1) + _EIGENVALUE_ROUNDING
        )
        slope = self._ridge_curvature(directions @ iterate.gradient)
        weak = curvatures <= errors + slope
        return Spectrum(directions, curvatures, weak, weak & (np.abs(curvatures) > errors) & (curvatures > -slope))

    def cone_edges(self, directions: Array) -> Array:
        """Constraints that touch without pressing cut the directions to a cone, whose edges may lead further."""
        loose = self.active_set.active.bounds != self.active_set.strong.bounds
        return directions[:, loose].T @ directions
