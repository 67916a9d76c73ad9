"""The noise of a function, from its values alone (after Moré and Wild, 2011)."""

import math

import numpy as np

from cml.arrays import Array
from cml.problem.differences.stencil import Evaluate, Region

_SPACING = 1e-6  # of each parameter: enough to change even a float32, too little for a third derivative to show
_LEAST_SPACING = 1e-12  # noise looks like a sharp bend, and may have shrunk a length below the rounding of x
_POINTS = 9  # where one rounding dominates, a few points may all round alike
_AMPLIFIED = 6.0  # the largest of the third differences, over the noise


def measure_noise(evaluate: Evaluate, x: Array, lengths: Array, region: Region) -> float:
    """The points lie to one side of x, so that a kink at x is not taken for noise. 0 if neither side is defined."""
    steps = _SPACING * np.where(x != 0, np.minimum(np.abs(x), lengths), lengths)
    steps = np.maximum(steps, _LEAST_SPACING * np.abs(x)) * region.free
    inside = (region.lower < x) & (x < region.upper)
    steps = steps * inside if inside.any() else steps  # on a bound the slope may be infinite
    multiples = np.arange(1.0, _POINTS + 1)[:, None]
    for side in (1.0, -1.0):
        ahead = x + side * _POINTS * steps
        turned = np.where(region.clip(ahead) == ahead, side, -side) * steps
        noise = float(np.abs(np.diff(evaluate(region.clip(x + multiples * turned)), 3)).max()) / _AMPLIFIED
        if math.isfinite(noise):
            return noise
    return 0.0
