"""The plot of the iterations."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from cml.arrays import TINY, Array
from cml.optimize.solution import Iteration
from cml.report.figures import ACCENT, INK, label, new_figure


def convergence_figure(history: Sequence[Iteration], loglik: float, names: Sequence[str], path: Array | None) -> Any:
    """The distance from the last log-likelihood, the step lengths, and the parameters if they were stored."""
    figure, axes = new_figure(1, 2 if path is None else 3, (4.0, 3.2))
    gap, steps = axes[0, :2]
    numbers = np.arange(1, len(history) + 1)
    distances = np.abs([loglik - step.loglik for step in history])
    gap.semilogy(numbers, np.maximum(distances, 1e-15 * abs(loglik) or TINY), "o-", color=INK, markersize=3)
    gap.set_ylabel("distance from the final log-likelihood")
    steps.vlines(numbers, 0, [step.step_length for step in history], color=ACCENT)
    steps.set_ylabel("step length")
    steps.set_ylim(bottom=0)
    if path is not None:
        lines = axes[0, 2].plot(np.arange(1, len(path) + 1), path)
        axes[0, 2].set_ylabel("parameters")
        if len(names) <= 10:
            # The space keeps matplotlib from dropping a name that begins with an underscore.
            axes[0, 2].legend(
                lines, [f" {label(name)}" for name in names], frameon=False, fontsize="small", loc=(1.02, 0.0)
            )
    for panel in axes.flat:
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure
