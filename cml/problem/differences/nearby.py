"""Points near a given one, at which a function can be probed."""

import numpy as np

from cml.arrays import Array
from cml.problem.differences.stencil import Region
from cml.problem.differences.steps import first_lengths

_GENERIC_STEP = (
    1e-5  # of each parameter: far more than a comparison of values can miss, and too little to cross most branches
)


def beside(x: Array, lengths: Array, region: Region) -> Array:
    """Return a point about ``lengths`` away from x and within the bounds.

    Its direction is random, but the same in every fit.
    """
    random = np.random.default_rng(0)
    step = lengths * random.uniform(0.5, 1.0, len(x)) * random.choice([-1.0, 1.0], len(x))
    return region.clip(x + np.where(region.clip(x + step) == x + step, step, -step))


def generic_point_near(x: Array, region: Region, share: float = 1.0) -> Array:
    """Return a point very near x, at which no parameter is 0 or equal to another by accident."""
    return beside(x, share * _GENERIC_STEP * first_lengths(x), region)
