"""Array types and the conversion of users' numbers into them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from cml.errors import Code, InputError

Array = NDArray[Any]
Matrix = Any  # an Array, or a sparse array of SciPy's
EPS = float(np.finfo(float).eps)
TINY = 1e-300  # stands in for 0 under a quotient or a logarithm
EXACT_BELOW = 2**53  # from here on, neighbouring whole numbers share a float


def as_floats(value: Any, name: str, retcode: Code = Code.UNKNOWN) -> Array:
    """Convert to a float array, without a copy where possible."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex values")
        if getattr(getattr(value, "dtype", None), "kind", "") in ("m", "M"):
            raise TypeError("dates or times")
        if type(value) is not np.ndarray and hasattr(value, "filled"):  # a masked cell is a missing value
            value = value.astype(float).filled(np.nan)
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers in a regular shape: {error}", retcode) from None


def as_vector(value: Any, name: str, retcode: Code = Code.UNKNOWN) -> Array:
    """Convert a scalar, a row or a column to a 1-D float array."""
    array = as_floats(value, name, retcode)
    if sum(length != 1 for length in array.shape) > 1:
        raise InputError(f"{name} must be a vector, but has shape {array.shape}", retcode)
    return array.reshape(-1)


def eigen(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix, as ``np.linalg.eigh``, whose checks cost more than the work on a small one."""
    values, vectors, failed = lapack.dsyevd(matrix)
    if failed:
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    return values, vectors


def nonzeros(matrix: Array) -> tuple[Array, Array]:
    """``matrix.nonzero()``, at a tenth of its cost on a large sparse one."""
    return np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])


def some(mask: Array) -> bool:
    """``mask.any()``, at a tenth of its cost on a short array."""
    return 1 in (mask if mask.dtype.char == "?" else mask != 0).tobytes()


def every(mask: Array) -> bool:
    """The same for ``mask.all()``, of booleans."""
    return 0 not in mask.tobytes()
