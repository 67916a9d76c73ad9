"""What all plots share. Importing this module loads matplotlib."""

from typing import Any

from matplotlib import pyplot

INK, ACCENT, FILL, FAINT = "#1f3a5f", "#c0392b", "#b8c7d9", "#808080"


def new_figure(
    rows: int = 1, columns: int = 1, panel: tuple[float, float] = (5.0, 3.6), **options: Any
) -> tuple[Any, Any]:
    """A figure and a 2-D array of its axes. Without a screen, pyplot picks a backend that only saves."""
    size = (panel[0] * columns, panel[1] * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained", **options)
    for one in axes.flat:
        one.spines[["top", "right"]].set_visible(False)
    return figure, axes


def label(text: object) -> str:
    """A user's text, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")
