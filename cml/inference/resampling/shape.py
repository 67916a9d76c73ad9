"""The features of one parameter's draws that a plot must treat apart: point masses and far outliers."""

import numpy as np

from cml.arrays import Array

_TIED = 1e-7  # of the draws' spread: the solver leaves an estimate this near to an active constraint
_LEAST_TIES, _LEAST_SHARE = 3, 0.02  # fewer ties arise by chance when a posterior sample is resampled
_TAIL = 0.025
_ROUNDING = 1e-12  # of the draws' size: an equality constraint holds a parameter no closer than this


def is_constant(values: Array) -> bool:
    return bool(np.ptp(values) <= _ROUNDING * np.abs(values).max())


def point_masses(values: Array) -> dict[float, Array]:
    """The smallest and the largest draw, if many draws share it as they do on a bound, each with a mask of those."""
    if is_constant(values):
        return {float(values[0]): np.ones(len(values), dtype=bool)}
    tolerance, least = _TIED * np.ptp(_central_range(values)), max(_LEAST_TIES, _LEAST_SHARE * len(values))
    ties = {float(end): np.abs(values - end) <= tolerance for end in (values.min(), values.max())}
    return {end: tied for end, tied in ties.items() if tied.sum() >= least}


def without_outliers(values: Array) -> Array:
    """The draws that are no farther from the central 95% than that range is long: 5.9 standard deviations if normal."""
    low, high = _central_range(values)
    return values[(values >= 2 * low - high) & (values <= 2 * high - low)] if high > low else values


def _central_range(values: Array) -> tuple[float, float]:
    """Rounded inward, so that a single outlier among a few draws does not widen it."""
    return float(np.quantile(values, _TAIL, method="higher")), float(np.quantile(values, 1 - _TAIL, method="lower"))
