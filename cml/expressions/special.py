"""Special functions that derivatives need, where SciPy's are slow or cancel in a tail."""

import math
from typing import Any

import numpy as np
from scipy import special

_FAR_TAIL, _FRACTION_DEPTH = -20.0, 10  # beyond this the plain formulas lose five digits, and ten terms lose none
_SHIFT = 8  # from which the asymptotic series of the trigamma function is exact to rounding
_BERNOULLI = (-3617 / 510, 7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6)
_WORTH_A_SERIES = 200  # entries


def log_normal_density(x: Any) -> Any:
    return -0.5 * x * x - 0.5 * math.log(2 * math.pi)


def mills(x: Any, log_cdf: Any) -> Any:
    """The normal density over the distribution function."""
    ratio = np.exp(log_normal_density(x) - log_cdf)
    return np.where(x < _FAR_TAIL, _tail_gap(x) - x, ratio) if np.fmin.reduce(x, None) < _FAR_TAIL else ratio


def mills_gap(x: Any, ratio: Any) -> Any:
    """That ratio plus x, which cancels in the lower tail."""
    return np.where(x < _FAR_TAIL, _tail_gap(x), ratio + x) if np.fmin.reduce(x, None) < _FAR_TAIL else ratio + x


def _tail_gap(x: Any) -> Any:
    """Laplace's continued fraction."""
    gap = 0.0
    for depth in range(_FRACTION_DEPTH, 0, -1):
        gap = depth / (gap - x)
    return gap


def hurwitz(x: Any, order: Any) -> Any:
    """The zeta function. Of order 2 it is the trigamma function, for which SciPy takes ten times as long."""
    if np.size(x) < _WORTH_A_SERIES or order != 2 or not x.min() > 0:
        return special.zeta(order, x)
    inverse = 1 / (x + _SHIFT)
    square, series = inverse * inverse, 0.0
    for coefficient in _BERNOULLI:
        series = (series + coefficient) * square
    total = inverse * (1 + series) + square / 2
    for step in reversed(range(_SHIFT)):
        total += 1 / np.square(x + step)
    return total
