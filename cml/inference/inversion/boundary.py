"""The null distribution of a Wald or LR statistic for one function of the parameters, near boundaries.

Conditional on the part of the estimate that is independent of the function (the idea of Ketz, 2018), the
statistic is a convex function T of one standard normal z. docs/inference.md gives the rule and its safeguards.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, QuadraticProfile, linked
from cml.inference.reference import Reference

_MAX_INFLATION = 10.0  # of a p-value: the critical value is at most the plain one for alpha / 10
# Standard errors outside the feasible set, over which an estimate comes to contradict the normal approximation.
_FADE_FROM, _FADE_TO = 2.5, 3.5
_NEGLIGIBLE_TAIL = 9.0  # standard errors further out, where a tail adds only rounding
_UNCHANGED, _ROOT_TOLERANCE, _Z_TOLERANCE = 1e-9, 1e-8, 1e-6  # in standard errors, all far below a limit's last digit
_LEAST_ROOT = 1e-6  # a statistic of 0 itself has no side
_FLAT = 1e-12  # a slope of T that is rounding


def fading(feasible: Polyhedron, centre: Array, axes: Array | None = None) -> float:
    """How far to fade the boundary correction out: from 0 for not at all, to 1 for entirely.

    It rises as the estimate without inequalities, ``centre``, moves far outside the feasible set, which contradicts the
    normal approximation. Only the boundaries at the estimates count, and with ``axes`` only those that correlate with
    these.
    """
    touching = feasible[feasible.offsets < TOUCHING]
    touching = touching if axes is None else touching[linked(touching.rows, axes)]
    return float(np.clip((math.sqrt(touching.squared_distance(centre)) - _FADE_FROM) / (_FADE_TO - _FADE_FROM), 0, 1))


class NullDistribution:
    """The conditional null distribution of the statistic, for hypothesised values on one side of the estimate.

    Without a ``profile`` it is the reference distribution itself. ``faded`` is the share of the correction to drop.
    """

    def __init__(self, reference: Reference, profile: QuadraticProfile | None = None, faded: float = 0.0) -> None:
        self._reference = reference
        self._profile = profile
        self._faded = faded

    def pvalue(self, statistic: float) -> float:
        plain, z = self._normal_equivalents(statistic)
        return float(self._reference.tail(statistic) if z == plain else 2 * special.ndtr(-z))

    def critical(self, alpha: float) -> float:
        """The critical value at level alpha, as the square root of a statistic."""
        plain, target = self._reference.critical(alpha), Reference().critical(alpha)

        @functools.cache  # the root search asks for both ends again
        def excess(root: float) -> float:
            return self._normal_equivalents(root * root)[1] - target

        if abs(found := excess(plain)) < _UNCHANGED:
            return plain
        other = self._reference.critical(alpha / _MAX_INFLATION) if found < 0 else _LEAST_ROOT
        return _root_between(excess, plain, other) if excess(other) * found < 0 else other

    def _normal_equivalents(self, statistic: float) -> tuple[float, float]:
        """The |z| with the statistic's two-sided p-value: without the boundaries, and with them."""
        plain, profile = math.sqrt(self._reference.as_chi_square(statistic)), self._profile
        if profile is None or not 0 < plain < math.inf:
            return plain, plain
        # The candidate stands where the model's own statistic is the observed one.
        candidate, axis, feasible = profile.point_at(statistic)[0], profile.axis, profile.feasible
        origin = profile.centre + axis * (axis @ (candidate - profile.centre))
        if (feasible.slacks(origin + np.outer([-plain, plain], axis)) >= 0).all():
            return plain, plain
        base = float(((candidate - origin) ** 2).sum())
        tails = [special.log_ndtr(-_crossing(feasible, origin, side * axis, base, plain)) for side in (1, -1)]
        usual, most = special.log_ndtr(-plain), math.log(_MAX_INFLATION)
        capped = min(np.logaddexp(*tails) - math.log(2), usual + most)
        # In a corner the conditional distribution can reject every other value, however near.
        if profile.starts_on_boundary:
            capped = max(capped, usual - most)
        corrected = max(-float(special.ndtri_exp(capped)), 0.0) if capped > -math.inf else plain
        return plain, corrected + self._faded * (plain - corrected)


def _root_between(function: Callable[[float], float], one: float, other: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(function, min(one, other), max(one, other), xtol=_ROOT_TOLERANCE))


def _crossing(feasible: Polyhedron, origin: Array, axis: Array, base: float, root: float) -> float:
    """Find the largest z with T(z) = root ** 2, by Newton's method. It is infinite if T never rises that far.

    T is convex, so the iterates close in from the right.
    """
    z, far = root, root + _NEGLIGIBLE_TAIL
    for _ in range(60):
        point = origin + z * axis
        nearest = feasible.project(point)
        excess = z * z + base - float(((nearest - point) ** 2).sum()) - root * root
        slope = 2 * float(axis @ (nearest - origin))
        step = excess / slope if slope > _FLAT else -math.inf
        if step < 0 and z >= far:  # T never rises that far on this side
            return math.inf
        z = min(z - step, far)
        if abs(step) < _Z_TOLERANCE:
            break
    return z
