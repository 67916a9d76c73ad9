"""Constrained maximum likelihood, compatible with GAUSS CML 2.0."""

from cml import datasets
from cml.errors import CMLWarning, ConvergenceWarning, InputError
from cml.estimation.fit import fit
from cml.estimation.result import Result
from cml.gauss.estimation import CML, CMLSet, fastCML
from cml.gauss.printing import CMLPrt
from cml.problem.index_model import IndexModel
from cml.settings import Settings
from cml.version import __version__ as __version__

__all__ = [
    "CML",
    "CMLPrt",
    "CMLSet",
    "CMLWarning",
    "ConvergenceWarning",
    "IndexModel",
    "InputError",
    "Result",
    "Settings",
    "datasets",
    "fastCML",
    "fit",
]
