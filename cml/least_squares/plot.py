"""The plot of a regression's fit and residuals."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.report.figures import ACCENT, FAINT, INK, label, new_figure

_MANY_ROWS = 300  # from here on, dots overlap and are drawn small and faint
_MOST_VECTOR_DOTS = 5000  # more are stored as an image, which keeps a PDF small


def fit_figure(
    across: Array, observed: Array, fitted: Array, name: str, response: str, curve: Any, alpha: float = 0.05
) -> Any:
    """``curve`` is a data frame of x, fit, lower and upper; without one the fit is the diagonal."""
    figure, axes = new_figure(2, 1, (5.5, 2.4), sharex=True, height_ratios=(2, 1))
    (top, bottom), is_crowded = axes[:, 0], len(observed) >= _MANY_ROWS
    dots = {"s": 6 if is_crowded else 14, "color": INK, "alpha": 0.4 if is_crowded else 1.0, "linewidths": 0}
    # Every row is drawn, since a sample of them would miss the outliers.
    dots["rasterized"] = len(observed) > _MOST_VECTOR_DOTS
    top.scatter(across, observed, label="observed", **dots)
    if curve is None:
        ends = [np.nanmin(across), np.nanmax(across)]
        top.plot(ends, ends, color=ACCENT, label="fitted")
    else:
        top.plot(curve.x, curve.fit, color=ACCENT, label="fitted")
        band = f"{100 * (1 - alpha):g}% confidence band"
        top.fill_between(curve.x, curve.lower, curve.upper, color=ACCENT, alpha=0.15, linewidth=0, label=band)
    top.set_ylabel(label(response, 30))
    top.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1.0), ncols=3, fontsize="small")
    bottom.axhline(0, color=FAINT, linewidth=0.8)
    bottom.scatter(across, observed - fitted, **dots)
    bottom.set(xlabel=label(name, 45), ylabel="residual")
    return figure
