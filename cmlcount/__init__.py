"""King's count and duration regressions, under any constraint of the cml engine."""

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
