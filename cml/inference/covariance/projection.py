"""Inverting an information matrix along the constraints that hold."""

from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.optimize.linear_algebra import cholesky, cholesky_solve, split_space


def projected_inverse(information: Array, normals: Array, loose: Array, flat: Sequence[Array] = ()) -> Array | None:
    """``Z (Z' information Z)^-1 Z'``, or None if that is not positive definite.

    Z spans the directions that keep the ``normals`` (rows), move only ``loose`` parameters, and leave out
    the ``flat`` directions. Leaving those out changes nothing for a parameter that they do not move.
    """
    diagonal = np.abs(information.diagonal())
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    if loose.all() and not len(normals) and not flat:
        basis = np.diag(scale)
    else:
        rows = np.vstack([normals * scale, *(direction / scale for direction in flat)])
        basis = split_space(rows, loose)[1]
        basis[np.linalg.norm(basis, axis=1) < 1e-14] = 0.0  # a parameter that the constraints pin down
        basis *= scale[:, None]
    if not basis.shape[1]:
        return np.zeros_like(information)
    factor = cholesky(basis.T @ information @ basis, 1e-14)
    if factor is None:
        return None
    inverse = basis @ cholesky_solve(factor, basis.T)
    return (inverse + inverse.T) / 2
