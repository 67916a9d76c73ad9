"""Kernel densities and histograms of draws."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from cml.arrays import TINY, Array
from cml.errors import InputError
from cml.inference.grid import grid_spacing, per_parameter
from cml.inference.resampling.partial import columns
from cml.inference.resampling.shape import is_constant, point_masses, without_outliers
from cml.settings import Settings

_MOST_ADDED_POINTS = 2000  # to a plotted curve: more than a panel has pixels
_MOST_BARS = 100  # in a plotted histogram, unless num_cat asks for more
_INFLATED = 2.0  # times the standard deviation of the other draws, when outliers would leave only a few bars
_SLIVER = 1e-6  # of a bar's width: an edge this near to a point mass is the same number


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


@dataclass(frozen=True)
class KernelDensity:
    """The kernel density estimate of one parameter's draws (Silverman 1986)."""

    values: Array
    kernel: str
    smoothing: float  # 0 for Silverman's rule
    limits: Array  # of the truncated normal kernel

    @property
    def bandwidth(self) -> float:
        return self.smoothing or _silverman(self.values) / math.sqrt(_KERNELS[self.kernel][1])

    def heights(self, points: Array) -> Array:
        values, width, kernel = self.values, self.bandwidth, _KERNELS[self.kernel][0]
        if not width:
            return np.full(len(points), np.nan)
        shares, inside = np.full(len(values), 1 / (len(values) * width)), True
        if self.kernel == "tnormal":
            low, high = self.limits
            shares /= np.maximum(special.ndtr((high - values) / width) - special.ndtr((low - values) / width), TINY)
            inside = (points >= low) & (points <= high)
        return np.array([kernel((point - values) / width) @ shares for point in points]) * inside

    def curve(self, points: Array, keep_ends: bool) -> tuple[Array, Array]:
        """The points and heights to plot, of the draws outside any point mass. Its area is their share.

        Far outliers do not stretch the range unless ``keep_ends``. Both are empty if those draws do not vary.
        """
        masses = point_masses(self.values)
        rest = replace(self, values=self.values[~np.any([np.zeros(len(self.values)), *masses.values()], axis=0)])
        if len(rest.values) < 2 or not rest.bandwidth:
            return np.zeros(0), np.zeros(0)
        if not keep_ends:
            shown = np.append(without_outliers(rest.values), list(masses))
            points = np.linspace(shown.min(), shown.max(), len(points))
        if points[1] - points[0] > rest.bandwidth:  # the grid would step over peaks
            half = rest.bandwidth / 2
            near = np.unique(np.unique(np.round(rest.values / half))[:, None] + np.arange(-6, 7)) * half
            near = near[(near > points[0]) & (near < points[-1])]
            points = np.union1d(points, near[:: len(near) // _MOST_ADDED_POINTS + 1])
        heights = rest.heights(points)
        if self.kernel != "tnormal":
            # A point mass marks a boundary, so what the kernels put beyond it is reflected back.
            heights = heights + sum(rest.heights(2 * end - points) for end in masses)
            for end in masses:
                heights[(points - end) * (rest.values[0] - end) < 0] = 0.0
        return points, heights * len(rest.values) / len(self.values)


@dataclass(frozen=True)
class Densities:
    """Unpacks as CMLDensity's outputs, with a column per parameter. One that never varies has NaN heights."""

    points: Array
    heights: Array
    smoothing: Array
    estimators: list[KernelDensity]
    has_given_ends: bool

    def __iter__(self) -> Iterator[Array]:
        return iter((self.points, self.heights, self.smoothing))


@dataclass(frozen=True)
class Histograms:
    """Unpacks as CMLHist's outputs: counts, and each category's upper cut. The outer categories take the tails."""

    counts: Array
    cuts: Array
    edges: list[Array]  # of each parameter's bars in the plot

    def __iter__(self) -> Iterator[Array]:
        return iter((self.counts, self.cuts))


def densities(draws: Array, places: Sequence[int], settings: Settings) -> Densities:
    count, chosen = draws.shape[1], draws[:, list(places)]
    ranges = np.column_stack([np.fmin.reduce(draws), np.fmax.reduce(draws)])
    _require_draws(chosen)
    ends, limits = (
        per_parameter(np.nan_to_num(ranges) if value is None else value, label, places, count, 2)
        for label, value in (("end_points", settings.end_points), ("truncate", settings.truncate))
    )
    widths = per_parameter(0.0 if settings.smoothing is None else settings.smoothing, "smoothing", places, count)
    names = list(_KERNELS)
    kernels = per_parameter([names.index(name) for name in settings.kernel], "kernel", places, count).astype(int)
    if (widths < 0).any() or (ends[:, 0] > ends[:, 1]).any() or (limits[:, 0] > limits[:, 1]).any():
        raise InputError("smoothing must not be negative, and end_points and truncate must go from lower to upper")
    if settings.truncate is not None and "tnormal" not in settings.kernel:
        raise InputError('truncate belongs to kernel="tnormal"')
    points = np.linspace(ends[:, 0], ends[:, 1], settings.num_points)
    estimators = [
        KernelDensity(values, names[kernel], width, pair)
        for values, kernel, width, pair in zip(columns(chosen), kernels, widths, limits, strict=True)
    ]
    heights = np.column_stack([one.heights(own) for one, own in zip(estimators, points.T, strict=True)])
    bandwidths = np.array([one.bandwidth for one in estimators])
    return Densities(points, heights, bandwidths, estimators, settings.end_points is not None)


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
    chosen = columns(draws[:, list(places)])
    counts = [
        np.bincount(np.searchsorted(own[:-1], values), minlength=len(cuts))
        for own, values in zip(cuts.T, chosen, strict=True)
    ]
    is_given = bool(settings.changed().keys() & {"center", "increment", "width"})
    edges = [
        _end_at_point_masses(np.append(own[0] - step, own) if is_given else _covering_edges(values, own, step), values)
        for values, own, step in zip(chosen, cuts.T, increments, strict=True)
    ]
    return Histograms(np.column_stack(counts), cuts, edges)


def _covering_edges(values: Array, cuts: Array, step: float) -> Array:
    """The cuts, continued at the same spacing over all draws but far outliers."""
    shown = without_outliers(values)
    if is_constant(shown):
        return shown[0] + max(step, abs(shown[0]) / len(cuts)) * (np.arange(10) - 4.5)
    if values.std() > _INFLATED * shown.std():
        step *= shown.std() / values.std()
    step *= math.ceil(np.ptp(shown) / step / max(_MOST_BARS, 2 * len(cuts)))
    first, last = np.ceil((np.array([shown.min(), shown.max()]) - cuts[0]) / step + [-_SLIVER, _SLIVER])
    return cuts[0] + step * np.arange(first - 1, last + 1)


def _end_at_point_masses(edges: Array, values: Array) -> Array:
    """Keep the bars from reaching past a bound on which draws are piled."""
    masses, sliver = {} if is_constant(values) else point_masses(values), _SLIVER * (edges[1] - edges[0])
    low, high = values.min(), values.max()
    if low in masses and edges[0] - sliver <= low < edges[-1] - sliver:
        edges = np.append(low - sliver, edges[edges > low + sliver])
    if high in masses and edges[0] + sliver < high <= edges[-1] + sliver:
        edges = np.append(edges[edges < high - sliver], high + sliver)
    return edges


def _require_draws(draws: Array) -> None:
    if (np.isfinite(draws).sum(axis=0) < 2).any():
        raise InputError("there are too few draws of some of these parameters; select the others")
