"""A Hessian over steps as wide as the standard errors, which sees past kinks as sampling error does."""

import math

import numpy as np

from cml.arrays import Array
from cml.problem.differences.matrices import directional_hessian
from cml.problem.differences.stencil import CENTRAL, Evaluate, Region, Stencil
from cml.problem.differences.steps import Axes

_TRIES = 12
_NEAR_ENOUGH = 1.5  # the factor by which a second difference may miss its aim
_MOST_GROWTH = 100.0
_ROUNDS = 2  # of making the directions conjugate
_FLAT = 1e-6  # an eigenvalue, at unit diagonal, that would give an endless direction


def wide_hessian(
    evaluate: Evaluate, x: Array, centre: float, steps: Array, widths: Array, region: Region
) -> Array | None:
    """Each parameter is differenced over ``widths`` standard errors. None unless the result is positive definite.

    The directions are made conjugate with the narrow parameters first, so that those stay narrow.
    """
    order = [place for place in np.argsort(widths, kind="stable").tolist() if region.free[place]]
    directions, aims, hessian = np.diag(steps)[order], widths[order] ** 2, None
    for _ in range(_ROUNDS):
        axes = _with_second_differences(evaluate, x, centre, directions, aims, region)
        along, dual = directional_hessian(evaluate, centre, axes), axes.stencil.dual()
        hessian, scale = dual @ along @ dual.T, np.abs(along.diagonal()) ** -0.5
        if not np.isfinite(scale).all():
            return None
        values, vectors = np.linalg.eigh(along * np.outer(scale, scale))
        root = np.linalg.cholesky((vectors * np.maximum(np.abs(values), _FLAT)) @ vectors.T)
        directions = widths[order, None] * np.linalg.solve(root, axes.stencil.directions * scale[:, None])
    return hessian if values[0] > 0 else None


def _with_second_differences(
    evaluate: Evaluate, x: Array, centre: float, directions: Array, aims: Array, region: Region
) -> Axes:
    axes = Axes.sample(evaluate, centre, 1.0, Stencil.place(x, directions, region, CENTRAL))
    for number, aim in enumerate(aims.tolist()):
        for _ in range(_TRIES):
            ratio = aim / abs(axes.curvatures[number])
            if 1 / _NEAR_ENOUGH < ratio < _NEAR_ENOUGH or not ratio < math.inf:
                break
            wanted = axes.stencil.directions[number] * min(math.sqrt(ratio), _MOST_GROWTH)
            axes.adopt(number, Axes.sample(evaluate, centre, 1.0, Stencil.place(x, wanted[None], region, CENTRAL)))
    return axes
