"""Plots of profiles and of draws."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.lines import Line2D

from cml.arrays import Array
from cml.inference.inversion.profile import Trace
from cml.inference.resampling.density import Densities, Histograms
from cml.inference.resampling.partial import columns
from cml.inference.resampling.shape import is_constant, point_masses
from cml.report.figures import (
    ACCENT,
    FAINT,
    FILL,
    INK,
    label,
    name_pair,
    pair_panels,
    panel_grid,
    panel_label,
    small_ticks,
)

_MOST_SURFACES = 3  # parameters; with more, surfaces are too small to read and are drawn from above
_SURFACE_LETTERS = 24  # a longer name does not fit the slanted axis of a surface
_LEAST_REACH = 6.0  # of the profile t axis before it is cut; no confidence level in use needs more
_NOTE_ROOM = 0.13  # of a panel's height, for each line of notes


def profile_figure(traces: Sequence[Trace], names: Sequence[str], estimates: Array) -> Any:
    """Profile t on the diagonal, and the two traces of each pair below it (Bates and Watts 1988, chapter 6)."""
    figure, diagonal, pairs = pair_panels(len(traces))
    for panel, trace in zip(diagonal, traces, strict=True):
        ends = [trace.studentised.min(initial=0), trace.studentised.max(initial=0)]
        panel.plot(ends, ends, ":", color=FAINT)
        panel.plot(trace.studentised, trace.tau, color=INK, marker="o" if len(trace.tau) == 1 else None)
        panel.set_title(panel_label(panel, names[trace.place]), fontsize="medium")
        panel.set(xlabel="studentised value", ylabel="profile t")
        # A pole at a bound would flatten the part that matters.
        reach = max(_LEAST_REACH, 2 * np.abs(ends).max())
        if (np.abs(trace.tau) > reach).any():
            shown = np.append(np.clip(trace.tau, -reach, reach), ends)
            panel.set_ylim(1.05 * np.nanmin(shown), 1.05 * np.nanmax(shown))
        small_ticks(panel)
    for (row, column), panel in pairs.items():
        across, up = traces[column], traces[row]
        pair = [across.place, up.place]
        panel.plot(*across.points[:, pair].T, color=INK)
        panel.plot(*up.points[:, pair].T, "--", color=ACCENT)
        panel.plot(*estimates[pair], "o", color="black", markersize=3)
        name_pair(panel, names[across.place], names[up.place])
        small_ticks(panel)
    _profile_legend(figure, bool(pairs))
    return figure


def _profile_legend(figure: Any, has_pairs: bool) -> None:
    solid, dotted = Line2D([], [], color=INK), Line2D([], [], color=FAINT, linestyle=":")
    if not has_pairs:
        texts = ["profile t", "quadratic log-likelihood"]
        figure.legend([solid, dotted], texts, loc="outside upper center", ncols=2, frameon=False)
        return
    keys = {
        "profile along the horizontal axis": solid,
        "profile along the vertical axis": Line2D([], [], color=ACCENT, linestyle="--"),
        "quadratic log-likelihood": dotted,
        "estimate": Line2D([], [], color="black", linestyle="", marker="o", markersize=3),
    }
    figure.legend(keys.values(), keys, loc="upper right", frameon=False).set_in_layout(False)


def density_figure(found: Densities, names: Sequence[str]) -> Any:
    """Each parameter's kernel density. Draws that share an end point, as on a bound, are a line beside it."""
    figure, panels = panel_grid(len(names))
    for panel, estimator, points, name in zip(panels, found.estimators, found.points.T, names, strict=True):
        values = estimator.values
        points, heights = estimator.curve(points, found.has_given_ends)
        panel.fill_between(points, heights, color=FILL)
        panel.plot(points, heights, color=INK)
        masses = [value for value in point_masses(values) if not found.has_given_ends or _within(value, points)]
        for value in masses:
            panel.axvline(value, color=ACCENT)
        panel.set(xlabel=panel_label(panel, name), ylim=(0, None))
        panel.set_ylabel("density" if panel.get_subplotspec().is_first_col() else "")
        small_ticks(panel)
        if not len(points):
            panel.set(xticks=masses, yticks=[])
        _note_draws(panel, values, np.append(points, masses))
    return figure


def _within(value: float, points: Array) -> bool:
    return not len(points) or bool(points[0] <= value <= points[-1])


