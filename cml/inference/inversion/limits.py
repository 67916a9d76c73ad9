"""Confidence limits with their statuses, and the report of a better maximum."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cml.arrays import Array
from cml.errors import BetterMaximumWarning, listing, warn
from cml.inference.fitted import Fitted
from cml.inference.inversion.crossing import AT_CONSTRAINT, FAILED, FOUND, Side
from cml.inference.inversion.profiler import ProfilePoint
from cml.inference.inversion.statistics import NO_SIDES
from cml.inference.refit import refit


class Intervals(NamedTuple):
    """The confidence limits of several functions, and the parameters at any ``better`` maximum that turned up."""

    sides: list[list[Side]]  # by parameter: the lower and the upper limit, each with its status
    better: Array | None = None


def t_limits(x: Array, errors: Array, critical: float) -> Intervals:
    """Estimates plus and minus ``critical`` standard errors. An error of 0 means that a constraint fixes the value."""
    return Intervals(
        [
            [(estimate + side * critical * error, FOUND if error else AT_CONSTRAINT) for side in (-1, 1)]
            if math.isfinite(error)
            else NO_SIDES
            for estimate, error in zip(x.tolist(), errors.tolist(), strict=True)
        ]
    )


def report_better(fitted: Fitted, point: ProfilePoint) -> Array:
    """Refit from a point above the fit's maximum, warn of what is found, and return it in the user's parameters."""
    found = refit(fitted, point.x)
    cost = fitted.solution.cost + point.statistic / 2
    cost, x = (found.cost, found.x) if found.cost <= cost and found.stationary else (cost, point.x)
    x = fitted.problem.basis.shown(x)
    message = (
        f"the fit is only a local maximum: profiling found a log-likelihood of {-cost:.8g}, above its "
        f"{-fitted.solution.cost:.8g}. Fit again from [{', '.join(f'{value:.8g}' for value in x)}]"
    )
    warn(BetterMaximumWarning(message, x))
    return x


def warn_of_failures(intervals: Intervals, names: Sequence[str]) -> None:
    failed = [name for name, sides in zip(names, intervals.sides, strict=True) if FAILED in (sides[0][1], sides[1][1])]
    if failed and intervals.better is None:
        warn(f"a limit of {listing(failed)} could not be found and is NaN; see the status of each side")
