"""Inverting an information matrix in the null space of the active constraints."""

from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.optimize.active_set import ActiveSet
from cml.optimize.direction.program import WorkingSet
from cml.optimize.linear_algebra import ProjectedInverse, cholesky, cholesky_solve, split_space

_CROSSES = 1e-3  # a cosine above the error of a flat direction from a numerical Hessian
_WELL_CONDITIONED = 1e-6  # the same, for the way without a basis to lose no digit that is shown
_SINGULAR = 1e-14  # a pivot, over its diagonal entry, that has no digits left


def projected_inverse(
    information: Array, active_set: ActiveSet, working_set: WorkingSet, flat: Sequence[Array] = ()
) -> Array | None:
    """``Z (Z' information Z)^-1 Z'`` for the Z of ``open_directions``, or None if that is not positive definite."""
    diagonal = np.abs(information.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    iterate = active_set.iterate
    if not len(flat):
        rows, free = iterate.jacobian[working_set.rows], iterate.constraints.free & (working_set.bounds == 0)
        if found := ProjectedInverse.of(information, rows, free, scale, _WELL_CONDITIONED):
            return found.matrix()
    basis = scale[:, None] * open_directions(active_set, working_set, flat, scale)
    if not basis.shape[1]:
        return np.zeros_like(information)
    factor = cholesky(basis.T @ information @ basis, _SINGULAR)
    if factor is None:
        return None
    inverse = basis @ cholesky_solve(factor, basis.T)
    return (inverse + inverse.T) / 2


def open_directions(active_set: ActiveSet, working_set: WorkingSet, flat: Sequence[Array], scale: Array) -> Array:
    """An orthonormal basis, in units of ``scale``, of the steps that keep the working set and are not ``flat``.

    Leaving out a flat direction changes nothing for a parameter that it does not move. One that the constraints block
    is not left out, since that would remove a direction in which the estimates do vary.
    """
    basis = active_set.null_space(working_set, scale)
    if not len(flat) or not basis.shape[1]:
        return basis
    directions = np.linalg.qr(np.column_stack(flat) / scale[:, None])[0]
    _, crossings, mixtures = np.linalg.svd(directions - basis @ (basis.T @ directions), full_matrices=False)
    allowed = mixtures[crossings <= _CROSSES] @ directions.T
    return basis @ split_space(allowed @ basis, np.ones(basis.shape[1], dtype=bool))[1]
