"""The entries that the docstrings of several procedures share."""

import inspect
from collections.abc import Callable
from string import Template
from typing import Any

from cml.settings import Settings, with_settings
from cml.settings.documenting import T

OF_A_FIT = (
    *("A", "B", "C", "D", "eq_proc", "ineq_proc", "bounds", "active", "algorithm", "line_search", "grad_proc"),
    *("cov_par", "weight", "num_obs", "max_iters", "par_names", "output", "title"),
)
_ENTRIES = {
    "data": """
dataset : array, DataFrame, path or 0
    The data, with a row for each observation. 0 means none, for a function that keeps its own.
vars : list or 0
    The columns that ``fct`` receives, by name or by number from 1; 0 selects all.
fct : callable
    ``fct(theta, z)`` returns the log-likelihood of each observation, or their total. ``theta`` is a 1-D array, and
    ``z`` holds the selected columns as a 2-D array of floats.
""",
    "start": """
start : array or dict
    The start values, as a list, a row or a column. A dict also names the parameters.
""",
    "settings": """
settings : Settings, optional
    What GAUSS keeps in globals; see `Settings.from_gauss`. A keyword overrides the field of its name.
""",
    "changes": """
**changes
    Any other field of `Settings`.
""",
}


def documented(*settings: str, **own: str) -> Callable[[T], T]:
    """Replace each line ``$name`` of the docstring by a shared entry or one of its ``own``, and show these settings."""
    entries = {name: text.strip("\n") for name, text in (_ENTRIES | own).items()}

    def decorate(function: Any) -> Any:
        function.__doc__ = Template(inspect.cleandoc(function.__doc__ or "")).substitute(entries)
        return with_settings(Settings, *settings)(function)

    return decorate
