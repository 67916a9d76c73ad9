"""Sparse design matrices for regressors that are mostly dummies, and helpers for dense and sparse matrices alike."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cml.arrays import Array, Matrix, nonzeros
from cml.caching import cached_property

MANY_DUMMIES = 40  # columns; with fewer, dense products are as fast
_LARGE, _FEW_NONZEROS = 200, 0.02  # a size and a share at which a sparse product beats BLAS, with its conversion
_DENSE_SHARE = 0.25  # of its rows, from which a column's products are faster by BLAS


@dataclass(frozen=True, eq=False)
class SparseRegressors:
    """A design matrix with a few dense columns and many sparse ones.

    ``dense`` holds the columns at ``places``. ``sparse`` holds the others, in a CSR matrix of the full width.
    """

    dense: Array
    places: Array
    sparse: Any

    @classmethod
    def of(cls, parts: Sequence[Matrix]) -> "SparseRegressors":
        """Join dense and sparse matrices side by side. A column that is over a quarter full is stored as dense."""
        from scipy import sparse

        count, first, columns, places, rest = parts[0].shape[0], 0, [], [], []
        for part in parts:
            if isinstance(part, np.ndarray):
                full, others = np.ones(part.shape[1], dtype=bool), sparse.csc_array(part.shape)
                columns.append(part)
            else:
                part = sparse.csc_array(part)
                lengths = np.diff(part.indptr)
                full = lengths > _DENSE_SHARE * count
                kept, ends = np.repeat(~full, lengths), np.append(0, np.cumsum(lengths * ~full))
                others = sparse.csc_array((part.data[kept], part.indices[kept], ends), part.shape)
                columns.append(part[:, full].toarray())
            places.append(first + np.flatnonzero(full))
            rest.append(others)
            first += part.shape[1]
        dense = np.asfortranarray(np.hstack(columns), dtype=float)
        return cls(dense, np.concatenate(places), sparse.hstack(rest, "csc", float).tocsr())

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.sparse.shape[1]

    def __len__(self) -> int:
        return len(self.dense)

    def __getitem__(self, rows: slice | Array) -> "SparseRegressors":
        dense = self.dense[rows]
        whole = isinstance(rows, slice) and len(dense) == len(self)
        return self if whole else SparseRegressors(dense, self.places, self.sparse[rows])

    @cached_property
    def transposed(self) -> Any:
        """The transpose of the sparse columns, in CSR form."""
        return self.sparse.T.tocsr()

    def gathered(self) -> Any:
        """Return all columns as one CSR matrix."""
        from scipy.sparse import csr_array

        count, width = self.dense.shape
        return self.sparse + csr_array(
            (self.dense.ravel(), np.tile(self.places, count), width * np.arange(count + 1)), self.shape
        )

    def with_dense(self, places: Array) -> "SparseRegressors":
        """Return the same matrix with just these columns dense, since each part of streamed data chooses its own."""
        if np.array_equal(places, self.places):
            return self
        whole, others = self.gathered(), 1.0 * ~np.isin(np.arange(self.shape[1]), places)
        return SparseRegressors(whole[:, places].toarray(), places, scaled_columns(whole, others).tocsr())

    def turned(self, turn: Array) -> "SparseRegressors":
        """Return the product with a square matrix that differs from the identity in only a few rows and columns."""
        mixing = turn != np.eye(len(turn), dtype=bool)
        places = np.union1d(self.places, np.flatnonzero(mixing.any(axis=0) | mixing.any(axis=1)))
        own = self.with_dense(places)
        return SparseRegressors(own.dense @ turn[np.ix_(places, places)], places, own.sparse)


def dummies(codes: Array, levels: int) -> Any:
    """Return a sparse matrix with a 1 in each row, in the column of its code. A code of -1 gives a row of zeros."""
    from scipy.sparse import csr_array

    used = codes >= 0
    return csr_array((np.ones(used.sum()), codes[used], np.append(0, np.cumsum(used))), (len(codes), levels))


def as_dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def as_matrix(given: Any) -> Any:
    """Convert a user's sparse matrix or linear operator to an array. Anything else stays as it is."""
    if hasattr(given, "toarray"):
        return given.toarray()
    return given @ np.eye(given.shape[1]) if hasattr(given, "matvec") else given


def scaled_columns(matrix: Any, factors: Array) -> Any:
    """Multiply each column of a sparse matrix by its factor, in CSC form. A factor of 0 gives 0, even with NaN."""
    matrix = matrix.tocsc()
    repeated = np.repeat(factors, np.diff(matrix.indptr))
    return type(matrix)(
        (np.where(repeated == 0, 0.0, matrix.data * repeated), matrix.indices, matrix.indptr), matrix.shape
    )


def times_matrix(rows: Array, matrix: Array) -> Array:
    """Return ``rows @ matrix`` for a finite matrix, by a sparse product where the rows have few nonzeros."""
    if min(*rows.shape, matrix.shape[1]) < _LARGE or np.count_nonzero(rows != 0) > _FEW_NONZEROS * rows.size:
        return rows @ matrix
    return as_sparse(rows) @ matrix


def as_sparse(matrix: Array) -> Any:
    from scipy.sparse import csr_array

    places = nonzeros(matrix)
    return csr_array((matrix[places], places), matrix.shape)


def stacked(parts: Sequence[Matrix]) -> Matrix:
    """Stack matrices one above the other. The result is sparse if any of them is."""
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csc_array(part) for part in parts], "csc")
