"""CountSettings, with the one text of each setting that the count and duration models add."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cml.errors import InputError
from cml.settings import Settings
from cml.settings.checks import choice, flag, number, setting, whole
from cml.settings.documenting import described
from cml.settings.fields import missing_rule

_DESCRIPTIONS = """
censor : str or array
    For durations: a column name, or a value for each row, that is 1 if the duration was observed to its end and 0 if
    it is right-censored.
fix : str or array
    The exposure, such as the time at risk: a column name, or a positive value for each row. Its logarithm enters the
    linear predictor with coefficient 1. The formula functions call it ``exposure``.
where : str or array of bool
    The rows to use, as a condition such as ``"age > 17"`` or as a mask; by default all.
truncated : bool
    Truncate the Poisson or negative binomial distribution at zero, for a sample in which a count cannot be 0.
start : str or int
    How start values are found. ``"regression"`` (0), the default, regresses ``ln(y + 0.5)`` on the regressors and
    moves the constant to match the mean; durations add 5% of their mean in place of 0.5. ``"given"`` (1) takes
    ``start_value``, ``"zeros"`` (2) starts at 0, and ``"random"`` (3) draws between -0.5 and 0.5.
start_value : array, dict or Result
    Start values, in order or by name, or the result of a simpler model. Parameters that it leaves out start as by
    default.
dispersion : float
    The start value of the parameter ``dispersion``, or of Supreme's ``xi``; by default it is chosen from the data.
miss : str or int
    What to do with rows that lack a value which the model uses: ``"refuse"`` (0) raises an error, and ``"drop"`` (1)
    leaves them out and counts them.
inference : str
    ``"cml"`` takes the covariance of the estimates from ``cov_par``. ``"boot"`` takes it from a bootstrap, which is
    kept in ``result.draws``; the GAUSS procedures then return the mean of the draws as ``b``.
precision : int
    The number of decimals in the table.
"""
_START_METHODS = choice({"regression": 0, "given": 1, "zeros": 2, "random": 3})


def _start(name: str, value: Any) -> Any:
    """Check the name or number of a method. Anything else is taken for the start values themselves."""
    return _START_METHODS(name, value) if isinstance(value, str | Real) else value


def _finite(name: str, value: Any) -> float:
    if isinstance(value, Real) and np.isfinite(float(value)):
        return number(-np.inf)(name, value)
    raise InputError(f"{name} must be a finite number, not {value!r}")


@described({"Count and duration models": _DESCRIPTIONS})
@dataclass(frozen=True, kw_only=True, repr=False)
class CountSettings(Settings):
    """The options of a count or duration model, collected for reuse.

    It has every field of `cml.Settings`, and adds those from ``censor`` to ``precision``. Any field may also be passed
    straight to a model, as a keyword. A censoring, exposure, truncation or dispersion that does not apply to the model
    is refused.

    Parameters
    ----------
    **fields

    Examples
    --------
    >>> censored = cmlcount.CountSettings(censor="cens", cov_par="robust")
    >>> result = cmlcount.expon("time ~ treat", cml.datasets.load("leukemia"), settings=censored)
    >>> print(result.x.round(2))
    [ 3.69 -1.53]
    """

    censor: Any = None
    fix: Any = None
    where: Any = None
    truncated: bool = setting(False, flag)
    start: Any = setting(None, _start)
    start_value: Any = None
    dispersion: float | None = setting(None, _finite)
    miss: str = setting("refuse", missing_rule)
    inference: str = setting("cml", choice({"cml": None, "boot": None}, {"bootstrap": "boot"}))
    precision: int = setting(4, whole(0, 16))
