"""Linear algebra on tracers: products, Gauss-Jordan elimination and the Cholesky factor, also of stacks of matrices."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.recording.library.shapes import as_array, at_least, concatenate, recorder_for, reshape
from cml.recording.recorder import Traced, is_sparse


def _dot(first: Any, second: Any) -> Any:
    left, right = as_array(first), as_array(second)
    if not left.ndim or not right.ndim:
        return left * right
    return left @ right if right.ndim <= 2 else _tensordot(left, right, (-1, -2))


def sparse_product(left: Any, right: Any) -> Any:
    """Multiply a tracer and a constant matrix of scipy.sparse, in either order."""
    if is_sparse(right):
        return sparse_product(right.T, as_array(left).T).T
    matrix, array = left.tocsr(), as_array(right)
    if array.ndim not in (1, 2) or matrix.shape[1:] != array.shape[:1]:
        raise ValueError("the shapes do not match")
    return array.recorder.weighted_sums(array, np.diff(matrix.indptr), matrix.indices, matrix.data.astype(float))


def _tensordot(first: Any, second: Any, axes: Any = 2) -> Any:
    left, right = as_array(first), as_array(second)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else [np.atleast_1d(some) for some in axes]
    own, other = list("abcdefgh"[: left.ndim]), list("ijklmnop"[: right.ndim])
    for here, there in zip(*pairs, strict=True):
        other[there] = own[here]
    kept = [letter for letter in own + other if (own + other).count(letter) == 1]
    return _einsum(f"{''.join(own)},{''.join(other)}->{''.join(kept)}", left, right)


def _einsum(subscripts: str, *items: Any, optimize: Any = False) -> Any:
    """Contract the operands one by one from the left, summing over a letter as soon as no later operand has it."""
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    operands = [as_array(item) for item in items]
    extra = "0123456789"
    words = [
        word.replace("...", extra[len(extra) - operand.ndim + len(word) - 3 :])
        for word, operand in zip(inputs.split(","), operands, strict=True)
    ]
    letters = "".join(words)
    dots = "".join(digit for digit in extra if digit in letters)
    once = "".join(sorted(letter for letter in letters if letters.count(letter) == 1 and letter not in extra))
    output = output.replace("...", dots) if arrow else dots + once
    result, have = np.float64(1), ""
    for at, (word, operand) in enumerate(zip(words, operands, strict=True)):
        while repeated := [letter for letter in word if word.count(letter) > 1]:
            first, last = word.index(repeated[0]), word.rindex(repeated[0])
            operand = np.diagonal(operand, 0, first, last)
            word = word[:first] + word[first + 1 : last] + word[last + 1 :] + repeated[0]
        both = have + "".join(letter for letter in word if letter not in have)
        kept = "".join(letter for letter in both if letter in output + "".join(words[at + 1 :]))
        summed = "".join(letter for letter in both if letter not in kept)
        left, right = _aligned_axes(result, have, kept + summed), _aligned_axes(operand, word, kept + summed)
        if summed and summed[-1] in have and summed[-1] in word:
            result, summed = (left[..., None, :] @ right[..., None])[..., 0, 0], summed[:-1]
        else:
            result = left * right if at else right
        result, have = result.sum(tuple(range(-len(summed), 0))) if summed else result, kept
    return _aligned_axes(result, have, output)


def _aligned_axes(array: Any, word: str, wanted: str) -> Any:
    """Transpose an array with the axes ``word`` to the order wanted, with new axes for the letters that it lacks."""
    ordered = np.transpose(array, [word.index(letter) for letter in wanted if letter in word])
    return ordered[tuple(slice(None) if letter in word else None for letter in wanted)]


def _kron(first: Any, second: Any) -> Any:
    left, right = at_least(2, first), at_least(2, second)
    product = reshape(left[:, None, :, None] * right[None, :, None, :], np.multiply(left.shape, right.shape).tolist())
    return product if max(np.ndim(first), np.ndim(second)) > 1 else product[0]


def _eliminate(matrix: Any, size: int, pivot: bool) -> tuple[Any, list[Any]]:
    """Do Gauss-Jordan elimination on the first ``size`` columns, with partial pivoting if asked.

    Returns the other columns, and factors whose product is the determinant. Rows are exchanged by ``where`` and not by
    a branch, so that the choice of pivots follows the parameters in a replay.
    """
    factors = []
    for step in range(size):
        flip: Any = 1.0
        if pivot and step < size - 1:
            rows = [matrix[..., row : row + 1, :] for row in range(size)]
            for row in range(step + 1, size):
                top, other = rows[step], rows[row]
                swap = np.abs(other[..., :1]) > np.abs(top[..., :1])
                rows[step], rows[row] = np.where(swap, other, top), np.where(swap, top, other)
                flip = np.where(swap, -flip, flip)
            matrix = concatenate(rows, -2)
        corner = matrix[..., step : step + 1, :1]
        factors.append((corner * flip)[..., 0, 0])
        row = matrix[..., step : step + 1, 1:] * (1 / corner)
        matrix = matrix[..., 1:] - matrix[..., :1] * row
        matrix = concatenate([matrix[..., :step, :], row, matrix[..., step + 1 :, :]], -2)
    return matrix, factors


def _solve_steps(matrix: Any, right: Any, pivot: bool) -> Any:
    size = matrix.shape[-1]
    if not isinstance(matrix, Traced):
        return np.linalg.inv(matrix) @ right
    if right.shape[-1] > size or right.shape[:-2] != matrix.shape[:-2]:
        return _inverse_steps(matrix, pivot) @ right
    return _eliminate(concatenate([matrix, right], -1), size, pivot)[0]


def _inverse_steps(matrix: Any, pivot: bool) -> Any:
    return _solve_steps(matrix, np.broadcast_to(np.eye(matrix.shape[-1]), matrix.shape), pivot)


def _det_steps(matrix: Any, pivot: bool) -> Any:
    return functools.reduce(np.multiply, _eliminate(matrix, matrix.shape[-1], pivot)[1])


def _slogdet_steps(matrix: Any, pivot: bool) -> Any:
    factors = np.stack(_eliminate(matrix, matrix.shape[-1], pivot)[1], -1)
    return np.stack([np.sign(factors).prod(-1), np.log(np.abs(factors)).sum(-1)], -1)


def _cholesky_steps(matrix: Any, pivot: bool) -> Any:
    """Compute the lower Cholesky factor column by column, in the outer-product form."""
    columns = []
    for step in range(matrix.shape[-1]):
        column = matrix[..., :1] / np.sqrt(matrix[..., :1, :1])
        columns.append(concatenate([np.zeros((*matrix.shape[:-2], step, 1)), column], -2))
        matrix = matrix[..., 1:, 1:] - column[..., 1:, :] * column[..., 1:, :].mT
    return concatenate(columns, -1)


def _of_matrices(steps: Callable[..., Any], real: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function on tracers from its elementary ``steps`` and NumPy's ``real`` version of it."""

    def function(*items: Any, check_finite: bool = True) -> Any:
        operands = [as_array(item) for item in items]
        return recorder_for(operands).matrix_function(steps, real, *operands)

    return function


