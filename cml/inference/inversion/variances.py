"""Fisher's information for a variance component on its bound, where each observation has a variance of its own.

For a row -(log v + r^2 / v) / 2, with v linear in a parameter, the first two derivatives determine v'/v and r^2/v, and
so the expected curvature (v'/v)^2 / 2. The third derivative then shows whether the row has that form.
"""

import numpy as np

from cml.arrays import Array
from cml.inference.fitted import Fitted
from cml.inference.inversion.reweighting import values_by_row

_STEP = 1e-2  # standard errors: third differences stand clear of both rounding and truncation
_STEPS = np.arange(6.0)
_AGREES = 0.02


def with_expected_variances(fitted: Fitted) -> Array | None:
    """The Hessian, with the expected curvature for each variance component on its bound; None if there are none."""
    information, found = fitted.hessian.copy(), False
    for place in np.flatnonzero(fitted.active_set.strong.bounds):
        if (expected := _expected_curvature(fitted, int(place))) is not None:
            information[place, place], found = expected, True
    return information if found else None


def _expected_curvature(fitted: Fitted, place: int) -> float | None:
    """The expected curvature in this parameter, by one-sided finite differences; None if it is no such variance."""
    x, weights = fitted.solution.x, fitted.problem.objective.rows.weights
    step = _STEP / np.sqrt(fitted.outer_product[place, place] + abs(fitted.hessian[place, place]))
    step *= np.sign(fitted.solution.gradient[place])  # into the feasible set
    points = x + np.outer(step * _STEPS, np.arange(len(x)) == place)
    if not (fitted.problem.constraints.clip(points) == points).all():
        return None
    values = np.array([values_by_row(fitted, point) for point in points])
    if not np.isfinite(values).all():
        return None
    terms = np.linalg.solve(np.vander(_STEPS, increasing=True), values - values[0])
    slope, curvature, third = terms[1] / step, -2 * terms[2] / step**2, 6 * terms[3] / step**3
    squares = np.sqrt(np.maximum(4 * slope**2 + 2 * curvature, 0.0))  # (r^2 / v) (v' / v)
    growth = squares - 2 * slope  # v' / v
    weights = np.ones(len(slope)) if weights is None else weights
    miss = np.abs(third - growth**2 * (3 * squares - growth))
    return float(weights @ growth**2 / 2) if weights @ miss < _AGREES * (weights @ np.abs(third)) else None
