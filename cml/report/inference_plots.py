"""Plots of profiles and of draws."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from cml.arrays import Array
from cml.inference.inversion.profile import Trace
from cml.inference.resampling.density import Densities, Histograms, categories
from cml.report.figures import ACCENT, FAINT, FILL, INK, label, new_figure

_MOST_SURFACES = 3  # parameters; with more, surfaces are too small to read and are drawn from above


def _triangle(size: int) -> tuple[Any, Any]:
    """Panels on and below the diagonal."""
    side = 3.3 if size <= 2 else 2.6 if size <= 4 else 1.9
    figure, axes = new_figure(size, size, (side, side * 0.9))
    for (row, column), panel in np.ndenumerate(axes):
        if column > row:
            panel.remove()
        else:
            _few_ticks(panel, size)
    return figure, axes


def _few_ticks(panel: Any, size: int) -> None:
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(4 if size <= 4 else 3))
    panel.tick_params(labelsize="medium" if size <= 2 else "small")


def profile_figure(traces: Sequence[Trace], names: Sequence[str], estimates: Array) -> Any:
    """Profile t on the diagonal, and the two traces of each pair below it."""
    size = len(traces)
    figure, axes = _triangle(size)
    for row, trace in enumerate(traces):
        panel = axes[row, row]
        ends = [trace.studentised.min(initial=0), trace.studentised.max(initial=0)]
        panel.plot(ends, ends, ":", color=FAINT)
        panel.plot(trace.studentised, trace.tau, color=INK, marker="o" if len(trace.tau) == 1 else None)
        panel.set_title(label(names[trace.place]), fontsize="medium")
        panel.set(xlabel="studentised", ylabel="profile t")
        # A pole at a bound would flatten the part that matters.
        reach = max(6.0, 2 * np.abs(ends).max())
        panel.set_ylim(*np.clip(panel.get_ylim(), -reach, reach))
        for column, other in enumerate(traces[:row]):
            panel, pair = axes[row, column], [other.place, trace.place]
            panel.plot(*other.points[:, pair].T, color=INK)
            panel.plot(*trace.points[:, pair].T, "--", color=ACCENT)
            panel.plot(*estimates[pair], "o", color="black", markersize=3)
            _name_axes(panel, names[other.place], names[trace.place], row, column, size)
    if size > 1:
        keys = {
            "profile t; trace along the x axis": Line2D([], [], color=INK),
            "trace along the y axis": Line2D([], [], color=ACCENT, linestyle="--"),
            "a quadratic likelihood": Line2D([], [], color=FAINT, linestyle=":"),
        }
        legend = figure.legend(
            keys.values(), keys, loc="upper right", frameon=False, fontsize="large" if size > 4 else None
        )
        legend.set_in_layout(False)
    return figure


def _name_axes(panel: Any, across: str, up: str, row: int, column: int, size: int) -> None:
    panel.set(xlabel=label(across) if row == size - 1 else "", ylabel=label(up) if column == 0 else "")


def density_figure(found: Densities, names: Sequence[str]) -> Any:
    columns = min(len(names), 2 if len(names) == 4 else 3 if len(names) < 7 else 4)
    figure, axes = new_figure(math.ceil(len(names) / columns), columns, (3.0, 2.4))
    for panel in axes.flat[len(names) :]:
        panel.remove()
    for panel, points, heights, name in zip(axes.flat, found.points.T, found.heights.T, names, strict=False):
        if np.isnan(heights).all():
            panel.axvline(points[0], color=INK)
        else:
            panel.fill_between(points, heights, color=FILL)
            panel.plot(points, heights, color=INK)
        panel.set(xlabel=label(name), ylim=(0, None))
        _few_ticks(panel, 4)
    for panel in axes[:, 0]:
        panel.set_ylabel("density")
    return figure


def histogram_figure(found: Histograms, draws: Array, names: Sequence[str]) -> Any:
    """Histograms on the diagonal, and the joint frequencies of each pair below it."""
    size, bins = len(names), len(found.cuts)
    figure, axes = _triangle(size)
    widths = found.cuts[1] - found.cuts[0]
    centres, cells = found.cuts - widths / 2, categories(draws, found.cuts)
    for row in range(size):
        axes[row, row].bar(centres[:, row], found.counts[:, row], widths[row], color=FILL, edgecolor=INK, linewidth=0.5)
        axes[row, row].set_title(label(names[row]), fontsize="medium")
        axes[row, row].set_ylabel("draws")
        for column in range(row):
            both = cells[(cells[:, [row, column]] >= 0).all(axis=1)]
            joint = np.bincount(both[:, row] * bins + both[:, column], minlength=bins**2).reshape(bins, bins)
            grid, panel = np.meshgrid(centres[:, column], centres[:, row]), axes[row, column]
            if size > _MOST_SURFACES:
                panel.pcolormesh(*grid, joint, cmap="Blues")
                _name_axes(panel, names[column], names[row], row, column, size)
                continue
            place = panel.get_subplotspec()
            panel.remove()
            panel = figure.add_subplot(place, projection="3d")
            panel.plot_surface(*grid, joint, cmap="Blues", edgecolor=INK, linewidth=0.2)
            panel.set(xlabel=label(names[column]), ylabel=label(names[row]), zticks=[])
            panel.set_box_aspect(None, zoom=0.88)
            _few_ticks(panel, 5)
    return figure
