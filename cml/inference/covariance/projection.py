"""Inverting an information matrix along the constraints that hold."""

from collections.abc import Sequence

import numpy as np

from cml.arrays import Array, every
from cml.optimize.linear_algebra import cholesky, cholesky_solve, split_space

_CROSSES = 1e-3  # a cosine above the error of a flat direction from a numerical Hessian
PINNED = 1e-14  # the length of a row of a unit basis that is only rounding: the constraints hold its parameter
_SINGULAR = 1e-14  # a pivot, over its diagonal entry, that has no digits left


def projected_inverse(information: Array, normals: Array, loose: Array, flat: Sequence[Array] = ()) -> Array | None:
    """``Z (Z' information Z)^-1 Z'``, or None if that is not positive definite.

    Z spans the directions that keep the ``normals`` (rows), move only ``loose`` parameters, and leave out
    the ``flat`` directions. Leaving those out changes nothing for a parameter that they do not move.
    """
    diagonal = np.abs(information.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    if every(loose) and not len(normals) and not flat:
        basis = np.diag(scale)
    else:
        rows = np.vstack([normals * scale, _still_open(normals * scale, loose, [one / scale for one in flat])])
        basis = split_space(rows, loose)[1]
        basis[np.linalg.norm(basis, axis=1) < PINNED] = 0.0
        basis *= scale[:, None]
    if not basis.shape[1]:
        return np.zeros_like(information)
    factor = cholesky(basis.T @ information @ basis, _SINGULAR)
    if factor is None:
        return None
    inverse = basis @ cholesky_solve(factor, basis.T)
    return (inverse + inverse.T) / 2


def _still_open(normals: Array, loose: Array, flat: list[Array]) -> Array:
    """The flat directions that the constraints allow. To leave out one that they stop would hold a real one."""
    if not flat:
        return normals[:0]
    directions = np.linalg.qr(np.column_stack(flat))[0]
    lengths = np.linalg.norm(normals, axis=1, keepdims=True)
    crossings = np.vstack([normals / np.where(lengths > 0, lengths, 1.0) @ directions, directions[~loose]])
    _, sizes, mixtures = np.linalg.svd(crossings)
    return mixtures[(sizes > _CROSSES).sum() :] @ directions.T
