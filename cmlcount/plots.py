"""Plots of a model's fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from cml.arrays import Array
from cml.data.blocks import spread_rows
from cml.report.figures import ACCENT, FAINT, FILL, INK, label, new_figure
from cmlcount.distributions.durations import DurationFamily
from cmlcount.distributions.family import CountFamily, Indices

_MOST_BARS = 50
_MOST_ROWS = 20_000  # enough to average a curve to within a line's width


def rootogram(
    family: CountFamily, indices: Indices, outcomes: Sequence[Array], weights: Array, names: Sequence[str]
) -> Any:
    """Bars of observed frequency hang from the fitted curve: a good fit ends them all at 0."""
    figure, axes = new_figure(1, len(outcomes))
    indices, shares = _thinned(indices, weights)
    for outcome, (y, name, panel) in enumerate(zip(outcomes, names, axes.flat, strict=True)):
        lowest, highest = int(np.quantile(y, 0.002)), int(np.ceil(np.quantile(y, 0.995)))
        lowest = int(y.min()) if lowest < 10 else lowest
        width = -(-(highest + 1 - lowest) // _MOST_BARS)
        edges = np.arange(lowest, highest + width + 1, width)
        observed = np.histogram(y, edges - 0.5, weights=weights)[0]
        # A wide bar's chance is estimated from a few of its counts.
        offsets = np.unique(np.arange(0.5, 5) * width // 5)
        chances = [
            np.mean([shares @ family.marginal(outcome, edge + at, indices) for at in offsets]) for edge in edges[:-1]
        ]
        expected, centres = np.sqrt(np.array(chances) * width * weights.sum()), edges[:-1] + (width - 1) / 2
        panel.use_sticky_edges = False
        panel.bar(centres, np.sqrt(observed), 0.85 * width, expected - np.sqrt(observed), color=FILL, label="observed")
        panel.plot(centres, expected, "o-", color=ACCENT, markersize=3, linewidth=1.2, label="fitted")
        panel.axhline(0, color=FAINT, linewidth=0.8)
        panel.set(xlabel=label(name), ylabel="square root of frequency")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[0, -1].legend(frameon=False)
    figure.suptitle(family.title, fontsize="medium")
    return figure


def survival(family: DurationFamily, indices: Indices, responses: Sequence[Array], weights: Array, name: str) -> Any:
    figure, axes = new_figure()
    panel = axes[0, 0]
    times, curve = kaplan_meier(responses[0], responses[1], weights)
    panel.step(np.append(0, times), np.append(1, curve), where="post", color=INK, linewidth=1.2, label="Kaplan-Meier")
    indices, shares = _thinned(indices, weights)
    grid = times[-1] * np.linspace(0, 1, 80) ** 2
    fitted = [shares @ np.exp(family.log_survival(np.full(len(shares), time), indices)) for time in grid]
    panel.plot(grid, fitted, "--", color=ACCENT, label="fitted, averaged over rows")
    panel.set(xlabel=label(name), ylabel="share surviving", ylim=(0, 1.02))
    panel.legend(frameon=False)
    figure.suptitle(family.title, fontsize="medium")
    return figure


def kaplan_meier(durations: Array, observed: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct times, and the share surviving each. scipy's version takes no weights."""
    times, places = np.unique(durations[weights > 0], return_inverse=True)
    ending, events = (np.bincount(places, part[weights > 0]) for part in (weights, weights * observed))
    return times, np.cumprod(1 - events / np.cumsum(ending[::-1])[::-1])


def _thinned(indices: Indices, weights: Array) -> tuple[list[Array], Array]:
    rows = spread_rows(len(weights), _MOST_ROWS)
    return [index[rows] for index in indices], weights[rows] / weights[rows].sum()
