"""Making an indefinite or singular Hessian fit for the quadratic program."""

import numpy as np

from cml.arrays import Array
from cml.optimize.active_set import expected_active
from cml.optimize.direction.qp import Multipliers
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import cholesky, split_space

_FLAT = 1e-11  # a pivot or eigenvalue, at unit diagonal, that rounding and differences cannot tell from 0
_SLIGHT = 1e-6  # of the cost's size, over a parameter's size
_LEAST_ACROSS, _LEAST_OF_CARRIED = 1e-4, 1e-6  # curvature across the constraints, which keeps the program conditioned
_ROUNDING = 1e-14


def convexify(matrix: Array, iterate: Iterate, last: Multipliers | None, reach: float) -> tuple[Array, Array | None]:
    """A positive definite matrix, with its Cholesky factor where that is at hand.

    Where the matrix is positive definite along the working constraints, only its part across them
    changes. That leaves the step, and so Newton's rate, as it was. Elsewhere eigenvalues turn
    positive and large enough that the step stays within ``reach`` times the parameters' sizes.
    """
    free = iterate.constraints.free
    if not iterate.constraints.all_free:
        matrix = np.where(np.outer(free, free), matrix, np.diag(~free).astype(float))
    factor = cholesky(matrix, _FLAT)
    # Curvature too slight to hold the step back is no better than none once constraints take part.
    slight = (
        iterate.constraints.count and (matrix.diagonal() * iterate.sizes**2 < _SLIGHT * iterate.cost_scale)[free].any()
    )
    if factor is not None and not slight:
        return matrix, factor
    working = expected_active(iterate, last)
    scale = np.maximum(np.abs(matrix.diagonal()), iterate.cost_scale / iterate.sizes**2) ** -0.5
    scaled = matrix * np.outer(scale, scale)
    gradient = iterate.gradient * scale / (reach * iterate.cost_scale**0.5)
    normals = np.vstack([iterate.jacobian[working.rows] * scale, np.eye(len(scale))[working.bounds != 0]])
    across, along = split_space(normals, free)

    values, vectors = np.linalg.eigh(along.T @ scaled @ along)
    along = along @ vectors
    slopes = np.abs(along.T @ gradient)
    flat = values <= _FLAT * max(1.0, np.abs(values).max(initial=0.0))
    floors = np.where(flat, max(float(np.linalg.norm(slopes)), 10 * _FLAT), 0.0)
    mended = np.maximum(np.abs(values), np.maximum(floors, slopes))
    # Coupling to a direction whose curvature is invented would only add noise.
    coupling = (across.T @ scaled @ along) * (mended == values)
    carried = (coupling / mended) @ coupling.T
    rest, turn = np.linalg.eigh(across.T @ scaled @ across - carried)
    least = max(min(float(np.linalg.norm(gradient)), 1.0), _LEAST_OF_CARRIED * carried.trace(), _LEAST_ACROSS)
    block = carried + (turn * np.maximum(np.abs(rest), least)) @ turn.T

    mixed = across @ coupling @ along.T
    scaled = (along * mended) @ along.T + across @ block @ across.T + mixed + mixed.T + np.diag(~free)
    scaled += _ROUNDING * scaled.trace() * np.eye(len(scale))
    return (scaled + scaled.T) / (2 * np.outer(scale, scale)), None


def floor_eigenvalues(matrix: Array, floor: float) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return matrix if values[0] >= floor else (vectors * np.maximum(values, floor)) @ vectors.T
