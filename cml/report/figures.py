"""What all plots share. Importing this module loads matplotlib."""

import math
import re
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.ticker import FuncFormatter, MaxNLocator, ScalarFormatter

INK, ACCENT, FILL, FAINT = "#1f3a5f", "#c0392b", "#b8c7d9", "#808080"
LETTERS_PER_INCH = 11  # of the default font, with a little to spare

_MOST_PAIRED = 10  # parameters; 30 would need 465 panels, on a figure nearly five feet wide
_PLAIN_SIZES = (1e-3, 1e5)  # beyond these, a tick is shorter with an exponent
_NARROW = 1e-2  # of the values' size: an axis this short needs so many digits that few ticks fit
_ROUNDING = 1e-9  # of an axis's length: a tick this near to 0 is 0


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (5.0, 3.6), **options: Any
) -> tuple[Any, Any]:
    """A figure and a 2-D array of its axes. Without a screen, pyplot picks a backend that only saves."""
    size = (panel[0] * columns, panel[1] * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def panel_grid(count: int) -> tuple[Any, list[Any]]:
    """A figure with a panel for each of ``count`` parameters, in rows."""
    columns = min(count, 2 if count == 4 else 3 if count < 10 else 4 if count < 17 else 5)
    figure, axes = new_figure(math.ceil(count / columns), columns, (3.0, 2.5) if count > 1 else (4.2, 3.2))
    for panel in axes.flat[count:]:
        panel.remove()
    return figure, list(axes.flat[:count])


def pair_panels(count: int) -> tuple[Any, list[Any], dict[tuple[int, int], Any]]:
    """A figure, a panel for each parameter on its diagonal, and one for each pair (row, column) below that.

    Where the pairs would be too many to read, they are left out and the other panels fill a grid.
    """
    if count == 1 or count > _MOST_PAIRED:
        return *panel_grid(count), {}
    side = 3.3 if count <= 3 else 2.6 if count == 4 else 2.2
    figure, axes = new_figure(count, count, (side, side * 0.9))
    for panel in axes[np.triu_indices(count, 1)]:
        panel.remove()
    pairs = {(row, column): axes[row, column] for row in range(count) for column in range(row)}
    return figure, list(axes.diagonal()), pairs


def name_pair(panel: Any, across: str, up: str) -> None:
    """Name the axes of a pair's panel, if it is in the last row or the first column."""
    place = panel.get_subplotspec()
    panel.set_xlabel(panel_label(panel, across) if place.is_last_row() else "")
    panel.set_ylabel(panel_label(panel, up) if place.is_first_col() else "")


def label(text: object, width: int | None = None) -> str:
    """A user's text, kept from being read as mathematics, and broken into lines of at most ``width`` letters."""
    lines = [str(text)]
    while width and len(lines[-1]) > width:
        rest = lines.pop()
        breaks = [found.end() for found in re.finditer(r"[ _.,:)\]]", rest[:width]) if found.end() > width // 2]
        end = breaks[-1] if breaks else width
        lines += [rest[:end], rest[end:]]
    return "\n".join(lines).replace("$", r"\$")


def panel_label(panel: Any, text: object) -> str:
    """A user's text in lines that fit a panel, which takes about three quarters of its cell in the grid."""
    inches = panel.figure.get_figwidth() / panel.get_subplotspec().get_gridspec().ncols
    return label(text, int(0.75 * inches * LETTERS_PER_INCH))


def small_ticks(panel: Any, intervals: int = 4) -> None:
    """Give a finished small panel a few ticks that are written in full.

    Matplotlib's common factor or offset stands in a corner, where it runs into the axis's name.
    """
    for axis in (panel.xaxis, panel.yaxis):
        low, high = axis.get_view_interval()
        size = max(abs(low), abs(high))
        is_narrow = high - low < _NARROW * size
        most = 2 if is_narrow else intervals
        if is_narrow and axis is panel.xaxis and panel.name != "3d":
            axis.set_tick_params(labelrotation=30)
        if _PLAIN_SIZES[0] <= size < _PLAIN_SIZES[1]:
            formatter: Any = ScalarFormatter(useOffset=False)
            formatter.set_scientific(False)
        else:
            formatter = _with_exponent(high - low)
        axis.set_major_locator(MaxNLocator(most, steps=[1, 2, 4, 5, 10]))
        axis.set_major_formatter(formatter)
    panel.tick_params(labelsize="small")


def _with_exponent(length: float) -> FuncFormatter:
    def text(value: float, _: int) -> str:
        if abs(value) < _ROUNDING * length:
            return "0"
        written = np.format_float_scientific(float(f"{value:.13g}"), trim="-", exp_digits=1)
        return written.replace("+", "").replace("-", "\N{MINUS SIGN}")

    return FuncFormatter(text)