def histogram_figure(found: Histograms, draws: Array, names: Sequence[str]) -> Any:
    """Histograms on the diagonal, and the joint frequencies of each pair below it.

    Unlike the outer categories of the table, each bar counts only the draws that lie under it.
    """
    figure, diagonal, pairs = pair_panels(len(names))
    bars = [_bar_numbers(values, edges) for values, edges in zip(draws.T, found.edges, strict=True)]
    for panel, values, edges, numbers, name in zip(diagonal, columns(draws), found.edges, bars, names, strict=True):
        counts = np.bincount(numbers[numbers >= 0], minlength=len(edges) - 1)
        panel.bar(edges[:-1], counts, np.diff(edges), align="edge", color=FILL, edgecolor=INK, linewidth=0.5)
        panel.set_title(panel_label(panel, name), fontsize="medium")
        panel.set(ylabel="draws", ylim=(0, 1.05 * max(counts.max(), 1)))
        small_ticks(panel)
        panel.yaxis.get_major_locator().set_params(integer=True)
        if is_constant(values):
            panel.set_xticks(values[:1])
        _note_draws(panel, values, edges)
    for (row, column), panel in pairs.items():
        across, up = found.edges[column], found.edges[row]
        joint, both = np.zeros((len(up) - 1, len(across) - 1)), (bars[row] >= 0) & (bars[column] >= 0)
        np.add.at(joint, (bars[row][both], bars[column][both]), 1)
        if len(names) > _MOST_SURFACES or max(map(len, names)) > _SURFACE_LETTERS:
            panel.pcolormesh(across, up, np.ma.masked_equal(joint, 0), cmap="Blues", vmin=-0.2 * joint.max())
            name_pair(panel, names[column], names[row])
            small_ticks(panel)
        else:
            _surface(panel, across, up, joint, (names[column], names[row]))
    return figure


def _bar_numbers(values: Array, edges: Array) -> Array:
    """The bar of each draw, or -1 if it has none. As in the table, a bar includes its upper edge."""
    inside = (values >= edges[0]) & (values <= edges[-1])
    return np.where(inside, np.searchsorted(edges[1:-1], values), -1)


def _surface(flat: Any, across: Array, up: Array, joint: Array, names: tuple[str, str]) -> None:
    """Replace a panel with the surface of the joint frequencies."""
    figure, place = flat.figure, flat.get_subplotspec()
    flat.remove()
    panel = figure.add_subplot(place, projection="3d")
    centres = np.meshgrid(*((edges[:-1] + edges[1:]) / 2 for edges in (across, up)))
    panel.plot_surface(*centres, joint, rstride=1, cstride=1, cmap="Blues", edgecolor=INK, linewidth=0.2)
    panel.set_zticks([])
    small_ticks(panel, 3)
    for axis, name in zip((panel.xaxis, panel.yaxis), names, strict=True):
        axis.set_label_text(label(name), fontsize="small")
        # Matplotlib makes no room on a slanted axis for long ticks.
        digits = max(map(len, axis.get_major_formatter().format_ticks(axis.get_majorticklocs())))
        axis.set_tick_params(pad=digits - 3)
        axis.labelpad = 2 * digits - 4
    panel.set_box_aspect(None, zoom=0.9 - 0.01 * max(panel.xaxis.labelpad, panel.yaxis.labelpad))


def _note_draws(panel: Any, values: Array, shown: Array) -> None:
    """Say above the plot which draws share an end point, and how many lie outside the range of ``shown``."""
    if is_constant(values):
        values = values[:1]
    notes = [f"{100 * tied.mean():.3g}% at {value:.6g}" for value, tied in point_masses(values).items()]
    if below := np.count_nonzero(values < shown.min()):
        notes.append(f"{below:,} below, down to {values.min():.4g}")
    if above := np.count_nonzero(values > shown.max()):
        notes.append(f"{above:,} above, up to {values.max():.4g}")
    if notes:
        panel.set_ylim(0, panel.get_ylim()[1] * (1 + _NOTE_ROOM * len(notes)))
        style = {"fontsize": "small", "color": ACCENT, "bbox": {"facecolor": "white", "linewidth": 0, "pad": 1}}
        panel.text(1, 1, "\n".join(notes), transform=panel.transAxes, ha="right", va="top", in_layout=False, **style)
