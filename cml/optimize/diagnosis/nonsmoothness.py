"""Tests for a kink in a constraint, and for the convexity that supporting planes need."""

import numpy as np

from cml.arrays import Array
from cml.optimize.iterate import Iterate

_NEAR = 1e-2  # of a constraint's scale: near enough to be what holds the iterations up
_LOOK = 1e-2  # of the parameters' sizes: further than a stall lies from its kink
_CLOSER = 8.0  # a second difference over this much less falls 64-fold where all is smooth, and 8-fold on a kink
_ROUNDING = 1e-11  # of a constraint's scale
_LINES = 3  # through the point; one might run along the kink
_CHORDS, _CHORD_LENGTHS = 100, (1e-2, 1e-3)  # tests of convexity, and their lengths in the parameters' sizes


def kinked_constraints(iterate: Iterate) -> Array:
    """The nonlinear constraints nearby whose second differences shrink too slowly with the step."""
    constraints, x = iterate.constraints, iterate.x
    near = ~constraints.is_linear & (constraints.equality | (iterate.values < _NEAR * iterate.row_scales))
    if not near.any():
        return near
    room = np.minimum(constraints.upper - x, x - constraints.lower)
    lines = np.random.default_rng(0).uniform(-1, 1, (_LINES, len(x))) * np.minimum(iterate.sizes, room)
    far, close, closest = (
        sum(np.abs(constraints.values(x + one) + constraints.values(x - one) - 2 * iterate.values) for one in offsets)
        for offsets in (lines * (_LOOK / _CLOSER**power) for power in range(3))
    )
    slow = _CLOSER**1.5
    return near & (close * slow > far) & (closest * slow > close) & (closest > _ROUNDING * iterate.row_scales)


def is_locally_convex(iterate: Iterate) -> bool:
    """Whether the least of the nearby curved constraints is concave along random chords around the point.

    The eigenvalues of a symmetric matrix pass. A spectral radius or the roots of a polynomial do not, and there
    a tangent plane may cut off better points.
    """
    constraints, random = iterate.constraints, np.random.default_rng(0)
    near = ~constraints.is_linear & (iterate.values < _NEAR * iterate.row_scales)
    rounding = _ROUNDING * iterate.row_scales[near].max(initial=0.0)
    for length in _CHORD_LENGTHS:
        for offsets in random.uniform(-length, length, (_CHORDS, 2, len(iterate.x))):
            ends = constraints.clip(iterate.x + offsets * iterate.sizes)
            one, other, middle = (constraints.values(x)[near].min(initial=0.0) for x in (*ends, ends.mean(axis=0)))
            if middle < (one + other) / 2 - rounding:
                return False
    return True
