"""Constrained maximum likelihood, compatible with GAUSS CML 2.0."""

from cml import datasets
from cml.data.files.reader import read_table
from cml.errors import BetterMaximumWarning, CMLWarning, ConvergenceWarning, InputError
from cml.estimation.comparison import compare
from cml.estimation.draws import Draws
from cml.estimation.fit import fit
from cml.estimation.limits import Limits
from cml.estimation.minimize import minimize
from cml.estimation.mlexp import mlexp
from cml.estimation.result import Result
from cml.estimation.saved import load_result
from cml.gauss.estimation import CML, CMLSet, fastCML
from cml.gauss.limits import CMLClimits, CMLPflClimits, CMLProfile, CMLTlimits, fastCMLPflClimits, fastCMLProfile
from cml.gauss.printing import CMLCLPrt, CMLPrt
from cml.gauss.resampling import CMLBayes, CMLBlimits, CMLBoot, CMLDensity, CMLHist, fastCMLBayes, fastCMLBoot
from cml.least_squares.nl import nl
from cml.problem.differences.richardson import gradre
from cml.problem.indices.model import IndexModel
from cml.problem.kinds import covariance, ordered, simplex, stationary
from cml.settings import Settings
from cml.version import __version__ as __version__

__all__ = [
    "CML",
    "BetterMaximumWarning",
    "CMLBayes",
    "CMLBlimits",
    "CMLBoot",
    "CMLCLPrt",
    "CMLClimits",
    "CMLDensity",
    "CMLHist",
    "CMLPflClimits",
    "CMLProfile",
    "CMLPrt",
    "CMLSet",
    "CMLTlimits",
    "CMLWarning",
    "ConvergenceWarning",
    "Draws",
    "IndexModel",
    "InputError",
    "Limits",
    "Result",
    "Settings",
    "compare",
    "covariance",
    "datasets",
    "fastCML",
    "fastCMLBayes",
    "fastCMLBoot",
    "fastCMLPflClimits",
    "fastCMLProfile",
    "fit",
    "gradre",
    "load_result",
    "minimize",
    "mlexp",
    "nl",
    "ordered",
    "read_table",
    "simplex",
    "stationary",
]
