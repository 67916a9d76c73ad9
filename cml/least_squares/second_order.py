"""Whether a point at which Gauss-Newton steps vanish is a regular minimum."""

import math

import numpy as np

from cml.data.rows import Rows
from cml.least_squares.linearisation import Linearisation, rss_at
from cml.least_squares.regression import Regression

_RANK = 1e-11  # of the largest singular value, below which a parameter has no effect of its own
_DOUBTFUL = 0.03  # a t ratio, and the standard errors at which to look
_BESIDE, _EXACT_FIT = 1e-4, 1e-13  # standard errors to difference over, and that step over the response's size


def is_singular(at: Linearisation) -> bool:
    values = np.linalg.svd(at.triangle / np.where(at.norms > 0, at.norms, 1.0), compute_uv=False)
    return not values[-1] > _RANK * values[0]


def is_regular(regression: Regression, rows: Rows, at: Linearisation) -> bool:
    """Full rank; and where a standard error dwarfs its estimate, the sum of squares really rises as it says."""
    if is_singular(at):
        return False
    variance, root = at.rss / max(rows.total_weight - len(at.x), 1.0), np.linalg.inv(at.triangle)
    errors = np.sqrt(variance * (root**2).sum(axis=1))
    for place in np.flatnonzero(np.abs(at.x) < _DOUBTFUL * errors).tolist():
        offset = _DOUBTFUL * variance / errors[place] * (root @ root[place])
        rise = sum(rss_at(regression, rows, at.x + side * offset) - at.rss for side in (1, -1)) / 2
        if not abs(rise - _DOUBTFUL**2 * variance) <= _DOUBTFUL**2 * variance / 2 + at.noise:
            return False
    return True


def may_be_saddle(regression: Regression, rows: Rows, at: Linearisation) -> bool:
    """Whether the residuals' curvature, which Gauss-Newton leaves out, comes near to cancelling the rest."""
    part = rows.sample(2000) if rows.width else rows
    block, share = part.pilot(part.count), part.total_weight / rows.total_weight
    values, slopes = at.kept if part is rows and at.kept else regression.linearise(at.x, block)
    residuals, directions = block.weigh(block.data[0] - values), np.linalg.inv(at.triangle).T
    length = _BESIDE * math.sqrt(at.rss / rows.total_weight)
    if length < _EXACT_FIT * at.size:  # next to no residuals, so next to no such curvature
        return False
    changes = [(regression.linearise(at.x + length * way, block)[1] - slopes) @ residuals for way in directions]
    curvature = np.array(changes) @ directions.T / (length * share)
    return not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature + curvature.T)[-1] < 1.9)
