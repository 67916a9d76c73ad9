"""The plot of the iterations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from cml.arrays import Array
from cml.optimize.solution import Iteration
from cml.report.figures import ACCENT, INK, LETTERS_PER_INCH, label, new_figure

_ROUNDING = 1e-15  # of the log-likelihood: a smaller distance cannot be told from 0
_MOST_NAMED = 10  # parameters; there are no more colours than that
_LEGEND_LETTERS = 36
_MIXED_SIZES = 100.0  # a parameter this many times smaller than another would look flat on a linear axis
_MOST_DECADES = 12  # on the parameters' axis, since an estimate of 0 is often a rounding error


def convergence_figure(history: Sequence[Iteration], loglik: float, names: Sequence[str], path: Array | None) -> Any:
    """The distance from the last log-likelihood, the step lengths, and the parameters if they were stored."""
    figure, axes = new_figure(1, 2 if path is None else 3, (4.0, 3.2))
    gap, steps = axes[0, :2]
    numbers = np.arange(1, len(history) + 1)
    distances = np.abs([loglik - step.loglik for step in history])
    floor = _ROUNDING * max(abs(loglik), min(distances.max(), 1.0)) or _ROUNDING
    gap.semilogy(numbers, np.maximum(distances, floor), "o-", color=INK, markersize=3)
    gap.set_ylabel("distance from the\nfinal log-likelihood")
    steps.vlines(numbers, 0, [step.step_length for step in history], color=ACCENT)
    steps.set_ylabel("step length")
    steps.set_ylim(bottom=0)
    if path is not None:
        _draw_parameters(axes[0, 2], names, path)
    for panel in axes.flat:
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    return figure


def _draw_parameters(panel: Any, names: Sequence[str], path: Array) -> None:
    lines = panel.plot(np.arange(1, len(path) + 1), path, marker="o" if len(path) == 1 else None)
    panel.set_ylabel("parameters")
    sizes = np.abs(path).max(axis=0)
    smallest = sizes[sizes > sizes.max() / 10**_MOST_DECADES].min(initial=sizes.max())
    if sizes.max() > _MIXED_SIZES * smallest:
        panel.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)), linscale=2)
        panel.yaxis.get_major_locator().set_params(numticks=8)
        panel.autoscale_view()
        panel.set_ylabel("parameters (symmetric log scale)")
    if len(names) <= _MOST_NAMED:
        # The space keeps matplotlib from dropping a name that begins with an underscore.
        texts = [" " + label(name, _LEGEND_LETTERS).replace("\n", "\n ") for name in names]
        figure = panel.figure
        figure.legend(lines, texts, frameon=False, fontsize="small", loc="outside right center")
        # The legend gets room of its own, so that long names do not squeeze the panels.
        figure.set_figwidth(figure.get_figwidth() + min(max(map(len, names)), _LEGEND_LETTERS) / LETTERS_PER_INCH)
        figure.set_figheight(max(figure.get_figheight(), 0.2 * sum(text.count("\n") + 1 for text in texts)))
