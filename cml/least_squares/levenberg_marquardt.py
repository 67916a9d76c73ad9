"""Levenberg-Marquardt with Moré's scaling and trust region, and geodesic acceleration (Transtrum and Sethna, 2012)."""

import math
import time
from dataclasses import dataclass, field

import numpy as np

from cml.arrays import EPS, Array
from cml.data.rows import Rows
from cml.errors import Code
from cml.least_squares.linearisation import Linearisation, linearise, rss_at
from cml.least_squares.regression import Regression

_MEMORY = 0.9  # of a parameter's last scale, which thus falls slowly
_MOST_BEND = 0.75  # of the step's length
_RANK = 1e-11  # of the largest singular value, below which a parameter has no effect of its own
_DOUBTFUL = 0.03  # a t ratio, and the standard errors at which to look
_SETTLED, _DIVERGED = 8, 30.0  # iterations to reach a valley, and the growth along it that shows it to be endless
_PROBE = 0.1  # of the step, over which its second derivative is taken
_PATIENCE = 120  # iterations, before another way is tried
_SINGULAR, _DEPENDENT = 1e-15, 1e-10  # relative singular values left out: of a damped step, and of an undamped one
_CLOSE, _NO_STEP = 1e-15, 1e-9  # convergence: in squared standard errors, or as a share of each parameter
_GOOD, _FAIR, _ACCEPTED = 0.7, 0.25, 1e-3  # of the promised gain: the radius grows, stays, and the step is taken
_UNDAMPED = 1e-6  # of a parameter's usual damping
_BESIDE, _EXACT_FIT = 1e-4, 1e-13  # standard errors to difference over, and that step over the response's size
_SAME = 1e-6  # of the sum of squares: what a sound minimum may be above one that is not


@dataclass
class Minimisation:
    """Where a least-squares method stopped. ``log`` has the sum of squares and the point after each step."""

    code: Code
    at: Linearisation | None
    x: Array
    log: list[tuple[float, Array]] = field(default_factory=list)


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


def levenberg_marquardt(
    regression: Regression, rows: Rows, start: Array, max_iters: int, deadline: float, linear: Array | None = None
) -> Minimisation:
    """Parameters marked ``linear`` are solved for exactly at every point (variable projection)."""
    at = _linearise(regression, rows, start, linear)
    if at is None:
        return Minimisation(Code.UNDEFINED_AT_START, None, start)
    log: list[tuple[float, Array]] = []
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
            return Minimisation(Code.CONVERGED, at, at.x if stuck else at.x + newton, log)
        if len(log) >= max_iters or time.monotonic() >= deadline:
            return Minimisation(Code.MAX_ITERATIONS if len(log) >= max_iters else Code.MAX_TIME, at, at.x, log)
        if math.isnan(radius):
            radius = float(np.linalg.norm(weights * at.x)) or math.sqrt(at.rss)
        last_offset = offset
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
            if trial and ratio > _ACCEPTED:
                at = trial
                log.append((at.rss, at.x))
                break
            if promised <= EPS * at.rss:
                return Minimisation(Code.LINE_SEARCH_FAILED, at, at.x, log)
        else:
            return Minimisation(Code.LINE_SEARCH_FAILED, at, at.x, log)


def _linearise(regression: Regression, rows: Rows, x: Array, linear: Array | None) -> Linearisation | None:
    at = linearise(regression, rows, x)
    for _ in range(
        2 if linear is not None else 0
    ):  # twice, since a start that is far off cancels the digits of one solve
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


def descend(regression: Regression, rows: Rows, start: Array, max_iters: int, deadline: float) -> Minimisation:
    """From a subsample's solution if the data is large. After a failure, by variable projection or from afar."""
    if rows.width and rows.count >= 40_000 and max_iters:
        stage = descend(regression, rows.sample(rows.count // 25), start, min(max_iters, 200), deadline)
        if _has_converged(stage):
            found = levenberg_marquardt(regression, rows, stage.x, max_iters, deadline)
            if found.at is not None:
                return found
    found = levenberg_marquardt(regression, rows, start, min(max_iters, _PATIENCE), deadline)
    if found.at is None or found.code == Code.MAX_TIME or len(found.log) >= max_iters or _has_converged(found):
        return found
    retries = [(start, regression.linear)] if regression.linear.any() else []
    for other, linear in retries + [(mirrored, None) for mirrored in _reflected_start(found)]:
        if _has_converged(found):
            break
        again = levenberg_marquardt(regression, rows, other, min(max_iters, _PATIENCE), deadline, linear)
        if again.at is not None and again.at.rss < found.at.rss * (1 + _SAME * _has_converged(again)):
            found = again
    if found.code == Code.MAX_ITERATIONS:
        rest = levenberg_marquardt(regression, rows, found.x, min(max_iters, 2000) - len(found.log), deadline)
        found = Minimisation(rest.code, rest.at, rest.x, found.log + rest.log)
    return found


def _reflected_start(found: Minimisation) -> list[Array]:
    """b1 + b2 x^b3 passes from b3 > 0 to b3 < 0 only through infinite b1 and b2. This is a point on the other side."""
    path = np.array([x for _, x in found.log]).reshape(-1, len(found.x))
    for early in path[min(_SETTLED, len(path) // 2) :][:1]:
        if (diverging := np.abs(found.x) > _DIVERGED * np.abs(early)).any():
            return [np.where(diverging, -early, 2 * found.x - early)]
    return []


def _has_converged(found: Minimisation) -> bool:
    return found.code == Code.CONVERGED and found.at is not None and not is_singular(found.at)
