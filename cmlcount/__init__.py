"""Regressions for counts and durations under constraints: the eight models of Gary King's CMLCount."""

from cmlcount.gauss import (
    CMLCountCLPrt,
    CMLCountPrt,
    CMLCountSet,
    CMLExpgam,
    CMLExpon,
    CMLHurdlep,
    CMLNegbin,
    CMLPareto,
    CMLPoisson,
    CMLSupreme,
    CMLSupreme2,
)
from cmlcount.native import expgam, expon, hurdlep, negbin, pareto, poisson, supreme, supreme2
from cmlcount.result import CountResult
from cmlcount.settings import CountSettings

__all__ = [
    "CMLCountCLPrt",
    "CMLCountPrt",
    "CMLCountSet",
    "CMLExpgam",
    "CMLExpon",
    "CMLHurdlep",
    "CMLNegbin",
    "CMLPareto",
    "CMLPoisson",
    "CMLSupreme",
    "CMLSupreme2",
    "CountResult",
    "CountSettings",
    "expgam",
    "expon",
    "hurdlep",
    "negbin",
    "pareto",
    "poisson",
    "supreme",
    "supreme2",
]
