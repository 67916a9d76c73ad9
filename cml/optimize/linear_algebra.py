"""Small dense linear algebra. LAPACK is called directly where NumPy's checks would cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from cml.arrays import Array, every

_DEPENDENT, _NEGLIGIBLE = 1e-9, 1e-10  # singular values of unit rows that differenced gradients cannot tell from 0

_LEAST_PIVOT = 1e-13  # of its diagonal entry; a smaller one has only a few digits left


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array | None:
    """The upper factor, or None unless the matrix is safely positive definite at any scaling."""
    factor, failed = lapack.dpotrf(matrix)
    pivots = factor.diagonal()
    return factor if not failed and every(pivots * pivots > least_pivot * matrix.diagonal()) else None


def cholesky_solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right)[0]


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """The rows at length 1, and their lengths; a row of zeros counts as having length 1."""
    lengths = np.sqrt((rows * rows).sum(axis=1))
    lengths[lengths == 0] = 1.0
    return rows / lengths[:, None], lengths


def split_space(normals: Array, free: Array, least: float = _DEPENDENT) -> tuple[Array, Array]:
    """Orthonormal bases (as columns) of the span of the rows and of its complement, among free parameters."""
    axes = np.eye(len(free))[:, free]
    normals = normals[:, free]
    touched = normals.any(axis=0)
    if not touched.any():
        return axes[:, :0], axes
    # Parameters that no row mentions keep their own axes, so that no rounding mixes them in.
    _, values, vectors = np.linalg.svd(unit_rows(normals[:, touched])[0], len(normals) < touched.sum())
    rank = int((values > least * values[0]).sum())
    mixed = axes[:, touched] @ vectors.T
    return mixed[:, :rank], np.hstack([mixed[:, rank:], axes[:, ~touched]])


def rank_of(rows: Array) -> int:
    return split_space(rows, np.ones(rows.shape[1], dtype=bool))[0].shape[1]


def least_norm(rows: Array, right: Array) -> Array:
    """The shortest x that best solves ``rows @ x = right``, whatever the scale of each row."""
    rows, lengths = unit_rows(rows)
    return np.linalg.lstsq(rows, right / lengths, rcond=_NEGLIGIBLE)[0]
