"""Dense linear algebra. LAPACK is called directly where NumPy's checks would cost more than the work."""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from cml.arrays import Array, every
from cml.data.blas import one_blas_thread
from cml.data.blocks import keep_freed_memory

LARGE = 60  # parameters, from which the arithmetic on a square matrix outweighs the calls around it
_THREADED = 2000  # parameters, from which BLAS gains by its threads
_TEMPORARIES = 4  # square matrices
_DEPENDENT, _NEGLIGIBLE = 1e-9, 1e-10  # singular values of unit rows that differenced gradients cannot tell from 0
_CLEAR = 1e-4  # a pivot, or the share of a variance that rows leave, from which cancellation costs few digits
_ROUNDING = 1e-14  # of a step's largest entry: what is left of one that the rows hold at 0
_LEAST_PIVOT = 1e-13  # of its diagonal entry; a smaller one has only a few digits left


def tuned_for(size: int) -> contextlib.AbstractContextManager[Any]:
    """For a stretch of work on square matrices.

    NumPy and SciPy each bring a BLAS, whose idle threads spin. Calls that alternate between them run several times
    slower than on one thread.
    """
    if not LARGE <= size < _THREADED:
        return contextlib.nullcontext()
    keep_freed_memory(_TEMPORARIES * size**2)
    return one_blas_thread()


def is_diagonal(matrix: Array) -> bool:
    return not matrix[1:, 0].any() and np.count_nonzero(matrix != 0) == np.count_nonzero(matrix.diagonal())


def rescaled(matrix: Array, scale: Array) -> Array:
    """``diag(scale) @ matrix @ diag(scale)``."""
    product = matrix * scale
    product *= scale[:, None]
    return product


def cholesky(matrix: Array, least_pivot: float = _LEAST_PIVOT) -> Array | None:
    """The upper factor, or None unless the matrix is safely positive definite at any scaling."""
    if len(matrix) >= LARGE and is_diagonal(matrix):
        return np.diag(np.sqrt(matrix.diagonal())).T if every(matrix.diagonal() > 0) else None
    factor, failed = lapack.dpotrf(matrix.T if len(matrix) >= LARGE and matrix.flags.c_contiguous else matrix)
    pivots = factor.diagonal()
    return factor if not failed and every(pivots * pivots > least_pivot * matrix.diagonal()) else None


def cholesky_solve(factor: Array, right: Array) -> Array:
    if right.ndim == 1 and len(right) >= LARGE:  # LAPACK would copy the factor into panels
        return blas.dtrsv(factor, blas.dtrsv(factor, right, trans=1))
    return lapack.dpotrs(factor, right)[0]


class ProjectedInverse(NamedTuple):
    """``Z (Z' H Z)^-1 Z'``, where Z spans the steps of the ``loose`` parameters that keep some rows.

    In their ``units`` it is ``root @ root.T - across @ across.T``. ``normals`` span the rows, and are orthonormal.
    """

    loose: Array
    units: Array
    root: Array  # upper triangular; or a vector, for a diagonal matrix
    across: Array
    normals: Array
    variances: Array

    @classmethod
    def of(
        cls, matrix: Array, rows: Array, loose: Array, scale: Array, least_pivot: float
    ) -> "ProjectedInverse | None":
        """From the factor of H + A'A in units of ``scale`` (Silvey 1959), or of a diagonal H. None on any doubt."""
        units = scale[loose]
        if len(units) <= len(rows):
            return None
        if (normals := orthonormal_rows(unit_rows(rows[:, loose] * units)[0])) is None:
            return None
        matrix = matrix if every(loose) else matrix[loose][:, loose]
        if len(units) >= LARGE and every((diagonal := matrix.diagonal() * units**2) > _CLEAR) and is_diagonal(matrix):
            root = diagonal**-0.5
        else:
            scaled = rescaled(matrix, units)
            if (factor := cholesky(scaled + normals.T @ normals if len(rows) else scaled, least_pivot)) is None:
                return None
            root = lapack.dtrtri(factor, overwrite_c=1)[0]
        variances = before = root**2 if root.ndim == 1 else np.einsum("ij,ij->i", root, root)
        across = normals.T
        if len(rows):
            turned = _times(root.T, normals.T)
            if (schur := cholesky(turned.T @ turned, _CLEAR)) is None:
                return None
            across = _times(root, blas.dtrsm(1.0, schur, turned, side=1))
            if not every((variances := before - np.einsum("ij,ij->i", across, across)) > _CLEAR * before):
                return None
        whole = np.zeros(len(loose))
        whole[loose] = variances * units**2
        return cls(loose, units, root, across, normals, whole)

    def times(self, vector: Array) -> Array:
        scaled, product = (vector[self.loose] * self.units)[:, None], np.zeros(len(vector))
        inner = _times(self.root, _times(self.root.T, scaled)) - self.across @ (self.across.T @ scaled)
        product[self.loose] = inner[:, 0] * self.units
        return product

    def matrix(self) -> Array:
        if self.root.ndim == 1:
            inverse = np.diag(self.root**2)
        else:
            upper = lapack.dlauum(self.root)[0]
            inverse = upper + upper.T
            np.fill_diagonal(inverse, upper.diagonal())
        if len(self.normals):
            inverse -= self.across @ self.across.T
            # From both sides, so that what the rows hold has no variance beyond rounding.
            left = inverse @ self.normals.T
            left = (left - self.normals.T @ (self.normals @ left) / 2) @ self.normals
            inverse -= left + left.T
        inverse *= np.outer(self.units, self.units)
        if every(self.loose):
            return inverse
        whole = np.zeros((len(self.loose),) * 2)
        whole[np.ix_(self.loose, self.loose)] = inverse
        return whole


