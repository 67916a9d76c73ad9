"""Plots that compare a fitted count or duration distribution with the data."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from cml.arrays import Array
from cml.report.figures import ACCENT, FAINT, FILL, INK, label, new_figure
from cmlcount.distributions.durations import DurationFamily
from cmlcount.distributions.family import CountFamily, Indices

_MOST_BARS = 50
_MOST_ROWS = 20_000  # enough to average a curve to within a line's width
_POOLED_SHARE = 0.005  # of each tail, whose counts are too sparse for bars of their own
_FAR = 3.0  # lengths of the central 80% of the counts, beyond which bars would squeeze those of the centre
_NEAR_ZERO = 10  # bars that would begin this near to 0 begin there, since missing zeros are a common misfit
_LONG_TAIL = 10.0  # times the upper decile of the durations, at which a linear axis squeezes the curve
_FEW_EVENTS = 0.75  # curves that stay above this would be lost on an axis from 0
_NAME_LETTERS = 45


def rootogram(
    family: CountFamily, indices: Indices, outcomes: Sequence[Array], weights: Array, names: Sequence[str]
) -> Any:
    """A hanging rootogram (Kleiber and Zeileis 2016) for each outcome.

    Bars of observed frequency hang from the fitted curve, so a good fit ends them all at 0. Each tail is pooled into
    one bar, so that the bars hold every observation and the curve all the probability.
    """
    figure, axes = new_figure(1, len(outcomes), (5.5, 3.8))
    indices, shares = _sampled_rows(indices, weights)
    smallest, counted = int(family.truncated), weights > 0
    for outcome, (y, name, panel) in enumerate(zip(outcomes, names, axes.flat, strict=True)):
        counts = np.floor(y[counted] + 0.5)  # a Poisson pseudo-likelihood allows fractions
        edges = _bar_edges(counts, weights[counted], smallest)
        observed = np.bincount(np.searchsorted(edges, counts, side="right"), weights[counted], len(edges) + 1)
        tails = [shares @ family.upper_tail(outcome, edge, indices) if edge > smallest else 1.0 for edge in edges]
        expected = np.maximum(-np.diff([1.0, *tails, 0.0]), 0.0) * weights.sum()
        _hang_bars(panel, edges, np.sqrt(observed), np.sqrt(expected), counts, edges[0] > smallest)
        panel.set(xlabel=label(name, _NAME_LETTERS), ylabel="square root of frequency")
    figure.suptitle(family.title, fontsize="medium")
    return figure


def _bar_edges(counts: Array, weights: Array, smallest: int) -> Array:
    """The first count of each bar of equal width, and then that of the upper tail."""
    levels = [_POOLED_SHARE, 0.1, 0.9, 1 - _POOLED_SHARE]
    lowest, low, high, highest = _weighted_quantiles(counts, weights, levels)
    reach = max(_FAR * (high - low), (_MOST_BARS - (high - low)) / 2)
    central = counts[(counts >= max(lowest, low - reach)) & (counts <= min(highest, high + reach))]
    first, last = int(central.min()), int(central.max())
    first = smallest if first < max(_NEAR_ZERO, (last - first) / _MOST_BARS) else first
    width = math.ceil((last + 1 - first) / _MOST_BARS)
    return np.arange(first, last + width + 1, width, dtype=float)


def _hang_bars(panel: Any, edges: Array, observed: Array, expected: Array, counts: Array, has_lower: bool) -> None:
    """Draw one rootogram. ``observed`` and ``expected`` are roots of frequencies, with a tail at each end."""
    width = edges[1] - edges[0]
    centres = edges[:-1] + (width - 1) / 2
    gap = width * max(1.0, len(centres) / 12)
    panel.use_sticky_edges = False
    bottoms = expected - observed
    panel.bar(centres, observed[1:-1], 0.85 * width, bottoms[1:-1], color=FILL, label="observed")
    panel.plot(centres, expected[1:-1], "o-", color=ACCENT, markersize=3, linewidth=1.2, label="fitted")
    tails = [(0, centres[0] - gap, f"≤{edges[0] - 1:.0f}", f"smallest {counts.min():.0f}")] * int(has_lower)
    tails += [(-1, centres[-1] + gap, f"≥{edges[-1]:.0f}", f"largest {counts.max():.0f}")]
    for end, place, text, extreme in tails:
        key = f"{text} ({extreme})" if observed[end] else None
        panel.bar(place, observed[end], 0.85 * width, bottoms[end], color=INK, alpha=0.7, label=key)
        panel.plot(place, expected[end], "o", color=ACCENT, markersize=3)
    panel.axhline(0, color=FAINT, linewidth=0.8)
    # A panel holds about 50 digits, and a tail's tick needs the room of its own text.
    digits, length = len(tails[-1][2]), np.ptp(centres) + 2 * gap
    ticks = MaxNLocator(min(10, 30 // digits), integer=True, steps=[1, 2, 5, 10]).tick_values(edges[0], edges[-1])
    named = {tick: f"{tick:.0f}" for tick in ticks if edges[0] <= tick < edges[-1]}
    for _, place, text, _ in tails:
        named = {at: own for at, own in named.items() if abs(at - place) > length * (digits + 1) / 50} | {place: text}
    panel.set_xticks(list(named), list(named.values()))
    panel.legend(frameon=False, fontsize="small")


def survival(family: DurationFamily, indices: Indices, responses: Sequence[Array], weights: Array, name: str) -> Any:
    """The fitted survival function, averaged over the rows, against the Kaplan-Meier estimate."""
    figure, axes = new_figure()
    panel = axes[0, 0]
    times, curve = kaplan_meier(responses[0], responses[1], weights)
    panel.step(np.append(0, times), np.append(1, curve), where="post", color=INK, linewidth=1.2, label="Kaplan-Meier")
    median, decile = _weighted_quantiles(responses[0], weights, [0.5, 0.9])
    grid = np.union1d(times[-1] * np.linspace(0, 1, 50) ** 2, np.quantile(times, np.linspace(0, 1, 30)))
    text = label(name, _NAME_LETTERS)
    if times[-1] > _LONG_TAIL * decile > 0:
        linear_to = 10 ** np.floor(np.log10(median or decile))
        grid = np.union1d(grid, np.geomspace(linear_to, times[-1], 40))
        panel.set_xscale("symlog", linthresh=linear_to)
        panel.set_xlim(0, 1.3 * times[-1])
        text += f"\n(log scale above {linear_to:g})"
    indices, shares = _sampled_rows(indices, weights)
    fitted = [shares @ np.exp(family.log_survival(np.full(len(shares), time), indices)) for time in grid]
    panel.plot(grid, fitted, "--", color=ACCENT, label="fitted, averaged over rows")
    fall = 1 - min(curve[-1], fitted[-1])
    limits = (1 - 1.1 * fall, 1 + 0.02 * fall) if 0 < fall < 1 - _FEW_EVENTS else (0, 1.02)
    panel.set(xlabel=text, ylabel="share surviving", ylim=limits)
    panel.legend(frameon=False)
    figure.suptitle(family.title, fontsize="medium")
    return figure


def kaplan_meier(durations: Array, observed: Array, weights: Array) -> tuple[Array, Array]:
    """The product-limit estimate (Kaplan and Meier 1958): the distinct times, and the share surviving each.

    SciPy's version takes no weights.
    """
    times, places = np.unique(durations[weights > 0], return_inverse=True)
    ending, events = (np.bincount(places, part[weights > 0]) for part in (weights, weights * observed))
    return times, np.cumprod(1 - events / np.cumsum(ending[::-1])[::-1])


def _weighted_quantiles(values: Array, weights: Array, levels: Sequence[float]) -> Array:
    order = np.argsort(values)
    totals = np.cumsum(weights[order])
    return values[order[np.searchsorted(totals, np.multiply(levels, totals[-1]))]]


def _sampled_rows(indices: Indices, weights: Array) -> tuple[list[Array], Array]:
    """The indices of the rows over which a fitted curve is averaged, and their shares of the weight."""
    rows = np.flatnonzero(weights > 0)
    if len(rows) <= _MOST_ROWS:
        return [index[rows] for index in indices], weights[rows] / weights.sum()
    # In proportion to weight, so that a few heavy rows are not missed. Sorting makes it a stratified sample.
    order = np.argsort(indices[0])
    levels = (np.arange(_MOST_ROWS) + 0.5) / _MOST_ROWS
    rows = order[np.searchsorted(np.cumsum(weights[order]), levels * weights.sum())]
    return [index[rows] for index in indices], np.full(_MOST_ROWS, 1 / _MOST_ROWS)
