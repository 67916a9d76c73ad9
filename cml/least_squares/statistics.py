"""The analysis of variance, the constant term, and the test of normal residuals."""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.least_squares.linearisation import Linearisation
from cml.least_squares.settings import STATA_EPS, LeastSquaresSettings
from cml.problem.parameters import Names

_WHOLE = 1e-6  # weights that are scaled to a mean of 1 add up to a whole number only this nearly


class Anova(NamedTuple):
    """Sums of squares and degrees of freedom, under Stata's names."""

    mss: float
    rss: float
    tss: float
    df_m: float
    df_r: float
    df_t: float

    @classmethod
    def of(cls, y: Array, weights: Array | None, rss: float, degrees: float, centred: bool) -> "Anova":
        nobs = len(y) if weights is None else float(weights.sum())
        deviations = y - np.average(y, weights=weights) if centred else y
        tss = float(np.einsum("i,i", deviations if weights is None else deviations * weights, deviations))
        total, residual = (round(df) if abs(df - round(df)) < _WHOLE else df for df in (nobs - centred, degrees))
        return cls(tss - rss, rss, tss, total - residual, residual, total)

    @property
    def mms(self) -> float:
        return _ratio(self.mss, self.df_m)

    @property
    def msr(self) -> float:
        return _ratio(self.rss, self.df_r)

    @property
    def r2(self) -> float:
        return _ratio(self.mss, self.tss)

    @property
    def r2_a(self) -> float:
        return 1 - _ratio(self.msr * self.df_t, self.tss)

    @property
    def rmse(self) -> float:
        return math.sqrt(self.msr)


def _ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom > 0 else math.nan


def find_constant(
    at: Linearisation | None, nobs: float, names: Names, free: Array, settings: LeastSquaresSettings
) -> str | None:
    """The first parameter whose derivative has a coefficient of variation below ``eps``."""
    if settings.hasconstant:
        return names[names.locate(settings.hasconstant)]
    if settings.noconstant or at is None:
        return None
    means = at.slope_sums / nobs
    steady = at.norms**2 / nobs - means**2 < ((settings.eps or STATA_EPS) * means) ** 2
    return next((name for name, found in zip(names, steady & free, strict=True) if found), None)


class Normality(NamedTuple):
    """The Jarque-Bera test, chi-square with 2 degrees of freedom, and the residuals' moments behind it."""

    statistic: float
    pvalue: float
    mean: float
    variance: float
    skewness: float
    kurtosis: float

    @classmethod
    def of(cls, residuals: Array, repeats: Array | None) -> "Normality":
        mean = float(np.average(residuals, weights=repeats))
        second, third, fourth = (float(np.average((residuals - mean) ** power, weights=repeats)) for power in (2, 3, 4))
        skewness, kurtosis = _ratio(third, second**1.5), _ratio(fourth, second**2)
        statistic = (
            float(len(residuals) if repeats is None else repeats.sum()) * (skewness**2 + (kurtosis - 3) ** 2 / 4) / 6
        )
        return cls(statistic, math.exp(-statistic / 2), mean, second, skewness, kurtosis)
