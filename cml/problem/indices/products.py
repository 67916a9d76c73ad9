"""Products with a block of regressors. None stands for a column of ones."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.design import InPlace
from cml.data.sparse import SparseRegressors, scaled_columns

Regressors = Array | InPlace | SparseRegressors | None
_PIECE_CELLS, _FEWEST_ROWS = 2**15, 256  # of a scaled copy that stays in the processor's inner caches
_FEW_CELLS = 2**13  # up to here, choosing a better product costs more than it saves


def times(regressors: Regressors, coefficients: Array, rows: int) -> Array:
    if regressors is None:
        return np.full(rows, coefficients[0])
    if isinstance(regressors, SparseRegressors):
        return regressors.sparse @ coefficients + regressors.dense @ coefficients[regressors.places]
    if not isinstance(regressors, InPlace):
        return np.dot(regressors, coefficients)
    index = regressors.matrix @ coefficients[regressors.constant :]
    return np.add(index, coefficients[0], out=index) if regressors.constant else index


def project(left: Regressors, factors: Array, right: Regressors) -> Any:
    """``left' diag(factors) right``."""
    if isinstance(left, SparseRegressors):
        return _sparse_product(left, factors, right)
    if isinstance(right, SparseRegressors):
        return _sparse_product(right, factors, left).T
    if left is None or right is None:
        regressors = right if left is None else left
        if not isinstance(regressors, InPlace):
            return factors.sum() if regressors is None else np.dot(factors, regressors)
        slopes = factors @ regressors.matrix
        return np.concatenate([[factors.sum()], slopes]) if regressors.constant else slopes
    if not (isinstance(left, InPlace) or isinstance(right, InPlace)) and right.size <= _FEW_CELLS:
        return np.dot(left.T * factors, right)
    (first, top), (second, side) = (one if isinstance(one, InPlace) else (one, False) for one in (left, right))
    if left is right and factors.max() <= 0:
        return _concave_product(first, top, factors)
    product = np.empty((first.shape[1] + top, second.shape[1] + side))
    product[top:, side:] = _product_in_pieces(first, factors, second)
    if top:
        product[0] = project(None, factors, right)
    if side:
        product[:, 0] = project(left, factors, None)
    return product


def _sparse_product(left: SparseRegressors, factors: Array, right: Regressors) -> Array:
    if isinstance(right, SparseRegressors):
        product = (left.transposed @ scaled_columns(right.sparse.T, factors).T).toarray()
        product[:, right.places] = with_dense = _sparse_product(left, factors, right.dense)
        if left is right:
            product[left.places] = with_dense.T
        else:
            product[left.places] += (right.transposed @ _scaled(left.dense, factors)).T
        return product
    scaled = factors if right is None else _scaled(right.gathered() if isinstance(right, InPlace) else right, factors)
    product = left.sparse.T @ scaled
    product[left.places] = left.dense.T @ scaled
    return product


def _scaled(matrix: Array, factors: Array) -> Array:
    by_rows = matrix.strides[0] > matrix.itemsize  # einsum is then the faster
    return np.einsum("ij,i->ij", matrix, factors) if by_rows else matrix * factors[:, None]


def _concave_product(matrix: Array, constant: bool, factors: Array) -> Array:
    """A matrix times itself takes half the work, in one call that releases Python's lock."""
    roots = np.sqrt(-factors)
    scaled, product = _scaled(matrix, roots), np.empty((matrix.shape[1] + constant,) * 2)
    product[constant:, constant:] = np.dot(scaled.T, scaled)
    if constant:
        product[0, 0] = np.dot(roots, roots)
        product[0, 1:] = product[1:, 0] = np.dot(roots, scaled)
    return -product


def _product_in_pieces(left: Array, factors: Array, right: Array) -> Any:
    rows, product = max(_FEWEST_ROWS, _PIECE_CELLS // right.shape[1]), 0.0
    for begin in range(0, len(factors), rows):
        piece, scaled = left[begin : begin + rows], _scaled(right[begin : begin + rows], factors[begin : begin + rows])
        # np.dot releases Python's lock, but would copy a matrix with gaps between its rows.
        product += np.dot(piece.T, scaled) if piece.flags.forc else piece.T @ scaled
    return product
