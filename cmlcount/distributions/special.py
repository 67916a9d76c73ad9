"""Special functions in the forms that stay accurate in the tails of these distributions."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array

_LARGEST_TABLE = 100_000  # entries, which keeps the table of factorials under a megabyte
_FAR_TAIL = 30  # minus the log survival, beyond which a hazard from the difference of two logs loses digits
_SERIES_BELOW = 1e-3  # a mean at which the closed form of the second derivative cancels


def log_factorial(counts: Array) -> Array:
    """ln(y!), from a table for whole numbers, which is many times faster than gammaln."""
    largest = counts.max(initial=0)
    if largest < min(_LARGEST_TABLE, counts.size) and counts.min() >= 0:
        whole = counts.astype(np.intp, copy=False)
        if whole is counts or (whole == counts).all():
            return special.gammaln(np.arange(1.0, largest + 2))[whole]
    return special.gammaln(counts + 1.0)


def collapse_if_constant(index: Array) -> Array:
    """One entry if all are equal, so that functions of a constant dispersion are computed only once."""
    return index[:1] if (index == index[:1]).all() else index


def log1pmx(x: Array) -> Array:
    """ln(1 + x) - x, without the cancellation near 0."""
    series = x * x * (-1 / 2 + x * (1 / 3 + x * (-1 / 4 + x * (1 / 5 + x * (-1 / 6 + x * (1 / 7 - x / 8))))))
    return np.where(np.abs(x) < 0.01, series, np.log1p(x) - x)


class LogRatio(NamedTuple):
    """For a = exp(t): ln(1 + a), a/(1 + a), 1/(1 + a), and q = ln(1 + a)/a with two derivatives in t."""

    log: Array
    logistic: Array
    complement: Array
    q: Array
    q1: Array
    q2: Array

    @classmethod
    def at(cls, t: Array) -> "LogRatio":
        a = np.exp(np.clip(t, -300, 700))
        log, complement = np.log1p(a) + np.maximum(t - 700, 0), 1 / (1 + a)
        logistic = a * complement
        q1 = np.where(a < 0.01, log1pmx(-np.minimum(logistic, 0.5)), logistic - log) / a
        return cls(log, logistic, complement, log / a, q1, -logistic * complement - q1)


def log_prob_positive(t: Array) -> Array:
    """ln(1 - exp(-u)) for u = exp(t): the log probability that a Poisson count of mean u is not 0."""
    return log_prob_positive_terms(t, derivatives=False)[0]


def log_prob_positive_terms(t: Array, derivatives: bool = True) -> tuple[Array, ...]:
    """``log_prob_positive`` with its first two derivatives in t."""
    clipped = np.clip(t, -600, 700)
    u = np.exp(clipped)
    prob_zero, prob_positive = np.exp(-u), -np.expm1(-u)
    value = np.where(u < math.log(2), np.log(prob_positive) + (t - clipped), np.log1p(-np.minimum(prob_zero, 0.5)))
    if not derivatives:
        return (value,)
    slope = u * prob_zero / prob_positive
    curvature = 1 - u - slope
    if u.min(initial=1.0) < _SERIES_BELOW:
        curvature = np.where(u < _SERIES_BELOW, -u * (0.5 + u / 12), curvature)
    return value, slope, slope * curvature


_DIRECT_TERMS = 16  # from here on, five terms of Stirling's series are exact to rounding


def log_rising_factorial_terms(y: Array, log_r: Array) -> tuple[Array, Array, Array]:
    """A = lgamma(y + r) - lgamma(r) - y ln r, with two derivatives in ln r, for whole y.

    A is the sum of ln(1 + j/r) over j < y. Summing is free of the cancellation that the gamma functions
    suffer as r grows, and for usual counts faster too.
    """
    capped = np.minimum(y, _DIRECT_TERMS + 1).astype(np.uint8)
    order = np.argsort(capped, kind="stable")
    # The rows from above[j] on have a count above j.
    above = np.cumsum(np.bincount(capped, minlength=_DIRECT_TERMS + 1)).tolist()
    order, skipped = order[above[1] :], above[1]
    inverse = np.exp(-np.clip(log_r[order], -700, 300))
    sums = np.zeros((3, len(order)))
    for j in range(1, _DIRECT_TERMS):
        if (begin := above[j] - skipped) == len(order):
            break
        ratio = j * inverse[begin:]
        complement = 1 / (1 + ratio)
        sums[0, begin:] += np.log1p(ratio)
        ratio *= complement
        sums[1, begin:] -= ratio
        sums[2, begin:] += ratio * complement
    if (begin := above[_DIRECT_TERMS] - skipped) < len(order):
        sums[:, begin:] += _stirling_remainder(y[order[begin:]], 1 / inverse[begin:])
    value, slope, curvature = np.zeros((3, len(y)))
    value[order], slope[order], curvature[order] = sums
    return value, slope, curvature


def _stirling_remainder(y: Array, r: Array) -> tuple[Array, Array, Array]:
    """The terms from j = _DIRECT_TERMS on, by Stirling's series with its large parts cancelled analytically."""
    count, low, high = y - _DIRECT_TERMS, r + _DIRECT_TERMS, r + y
    u = count / low
    curve = log1pmx(u)
    tails = []
    for z in (low, high):
        w = 1 / (z * z)
        log_gamma = (1 / 12 - w * (1 / 360 - w * (1 / 1260 - w * (1 / 1680 - w / 1188)))) / z
        digamma = -w * (1 / 12 - w * (1 / 120 - w * (1 / 252 - w * (1 / 240 - w / 132))))
        trigamma = w / z * (1 / 6 - w * (1 / 30 - w * (1 / 42 - w * (1 / 30 - w * 5 / 66))))
        tails.append((log_gamma, digamma, trigamma))
    log_gamma, digamma, trigamma = (upper - lower for lower, upper in zip(*tails, strict=True))
    half = u / (2 * high)
    common = r * (curve + half + digamma)
    return (
        (low - 0.5) * curve - u / 2 + count * np.log1p(y / r) + log_gamma,
        common - u * _DIRECT_TERMS,
        common + r * u * y / high + r * r * (trigamma - half * (1 / low + 1 / high)),
    )


def gamma_log_survival(k: Array, u: Array) -> tuple[Array, Array]:
    """ln Q(k, u), the regularised upper incomplete gamma function, and minus its derivative in ln u."""
    log_tail = np.empty(len(u))
    low = u < k
    log_tail[low] = np.log1p(-special.gammainc(k[low], u[low]))
    log_tail[~low] = np.log(special.gammaincc(k[~low], u[~low]))
    log_numerator = k * np.log(u) - u - special.gammaln(collapse_if_constant(k))
    hazard = np.exp(log_numerator - log_tail)
    if len(far := np.flatnonzero((log_tail < -_FAR_TAIL) & (u > k + _FAR_TAIL))):
        hazard[far] = _legendre_fraction(k[far], u[far])
        log_tail[far] = log_numerator[far] - np.log(hazard[far])
    return log_tail, hazard


def _legendre_fraction(k: Array, u: Array) -> Array:
    """u^k exp(-u) / Gamma(k, u) by Legendre's continued fraction, whose 40 terms are ample this far into the tail."""
    fraction = np.zeros(len(u))
    for n in range(40, 0, -1):
        fraction = n * (n - k) / (u + 2 * n + 1 - k - fraction)
    return u + 1 - k - fraction
