"""The plot of a regression's fit and residuals."""

from typing import Any

from cml.arrays import Array
from cml.data.blocks import spread_rows
from cml.report.figures import ACCENT, FAINT, INK, label, new_figure


def fit_figure(
    across: Array, observed: Array, fitted: Array, name: str, response: str, curve: Any, alpha: float = 0.05
) -> Any:
    """``curve`` is a data frame of x, fit, lower and upper; without one the fit is the diagonal."""
    figure, axes = new_figure(2, 1, (5.5, 2.4), sharex=True, height_ratios=(2, 1))
    (top, bottom), rows = axes[:, 0], spread_rows(len(observed), 5000)
    dots = {"s": 14 if len(rows) < 300 else 4, "color": INK, "alpha": 1.0 if len(rows) < 300 else 0.3, "linewidths": 0}
    top.scatter(across[rows], observed[rows], label="observed", **dots)
    if curve is None:
        top.axline((across[0], across[0]), slope=1, color=ACCENT, label="fitted")
    else:
        top.plot(curve.x, curve.fit, color=ACCENT, label="fitted")
        band = f"{100 * (1 - alpha):g}% confidence band"
        top.fill_between(curve.x, curve.lower, curve.upper, color=ACCENT, alpha=0.15, linewidth=0, label=band)
    top.set_ylabel(label(response))
    top.legend(frameon=False)
    bottom.axhline(0, color=FAINT, linewidth=0.8)
    bottom.scatter(across[rows], (observed - fitted)[rows], **dots)
    bottom.set(xlabel=label(name), ylabel="residual")
    return figure
