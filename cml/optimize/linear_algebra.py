"""Small dense linear algebra. LAPACK is called directly where NumPy's checks would cost more than the work."""

import numpy as np
from scipy.linalg import lapack

from cml.arrays import Array, every

_DEPENDENT, _NEGLIGIBLE = 1e-9, 1e-10  # singular values of unit rows that differenced gradients cannot tell from 0
_CLEAR = 1e-4  # a pivot, or the share of a variance that rows leave, from which cancellation costs few digits
_LEAST_PIVOT = 1e-13  # of its diagonal entry; a smaller one has only a few digits left


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array | None:
    """The upper factor, or None unless the matrix is safely positive definite at any scaling."""
    factor, failed = lapack.dpotrf(matrix)
    pivots = factor.diagonal()
    return factor if not failed and every(pivots * pivots > least_pivot * matrix.diagonal()) else None


def cholesky_solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right)[0]


def inverse_along(matrix: Array, rows: Array, loose: Array, scale: Array, least_pivot: float) -> Array | None:
    """``Z (Z' matrix Z)^-1 Z'``, where Z spans the steps of the ``loose`` parameters that keep these rows.

    It comes from the factor of H + A'A in units of ``scale`` (Silvey 1959). None on any doubt.
    """
    inner, unit = np.ix_(loose, loose), scale[loose]
    normals = unit_rows(rows[:, loose] * unit)[0]
    scaled = (matrix if every(loose) else matrix[inner]) * unit * unit[:, None]
    if (
        len(unit) <= len(rows)
        or (factor := cholesky(scaled + normals.T @ normals if len(rows) else scaled, least_pivot)) is None
    ):
        return None
    inverse = np.triu(lapack.dpotri(factor)[0])
    inverse += np.triu(inverse, 1).T
    if len(rows):
        before, crossed = inverse.diagonal().copy(), normals @ inverse
        schur, gram = cholesky(crossed @ normals.T, _CLEAR), cholesky(normals @ normals.T, _CLEAR)
        if schur is None or gram is None:
            return None
        inverse -= crossed.T @ cholesky_solve(schur, crossed)
        for _ in range(2):  # from each side, so that what the rows hold has no variance beyond rounding
            inverse = (inverse - normals.T @ cholesky_solve(gram, normals @ inverse)).T
        if not every(inverse.diagonal() > _CLEAR * before):
            return None
        inverse = (inverse + inverse.T) / 2
    inverse *= unit * unit[:, None]
    if every(loose):
        return inverse
    whole = np.zeros_like(matrix)
    whole[inner] = inverse
    return whole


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