def _times(root: Array, columns: Array) -> Array:
    return root[:, None] * columns if root.ndim == 1 else root @ columns


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """The rows at length 1, and their lengths; a row of zeros counts as having length 1."""
    lengths = np.sqrt((rows * rows).sum(axis=1))
    lengths[lengths == 0] = 1.0
    return rows / lengths[:, None], lengths


def orthonormal_rows(rows: Array) -> Array | None:
    """With the span of these unit rows, by Cholesky QR; None unless they are plainly independent."""
    if not len(rows):
        return rows
    gram = cholesky(rows @ rows.T, _CLEAR)
    return None if gram is None else blas.dtrsm(1.0, gram, rows, trans_a=1)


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


def basis_by_lu(rows: Array, free: Array) -> Array | None:
    """Steps (columns) that keep the rows, each moving one parameter that is no pivot by 1 (Nocedal and Wright, 15.3).

    None unless the rows are plainly independent.
    """
    count, places = len(rows), np.flatnonzero(free)
    if count > len(places):
        return None
    factors, swaps, _ = lapack.dgetrf(unit_rows(rows[:, places])[0].T)
    if not every(np.abs(factors.diagonal()) > _CLEAR):
        return None
    for at, other in enumerate(swaps.tolist()):
        places[at], places[other] = places[other], places[at]
    moves = blas.dtrsm(-1.0, factors[:count], factors[count:], side=1, lower=1, diag=1).T
    basis = np.zeros((len(free), len(places) - count))
    basis[places[:count]] = np.where(np.abs(moves) > _ROUNDING * np.abs(moves).max(axis=0, initial=1.0), moves, 0.0)
    basis[places[count:], np.arange(basis.shape[1])] = 1.0
    return basis


def rank_of(rows: Array) -> int:
    return split_space(rows, np.ones(rows.shape[1], dtype=bool))[0].shape[1]


def least_squares(rows: Array, wanted: Array, dependent: float) -> Array:
    """The weights of unit rows that come nearest to a vector. Singular values below ``dependent`` count as 0."""
    if len(rows) * len(wanted) >= LARGE**2 and (gram := cholesky(rows @ rows.T, _CLEAR**2)) is not None:
        weights = cholesky_solve(gram, rows @ wanted)
        return weights + cholesky_solve(gram, rows @ (wanted - weights @ rows))
    return np.linalg.lstsq(rows.T, wanted, rcond=dependent)[0]


def least_norm(rows: Array, right: Array) -> Array:
    """The shortest x that best solves ``rows @ x = right``, whatever the scale of each row."""
    rows, lengths = unit_rows(rows)
    if len(rows) >= LARGE and (gram := cholesky(rows @ rows.T, _CLEAR)) is not None:
        x = cholesky_solve(gram, right / lengths) @ rows
        return x + cholesky_solve(gram, right / lengths - rows @ x) @ rows
    return np.linalg.lstsq(rows, right / lengths, rcond=_NEGLIGIBLE)[0]
