"""Levenberg-Marquardt with Moré's scaling and trust region, and geodesic acceleration (Transtrum and Sethna, 2012)."""

import math
from collections.abc import Iterator

import numpy as np

from cml.arrays import EPS, Array
from cml.data.rows import Rows
from cml.errors import Code
from cml.least_squares.linearisation import Linearisation, Step, linearise
from cml.least_squares.regression import Regression

_MEMORY = 0.9  # of a parameter's last scale, which thus falls slowly
_MOST_BEND = 0.75  # of the step's length
_PROBE = 0.1  # of the step, over which its second derivative is taken
_SINGULAR, _DEPENDENT = 1e-15, 1e-10  # relative singular values left out: of a damped step, and of an undamped one
_CLOSE, _NO_STEP = 1e-15, 1e-9  # convergence: in squared standard errors, or as a share of each parameter
_GOOD, _FAIR, _ACCEPTED = 0.7, 0.25, 1e-3  # of the promised gain: the radius grows, stays, and the step is taken
_UNDAMPED = 1e-6  # of a parameter's usual damping


def levenberg_marquardt(
    regression: Regression, rows: Rows, start: Array, linear: Array | None = None
) -> Iterator[Step]:
    """Parameters marked ``linear`` are solved for exactly at every point (variable projection)."""
    if (at := _linearise(regression, rows, start, linear)) is None:
        yield Step(start, math.inf, None, Code.UNDEFINED_AT_START)
        return
    scales, radius, last_offset = np.zeros(len(start)), math.nan, math.inf
    degrees = max(rows.total_weight - len(start), 1.0)
    while True:
        # A parameter whose effect fades keeps its old weight for a while, or it would fly off.
        scales = np.maximum(_MEMORY * scales, at.norms) if linear is None else _projected_scales(at, linear, scales)
        weights = np.where(scales > 0, scales, 1.0)
        left, values, right = np.linalg.svd(at.triangle / weights)
        kept = values > _SINGULAR * values[0]
        values, right, targets = values[kept], right[kept], (at.projected @ left)[kept]
        newton = (targets / values) @ right / weights
        offset = float(targets @ targets)  # the gain that a Gauss-Newton step promises
        # In squared standard errors. The last step, still to come, leaves far less.
        close = offset * degrees <= _CLOSE * at.rss
        stuck = offset <= at.noise and offset >= 0.9 * last_offset
        if close or stuck or (np.abs(newton) <= _NO_STEP * np.abs(at.x)).all():
            yield Step(at.x, at.rss, at, Code.CONVERGED, None if stuck else newton)
            return
        yield Step(at.x, at.rss, at)
        if math.isnan(radius):
            radius = float(np.linalg.norm(weights * at.x)) or math.sqrt(at.rss)
        last_offset, accepted = offset, None
        for _ in range(100):
            damping = _damping(values, targets, radius)
            gains = values / (values**2 + damping)
            scaled = (gains * targets) @ right
            length, step = math.sqrt(scaled @ scaled), scaled / weights
            promised = offset - float(((targets * (1 - gains * values)) ** 2).sum())
            if damping and at.kept is not None and linear is None:
                bend = -((_second_derivative(regression, rows, at, step) / weights) @ right.T * gains / values) @ right
                if not math.sqrt(bend @ bend) <= _MOST_BEND * length:
                    radius = length / 2
                    continue
                step = step + bend / (2 * weights)
            trial = _linearise(regression, rows, at.x + step, linear)
            gain = at.rss - trial.rss if trial else -math.inf
            ratio = 1.0 if promised <= at.noise and gain >= -at.noise else gain / promised
            radius = max(radius, 2 * length) if ratio > _GOOD else radius if ratio > _FAIR else length / 2
            if (accepted := trial if ratio > _ACCEPTED else None) or promised <= EPS * at.rss:
                break
        if accepted is None:
            yield Step(at.x, at.rss, at, Code.LINE_SEARCH_FAILED)
            return
        at = accepted


def _linearise(regression: Regression, rows: Rows, x: Array, linear: Array | None) -> Linearisation | None:
    at = linearise(regression, rows, x)
    for _ in range(2):  # twice, since a start that is far off cancels the digits of one solve
        if at is None or linear is None:
            break
        norms, x = np.where(at.norms > 0, at.norms, 1.0)[linear], at.x.copy()
        x[linear] += np.linalg.lstsq(at.triangle[:, linear] / norms, at.projected, rcond=_DEPENDENT)[0] / norms
        at = linearise(regression, rows, x)
    return at


def _projected_scales(at: Linearisation, linear: Array, earlier: Array) -> Array:
    """Next to no damping for the linear parameters; for the others, their effect beyond what those can absorb."""
    basis = np.linalg.qr(at.triangle[:, linear])[0]
    own = np.linalg.norm(at.triangle - basis @ (basis.T @ at.triangle), axis=0)
    return np.where(linear, _UNDAMPED * at.norms, np.maximum(_MEMORY * earlier, np.maximum(own, _UNDAMPED * at.norms)))


def _damping(values: Array, targets: Array, radius: float) -> float:
    """The parameter that gives a step of about this length, by Hebden's iteration; 0 if Gauss-Newton's is shorter."""
    squares, numerators, damping = values**2, (values * targets) ** 2, 0.0
    for _ in range(30):
        terms = numerators / (squares + damping) ** 2
        length = math.sqrt(terms.sum())
        if not length > 1.1 * radius:
            break
        damping += (length / radius - 1) * length * length / (terms / (squares + damping)).sum()
    return damping


def _second_derivative(regression: Regression, rows: Rows, at: Linearisation, step: Array) -> Array:
    """J' times the function's second derivative along the step, which bends the step to follow a curved valley."""
    assert at.kept is not None
    (values, slopes), block = at.kept, rows.block(0)
    change = (regression.fitted(at.x + _PROBE * step, block) - values) / _PROBE - step @ slopes
    return slopes @ block.weigh(change) * (2 / _PROBE)
