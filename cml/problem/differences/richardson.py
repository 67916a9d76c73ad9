"""A numerical gradient by Richardson extrapolation, in the form that ``user_num_grad`` takes."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array, as_vector
from cml.problem.differences.steps import first_lengths
from cml.problem.user_calls import Undefined, as_returned, call

_MOST_HALVINGS = 30
_HIGHEST_ORDER = 4
_EXACT, _USABLE = 1e-11, 1e-4  # relative errors: one that ends the search, and one after which a rise ends it


def gradre(fct: Callable[..., Any], x: Any, data: Any = None) -> Array:
    """Compute the Jacobian of a function by finite differences with Richardson extrapolation.

    It has the form that the setting ``user_num_grad`` takes.

    Parameters
    ----------
    fct : callable
        ``fct(x, data)`` returns a number or an array, such as the log-likelihood of each observation.
    x : array_like
        The parameter vector at which to differentiate.
    data : object, optional
        Reaches ``fct`` as it is given.

    Returns
    -------
    ndarray
        The derivatives, with a row for each value of ``fct`` and a column for each parameter. A column is NaN if the
        function is undefined at every step that was tried.

    Notes
    -----
    For each parameter, central differences are taken with a step that is halved up to 30 times. They are extrapolated
    to a step of 0, which removes up to four terms of the truncation error. The halving ends when the estimated error
    is negligible, or is small and has begun to rise.

    Examples
    --------
    >>> cml.gradre(lambda p, z: np.exp(p[0] * z), [1.0], np.array([0.0, 1.0])).round(10)
    array([[0.        ],
           [2.71828183]])
    """
    centre = as_vector(x, "x")

    def values(point: Array) -> Array:
        try:
            return as_returned(call(fct, point, data), "fct").flatten()
        except Undefined:
            return np.array([np.nan])

    with np.errstate(all="ignore"):
        columns = [_along(values, centre, axis) for axis in np.diag(0.02 * first_lengths(centre))]
    return np.column_stack(np.broadcast_arrays(*columns))


def _along(values: Callable[[Array], Array], x: Array, step: Array) -> Array:
    best, least_error = np.array([np.nan]), np.inf
    above: list[Array] = []
    for _ in range(_MOST_HALVINGS):
        row = [(values(x + step) - values(x - step)) / (2 * step.sum())]
        for order, coarse in enumerate(above[:_HIGHEST_ORDER], 1):
            row.append(row[-1] + (row[-1] - coarse) / (4**order - 1))
        error, size = (np.abs(row[-1] - above[-1]).max(), np.abs(row[-1]).max()) if above else (np.inf, 0.0)
        if error < least_error:
            best, least_error = row[-1], error
        if least_error <= _EXACT * size < np.inf or (error > 2 * least_error and least_error < _USABLE * size):
            break
        above, step = row if np.isfinite(row[0]).all() else [], step / 2
    return best
