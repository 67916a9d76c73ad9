"""The reference distribution of t ratios and Wald statistics: Student's and F, or the normal and chi-square."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.fitted import Fitted


class Reference(NamedTuple):
    """The t and F distributions with so many denominator ``degrees`` of freedom, or their limits.

    ``estimated`` degrees are those of a variance estimate (least squares, clusters), and hold for joint tests too. A
    likelihood's are the observations less the free parameters, and hold for one restriction at a time. The setting
    ``df`` replaces both.
    """

    degrees: float = math.inf  # infinite for the normal
    estimated: bool = False

    @classmethod
    def from_counts(cls, nobs: float | None, parameters: int, df: float | None = None) -> "Reference":
        return cls(df or (math.inf if nobs is None or nobs <= parameters else nobs - parameters))

    @classmethod
    def of(cls, fitted: Fitted, clusters: int | None = None) -> "Reference":
        problem, df = fitted.problem, fitted.settings.df
        if clusters:
            return cls(df or clusters - 1, True)
        if fitted.degrees is not None:
            return cls(df or (fitted.degrees if fitted.degrees > 0 and not fitted.known_scale else math.inf), True)
        count = int(problem.constraints.free.sum()) if fitted.gauss else fitted.free_parameters
        return cls.from_counts(problem.objective.nobs, count, df)

    @property
    def for_joint_tests(self) -> "Reference":
        return self if self.estimated else Reference()

    def for_restrictions(self, count: int) -> "Reference":
        return self if count == 1 else self.for_joint_tests

    def critical(self, alpha: float) -> float:
        """The two-sided critical value."""
        return -float(
            special.ndtri(alpha / 2) if math.isinf(self.degrees) else special.stdtrit(self.degrees, alpha / 2)
        )

    def tail(self, statistic: Array | float, restrictions: Array | int = 1) -> Array:
        """The p-value of a statistic on the scale of chi-square."""
        if math.isinf(self.degrees):
            return special.chdtrc(restrictions, statistic)
        return special.fdtrc(restrictions, self.degrees, statistic / restrictions)

    def as_chi_square(self, statistic: float, restrictions: int = 1) -> float:
        """The chi-square value that has this statistic's p-value."""
        if math.isinf(self.degrees) or not (tail := self.tail(statistic, restrictions)):
            return statistic
        return float(special.chdtri(restrictions, tail))

    def test(self, estimates: Array, errors: Array) -> tuple[Array, Array]:
        """The t ratios and their two-sided p-values; NaN where the standard error is 0."""
        ratios = np.divide(estimates, errors, out=np.full(len(errors), np.nan), where=errors > 0)
        return ratios, self.tail(ratios**2)