inverse = _of_matrices(_inverse_steps, np.linalg.inv)
_cholesky = _of_matrices(_cholesky_steps, np.linalg.cholesky)
_det = _of_matrices(_det_steps, np.linalg.det)
_solve_for_columns = _of_matrices(_solve_steps, np.linalg.solve)
_sign_and_logarithm = _of_matrices(_slogdet_steps, lambda matrix: np.stack(np.linalg.slogdet(matrix), -1))
_Slogdet: Any = type(np.linalg.slogdet(np.eye(1)))


def cholesky(matrix: Any) -> Any:
    """Return the lower Cholesky factor, or raise LinAlgError as NumPy does.

    Functions call it just to see whether it raises, so that outcome is guarded like a branch.
    """
    root = _cholesky(matrix)
    if not np.all(np.diagonal(root, 0, -1, -2) > 0):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return root


def _slogdet(matrix: Any) -> Any:
    both = _sign_and_logarithm(matrix)
    return _Slogdet(both[..., 0], both[..., 1])


def _solve(matrix: Any, item: Any, assume_a: Any = None, check_finite: bool = True) -> Any:
    right = as_array(item)
    return _solve_for_columns(matrix, right[:, None])[..., 0] if right.ndim == 1 else _solve_for_columns(matrix, right)


def _solve_triangular(matrix: Any, right: Any, trans: Any = 0, lower: bool = False, check_finite: bool = True) -> Any:
    triangle = (np.tril if lower else np.triu)(as_array(matrix))
    return _solve(triangle if trans in (0, "N") else triangle.T, right)


def _scipy_cholesky(matrix: Any, lower: bool = False, check_finite: bool = True) -> Any:
    return cholesky(matrix) if lower else cholesky(as_array(matrix).T).T


def _cho_solve(factor: Any, right: Any, check_finite: bool = True) -> Any:
    root = np.tril(as_array(factor[0])) if factor[1] else np.triu(as_array(factor[0])).T
    return _solve(root.T, _solve(root, right))


def _lyapunov(first: Any, second: Any) -> Any:
    """Solve the discrete Lyapunov equation X = A X A' + Q, as the linear system (I - A kron A) vec X = vec Q."""
    transition, shocks = as_array(first), as_array(second)
    return reshape(_solve(np.eye(shocks.size) - _kron(transition, transition), reshape(shocks, -1)), shocks.shape)


def _matrix_power(item: Any, power: int) -> Any:
    matrix = as_array(item) if power >= 0 else inverse(item)
    return functools.reduce(np.matmul, [matrix] * abs(power), np.eye(matrix.shape[-1]))


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "numpy.dot": _dot,
    "numpy.inner": lambda left, right: _tensordot(left, right, (-1, -1)),
    "numpy.vdot": lambda left, right: reshape(left, -1) @ reshape(right, -1),
    "numpy.outer": lambda left, right: reshape(left, -1)[:, None] * reshape(right, -1),
    "numpy.tensordot": _tensordot,
    "numpy.einsum": _einsum,
    "numpy.kron": _kron,
    "numpy.trace": lambda item, offset=0, axis1=0, axis2=1: np.diagonal(as_array(item), offset, axis1, axis2).sum(-1),
    "numpy.linalg.multi_dot": lambda items: functools.reduce(_dot, items),
    "numpy.linalg.matrix_power": _matrix_power,
    "numpy.linalg.norm": lambda item, *, axis=None: np.sqrt((as_array(item) ** 2).sum(axis)),
    "numpy.linalg.inv": inverse,
    "numpy.linalg.solve": _solve,
    "numpy.linalg.det": _det,
    "numpy.linalg.slogdet": _slogdet,
    "numpy.linalg.cholesky": cholesky,
    "scipy.linalg.inv": inverse,
    "scipy.linalg.solve": _solve,
    "scipy.linalg.det": _det,
    "scipy.linalg.cholesky": _scipy_cholesky,
    "scipy.linalg.cho_factor": lambda matrix, lower=False, check_finite=True: (_scipy_cholesky(matrix, lower), lower),
    "scipy.linalg.cho_solve": _cho_solve,
    "scipy.linalg.solve_triangular": _solve_triangular,
    "scipy.linalg.solve_discrete_lyapunov": _lyapunov,
}
