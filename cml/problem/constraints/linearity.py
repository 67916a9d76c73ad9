"""The rows of a user's constraint function that are linear, found from its values alone.

Such a row then gets exact coefficients, and means what it would as a matrix or as text.
"""

from typing import NamedTuple

import numpy as np

from cml.arrays import EPS, Array
from cml.errors import warnings_ignored
from cml.problem.constraints.nonlinear import Nonlinear
from cml.problem.differences.stencil import Region

_ROUNDINGS = 64 * EPS  # of a row's terms: what their sum, and the same sum in another order, may differ by
_ROUGHLY_STRAIGHT = 1e-9  # of a row's values, for the first look, which only spares curved rows the rest
# Times a parameter's size. A function with curved rows may solve something inside, so it is not sent as far.
_FAR, _NEAR = 2.0**40, 2.0**10
_CHECKS = 12  # random points, from 1 / reach to reach


class LinearPart(NamedTuple):
    """``coefficients @ x + constants`` gives these ``rows`` of a group."""

    rows: Array
    coefficients: Array
    constants: Array

    def holds_at(self, x: Array, values: Array) -> Array:
        """Which of the rows have the group's ``values`` at x."""
        terms = np.abs(self.coefficients) @ np.abs(x) + np.abs(self.constants)
        return np.abs(self.coefficients @ x + self.constants - values[self.rows]) <= _ROUNDINGS * terms


def linear_part(group: Nonlinear, x: Array, region: Region) -> LinearPart:
    """The rows that agree with a plane at x, along each axis, and at random points of every sign and size."""
    random, sizes = np.random.default_rng(0), np.maximum(np.abs(x), 1.0)
    step = region.clip(x + sizes * random.uniform(-1, 1, len(x))) - x
    line = _values(group, x + np.outer([0.0, 0.5, 1.0], step))
    straight = np.abs(np.diff(line, 2, axis=0)[0]) <= _ROUGHLY_STRAIGHT * np.abs(line).max(axis=0)
    if not straight.any():
        return LinearPart(np.zeros(0, dtype=int), np.zeros((0, len(x))), np.zeros(0))
    reach = _FAR if straight.all() else _NEAR
    part = _plane(group, np.flatnonzero(straight), region, reach * 2.0 ** np.ceil(np.log2(sizes)))
    spreads = reach ** np.linspace(-1, 1, _CHECKS)[:, None] * sizes
    offsets = np.vstack([spreads * random.uniform(-1, 1, spreads.shape), spreads[-1], -spreads[-1], sizes, -sizes])
    points = np.vstack([region.clip(offsets), x + step, x])
    holds = np.all([part.holds_at(*pair) for pair in zip(points, _values(group, points), strict=True)], axis=0)
    return LinearPart(*(field[holds] for field in part))


def _plane(group: Nonlinear, rows: Array, region: Region, steps: Array) -> LinearPart:
    """Long steps from the point nearest to 0 leave the coefficients free of the constant's rounding."""
    origin = region.clip(np.zeros(len(steps)))
    ahead, behind = region.clip(origin + steps) - origin, region.clip(origin - steps) - origin
    steps = np.where(ahead >= -behind, ahead, behind)
    values = _values(group, np.vstack([origin, origin + region.axes(steps)]))[:, rows]
    coefficients = np.zeros((len(rows), len(steps)))
    coefficients[:, region.free] = (values[1:] - values[0]).T / steps[region.free]
    return LinearPart(rows, coefficients, values[0] - coefficients @ origin)


def _values(group: Nonlinear, points: Array) -> Array:
    """NaN if the function fails anywhere: the user did not ask for these points, and should not hear of them."""
    with warnings_ignored():
        try:
            return np.array([group.values(point) for point in points])
        except Exception:
            return np.full((len(points), len(group.labels)), np.nan)
