"""Comparing a fit with the null model, which has only the constants."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from cml.data.design import INTERCEPT, Design
from cml.inference.fitted import Fitted
from cml.inference.refit import solve_auxiliary
from cml.problem.constraints.canonical import Constraints
from cml.report.tables import fixed
from cml.settings import Settings


def null_model_statistics(fitted: Fitted, designs: Sequence[Design], is_lr_valid: bool) -> list[tuple[str, str]]:
    """The likelihood-ratio test of all slopes and McFadden's (1974) pseudo R-squared, as lines of the table's header.

    Neither is valid under a user's constraints, so there are then no lines.
    """
    problem, settings = fitted.problem, fitted.settings
    slopes = np.array([name != INTERCEPT for design in designs for name in design.names])
    constrained = settings.changed().keys() & {"A", "C", "bounds", "eq_proc", "ineq_proc", "constraints", "active"}
    if constrained or not (
        slopes.any() and fitted.solution.stationary and all(INTERCEPT in one.names for one in designs)
    ):
        return []
    # Slopes of 0 are the same in any basis, since a constant is only ever taken out of other columns.
    given = problem.constraints
    zero_slopes = Constraints(np.where(slopes, 0.0, given.lower), np.where(slopes, 0.0, given.upper))
    start = zero_slopes.clip(0 * fitted.solution.x)
    with np.errstate(all="ignore"):
        null_fit = solve_auxiliary(dataclasses.replace(problem, constraints=zero_slopes, start=start), Settings())
    if not null_fit.stationary:
        return []
    statistic, count = max(2 * (null_fit.cost - fitted.solution.cost), 0.0), int(slopes.sum())
    test = [(f"LR chi-square({count})", f"{fixed(statistic, 2)}, p-value {fixed(chdtrc(count, statistic), 4)}")]
    return test * is_lr_valid + [("Pseudo R-squared", fixed(1 - fitted.solution.cost / null_fit.cost, 4))] * (
        null_fit.cost > 0
    )
