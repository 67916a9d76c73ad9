"""A positive definite matrix for the quadratic program, with its Cholesky factor.

It is H + rho A'A + delta I, with A the gradients of the working constraints and the least rho and delta that work
(Nocedal and Wright, Numerical Optimization, theorem 17.5 and algorithm 3.3). Where H is positive definite along those
constraints delta is 0, the step is Newton's own, and no eigenvalue is computed.
"""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import EPS, Array
from cml.optimize.active_set import expected_active
from cml.optimize.direction.program import Multipliers
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import cholesky, cholesky_solve, rescaled, unit_rows

_FLAT = 1e-11  # a pivot, at unit diagonal, that rounding and differences cannot tell from 0
_SLIGHT = 1e-6  # of the cost's size, over a parameter's size
_LEAST_RHO, _MOST_RHO, _RHO_GROWTH = 1e-4, 1e6, 30.0  # between these the quadratic program stays well conditioned
# Up to here only the faulty eigenvalues are mended, since a delta would also damp all weak directions of an
# ill-conditioned matrix. A structural VAR then needs several times as many iterations.
_FEW_PARAMETERS = 150
_BRACKET, _MARGIN = 2.0, 1.3  # the ratio within which the least delta is found, and the factor on it


class Factorisation(NamedTuple):
    matrix: Array
    factor: Array  # upper triangular
    is_modified: bool = False


def factorise(matrix: Array, iterate: Iterate, last: Multipliers | None, reach: float) -> Factorisation:
    """A step along the working constraints stays within about ``reach`` times the parameters' sizes."""
    free = iterate.constraints.free
    if not iterate.constraints.all_free:
        matrix, fixed = matrix.copy(), np.flatnonzero(~free)
        matrix[:, fixed] = matrix[fixed] = 0.0
        matrix[fixed, fixed] = 1.0
    # Curvature too slight to hold the step back is no better than none once constraints take part.
    slight = (
        iterate.constraints.count and (matrix.diagonal() * iterate.sizes**2 < _SLIGHT * iterate.cost_scale)[free].any()
    )
    if not slight and (factor := cholesky(matrix, _FLAT)) is not None:
        return Factorisation(matrix, factor)
    working = expected_active(iterate, last)
    scale = np.maximum(np.abs(matrix.diagonal()), iterate.cost_scale / iterate.sizes**2) ** -0.5
    scale = np.where(free, scale, 1.0)
    loose = working.bounds == 0
    rows = unit_rows(iterate.jacobian[working.rows] * (scale * loose))[0]
    gradient = iterate.gradient * scale / (reach * iterate.cost_scale**0.5)  # so that a step of length 1 is the reach
    found = _least_modification(rescaled(matrix, scale), rows, loose, gradient)
    return Factorisation(rescaled(found.matrix, 1 / scale), found.factor / scale, True)


def _least_modification(matrix: Array, rows: Array, loose: Array, gradient: Array) -> Factorisation:
    """Parameters that are not ``loose`` are on working bounds, which count as rows."""
    across, diagonal = rows.T @ rows, np.diag_indices(len(loose))
    across[diagonal] += ~loose
    along = _along(rows, gradient * loose)
    least_delta = max(float(np.linalg.norm(along)), 10 * _FLAT)
    least_rho = max(min(float(np.linalg.norm(gradient)), 1.0), _LEAST_RHO)
    most_rho = _MOST_RHO if across.diagonal().any() else least_rho

    def factor_of(rho: float, delta: float) -> Factorisation | None:
        trial = rho * across
        trial += matrix
        trial[diagonal] += delta
        factor = cholesky(trial, len(trial) * EPS)
        return Factorisation(trial, factor) if factor is not None and factor.diagonal().min() ** 2 > _FLAT else None

    def least(delta: float) -> Factorisation | None:
        rho, found = least_rho, factor_of(least_rho, delta)
        if found or most_rho == least_rho or factor_of(most_rho, delta) is None:
            return found
        while factor_of(rho := min(rho * _RHO_GROWTH, most_rho), delta) is None:
            pass
        return factor_of(2 * rho, delta) if rho < most_rho else factor_of(rho, delta)

    if (found := least(0.0)) and np.linalg.norm(cholesky_solve(found.factor, along)) <= 1:
        return found
    if len(matrix) <= _FEW_PARAMETERS:
        values, vectors = np.linalg.eigh(matrix + most_rho * across)
        slopes = np.abs(along @ vectors)
        flat = values <= _FLAT * max(1.0, values[-1] / most_rho) + len(matrix) * EPS * values[-1]
        mended = np.maximum(np.abs(values), np.maximum(flat * least_delta, slopes))
        matrix = matrix + (vectors * (mended - values)) @ vectors.T
        if found := least(0.0):
            return found
    low, high = 0.0, 0.0
    if found is None and factor_of(most_rho, least_delta / 2) is None:
        low, high = least_delta / 2, 2 * float(np.abs(matrix).sum(axis=1).max()) + least_delta  # Gershgorin's bound
        while high > _BRACKET * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if factor_of(most_rho, middle) is None else (low, middle)
    if (found := least(_MARGIN * high + least_delta)) is None:
        raise np.linalg.LinAlgError
    return found


def _along(rows: Array, vector: Array) -> Array:
    """The part of the vector that is orthogonal to these unit rows, which may depend on each other."""
    factor = cholesky(rows @ rows.T + _FLAT * np.eye(len(rows)), 0.0) if len(rows) else None
    return vector if factor is None else vector - cholesky_solve(factor, rows @ vector) @ rows


def floor_eigenvalues(matrix: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= floor else (vectors * np.maximum(values, floor)) @ vectors.T
