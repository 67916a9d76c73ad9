"""Kernel densities and histograms of draws."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import TINY, Array
from cml.errors import InputError
from cml.inference.grid import grid_spacing, per_parameter
from cml.inference.resampling.partial import columns
from cml.settings import Settings


def _normal(z: Array) -> Array:
    return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)


# Each kernel, with its variance.
_KERNELS: dict[str, tuple[Callable[[Array], Array], float]] = {
    "normal": (_normal, 1.0),
    "epan": (lambda z: 0.75 * np.maximum(1 - z * z, 0), 1 / 5),
    "biwgt": (lambda z: 15 / 16 * np.maximum(1 - z * z, 0) ** 2, 1 / 7),
    "triang": (lambda z: np.maximum(1 - np.abs(z), 0), 1 / 6),
    "rectang": (lambda z: 0.5 * (np.abs(z) <= 1), 1 / 3),
    "tnormal": (_normal, 1.0),
}


class Densities(NamedTuple):
    """A column per parameter. One that never varies has NaN heights and smoothing 0."""

    points: Array
    heights: Array
    smoothing: Array


class Histograms(NamedTuple):
    """A column per parameter: counts, and each category's upper cut. The outer categories take the tails."""

    counts: Array
    cuts: Array


def densities(draws: Array, places: Sequence[int], settings: Settings) -> Densities:
    count, chosen = draws.shape[1], draws[:, list(places)]
    ranges = np.column_stack([np.fmin.reduce(draws), np.fmax.reduce(draws)])
    _require_draws(chosen)
    ends, limits = (
        per_parameter(np.nan_to_num(ranges) if value is None else value, label, places, count, 2)
        for label, value in (("end_points", settings.end_points), ("truncate", settings.truncate))
    )
    widths = per_parameter(0.0 if settings.smoothing is None else settings.smoothing, "smoothing", places, count).copy()
    names = list(_KERNELS)
    kernels = per_parameter([names.index(name) for name in settings.kernel], "kernel", places, count).astype(int)
    if (widths < 0).any() or (ends[:, 0] > ends[:, 1]).any() or (limits[:, 0] > limits[:, 1]).any():
        raise InputError("smoothing must not be negative, and end_points and truncate must go from lower to upper")
    if settings.truncate is not None and "tnormal" not in settings.kernel:
        raise InputError('truncate belongs to kernel="tnormal"')
    points = np.linspace(ends[:, 0], ends[:, 1], settings.num_points)
    heights = np.full_like(points, np.nan)
    for column, values in enumerate(columns(chosen)):
        kernel, variance = _KERNELS[names[kernels[column]]]
        widths[column] = width = widths[column] or _silverman(values) / math.sqrt(variance)
        if not width:
            continue
        shares, inside = np.full(len(values), 1 / (len(values) * width)), True
        if names[kernels[column]] == "tnormal":
            low, high = limits[column]
            shares /= np.maximum(special.ndtr((high - values) / width) - special.ndtr((low - values) / width), TINY)
            inside = (points[:, column] >= low) & (points[:, column] <= high)
        heights[:, column] = (
            np.array([kernel((point - values) / width) @ shares for point in points[:, column]]) * inside
        )
    return Densities(points, heights, widths)


def _silverman(values: Array) -> float:
    if not np.ptp(values):
        return 0.0
    spread, between = values.std(ddof=1), np.ptp(np.quantile(values, [0.25, 0.75])) / 1.349
    return float(0.9 * min(spread, between or spread) * len(values) ** -0.2)


def histograms(draws: Array, places: Sequence[int], estimates: Array, settings: Settings) -> Histograms:
    _require_draws(draws[:, list(places)])
    spreads = np.array([own.std(ddof=1) if len(own) and np.ptp(own) else 1.0 for own in columns(draws)])
    centres, increments = grid_spacing(settings, estimates, spreads, places)
    cuts = centres + increments * (np.arange(1, settings.num_cat + 1) - settings.num_cat / 2)[:, None]
    found = categories(draws[:, list(places)], cuts)
    return Histograms(np.array([np.bincount(column[column >= 0], minlength=len(cuts)) for column in found.T]).T, cuts)


def _require_draws(draws: Array) -> None:
    if (np.isfinite(draws).sum(axis=0) < 2).any():
        raise InputError("there are too few draws of some of these parameters; select the others")


def categories(draws: Array, cuts: Array) -> Array:
    """-1 where a draw is missing."""
    found = [np.searchsorted(edges[:-1], values) for edges, values in zip(cuts.T, draws.T, strict=True)]
    return np.where(np.isnan(draws), -1, np.column_stack(found))
