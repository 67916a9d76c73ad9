"""The reference distribution of t ratios: Student's with N - K degrees of freedom, or the normal."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.fitted import Fitted
from cml.optimize.linear_algebra import split_space


def count_free_directions(fitted: Fitted) -> int:
    """The parameters that are estimated, less the independent equalities."""
    constraints, iterate = fitted.problem.constraints, fitted.solution.iterate
    if iterate is None:
        return int(constraints.free.sum() - constraints.equality.sum())
    return split_space(iterate.jacobian[constraints.equality] * iterate.sizes, constraints.free)[1].shape[1]


class Reference(NamedTuple):
    degrees: float  # infinite for the normal

    @classmethod
    def from_counts(cls, nobs: float | None, parameters: int) -> "Reference":
        return cls(math.inf if nobs is None or nobs <= parameters else nobs - parameters)

    @classmethod
    def of(cls, fitted: Fitted) -> "Reference":
        problem = fitted.problem
        if fitted.degrees is not None:
            return cls(fitted.degrees if fitted.degrees > 0 else math.inf)
        return cls.from_counts(problem.objective.nobs, int(problem.constraints.free.sum()))

    def critical(self, alpha: float) -> float:
        """The two-sided critical value."""
        return -float(
            special.ndtri(alpha / 2) if math.isinf(self.degrees) else special.stdtrit(self.degrees, alpha / 2)
        )

    def test(self, estimates: Array, errors: Array) -> tuple[Array, Array]:
        """Ratios and two-sided p-values; NaN where the standard error is 0."""
        ratios = np.divide(estimates, errors, out=np.full(len(errors), np.nan), where=errors > 0)
        tail = (
            special.ndtr(-np.abs(ratios)) if math.isinf(self.degrees) else special.stdtr(self.degrees, -np.abs(ratios))
        )
        return ratios, 2 * tail
