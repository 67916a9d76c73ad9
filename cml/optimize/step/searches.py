"""Step lengths. Each search takes the merit function along the step and returns a length, or None."""

import math
from collections.abc import Callable

import numpy as np

from cml.errors import InputError
from cml.optimize.step.merit import Line
from cml.settings import Settings

_GOLDEN = (math.sqrt(5) - 1) / 2
_SHORTEST, _LONGEST = 0.1, 0.5  # of the last length, for the next one in backtracking
_UNDEFINED_NEARBY = 0.2  # a length at which the merit is still undefined calls for the shortest next one
_NUMBERS = (int, float, np.number)
_PRECISION = 0.01  # of a length: a closer search gains less than its calls cost
_STEEP, _STILL_STEEP = 0.6, 0.7  # of the gain that the slope promises; the minimum of a quadratic has 0.5
_MOST_STRETCH, _BISECTIONS = 16.0, 3
_TOWARDS_LIMIT = 0.75  # of the way on to a constraint


def one(line: Line, settings: Settings) -> float | None:
    return 1.0


def half(line: Line, settings: Settings) -> float | None:
    return _shrink(line, 0.5, settings.max_try)


def stepbt(line: Line, settings: Settings) -> float | None:
    """Backtracking to the minimum of a quadratic, then of cubics (Dennis and Schnabel 1983, section 6.3)."""
    length, earlier = 1.0, None
    for _ in range(settings.max_try):
        if line.accepts(length):
            return length
        if line.too_short(length):
            break
        if math.isinf(line(length)):
            length, earlier = length * (_LONGEST if length > _UNDEFINED_NEARBY else _SHORTEST), None
            continue
        excess = (line(length) - line.value - line.slope * length) / length**2
        cubic = 0.0 if earlier is None else (excess - earlier[1]) / (length - earlier[0])
        quadratic = excess - cubic * length
        root = quadratic + math.sqrt(max(quadratic * quadratic - 3 * cubic * line.slope, 0.0))
        proposed = -line.slope / root if root > 0 else 0.0
        length, earlier = min(max(proposed, _SHORTEST * length), _LONGEST * length), (length, excess)
    return None


def brent(line: Line, settings: Settings) -> float | None:
    """Bracket the minimum by ``interp`` and ``extrap``, then close in on it by Brent's method."""
    from scipy.optimize import minimize_scalar

    middle = _shrink(line, settings.interp, settings.max_try)
    if middle is None or not line(middle) < line.value:
        return middle
    left, right = 0.0, middle / settings.interp
    if middle == 1:
        while (right := min(middle * settings.extrap, line.longest)) > middle and line(right) < line(middle):
            left, middle = middle, right
    if not line(right) > line(middle):
        return middle
    worst = line.value + abs(line.slope)
    found = minimize_scalar(
        lambda length: min(line(length), worst) if length else line.value,
        bracket=(left, middle, right),
        options={"xtol": _PRECISION, "maxiter": settings.max_try},
    )
    return float(found.x) if line.accepts(found.x) and line(found.x) <= line(middle) else middle


def bhhhstep(line: Line, settings: Settings) -> float | None:
    """Golden steps until the gain is between ``interp`` and ``1 - interp`` of what the slope promises."""
    short, long, length = 0.0, math.inf, 1.0
    for _ in range(settings.max_try):
        if line.too_short(length * _PRECISION):
            return short or (length if line.accepts(length) else None)
        share = (line(length) - line.value) / (length * line.slope)
        if share < settings.interp:
            long = length
        elif share > 1 - settings.interp and length < line.longest:
            short = length
        else:
            return length
        if long - short < _PRECISION * short:
            break
        length = min(length / _GOLDEN, line.longest) if math.isinf(long) else long - _GOLDEN * (long - short)
    return short or None


def _shrink(line: Line, factor: float, tries: int) -> float | None:
    length = 1.0
    for _ in range(tries):
        if line.accepts(length):
            return length
        if line.too_short(length):
            break
        length *= factor
    return None


SEARCHES: dict[str, Callable[[Line, Settings], float | None]] = {
    search.__name__: search for search in (one, stepbt, half, brent, bhhhstep)
}


def step_length(line: Line, settings: Settings) -> tuple[float, str] | None:
    """A length that lowers the merit and the search that found it: the chosen one, else BRENT, else HALF."""
    chosen = settings.line_search
    for search in dict.fromkeys((chosen, "brent", "half")):
        length = search(line) if callable(search) else SEARCHES[search](line, settings)
        if length is not None and not isinstance(length, _NUMBERS):
            raise InputError(f"line_search must return a step length or None, not {length!r}")
        if length is not None and float(length) > 0 and line.accepts(float(length)):
            return float(length), "custom" if callable(search) else search
    return None


def improve(line: Line, length: float, least_gain: float) -> float:
    """Lengthen a step whose gain shows that the merit still falls steeply. A call is cheaper than an iteration.

    Exponential terms make full steps far too short, and a wall at the full step makes backtracking overdo it.
    """

    def is_steep(at: float, share: float) -> bool:
        return line.value - line(at) > max(-share * at * line.slope, least_gain)

    if length == 1 and is_steep(1.0, _STEEP):
        longest = min(_MOST_STRETCH, 1 + _TOWARDS_LIMIT * (line.longest - 1))
        while 2 * length <= longest and line(2 * length) < line(length) - least_gain:
            length *= 2
        return length
    for _ in range(_BISECTIONS if length < 1 else 0):
        trial = math.sqrt(length * line.refused_beyond(length))
        if not (is_steep(length, _STILL_STEEP) and line(trial) < line(length) - least_gain):
            break
        length = trial
    return length
