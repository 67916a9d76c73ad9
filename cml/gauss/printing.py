"""CMLPrt."""

from typing import Any

import numpy as np

from cml.arrays import Array, as_floats
from cml.errors import MEANINGS, InputError
from cml.estimation.result import Result
from cml.problem.parameters import read_start
from cml.report.estimates import TITLE
from cml.report.tables import Grid, Report, count, fixed, number
from cml.settings import Settings, resolve


def CMLPrt(
    x: Any,
    f: Any = None,
    g: Any = None,
    h: Any = None,
    retcode: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Any:
    """Print the table of a fit, given whole or as its five outputs, and hand the arguments back."""
    if isinstance(x, Result):
        print(x.summary())
        return x
    if any(output is None for output in (f, g, h, retcode)):
        raise InputError("CMLPrt takes a Result, or all five outputs: x, f, g, h and retcode")
    facts = [_code_fact(retcode), ("Mean log-likelihood", number(f, 5))]
    print(loose_report(TITLE, facts, resolve(Settings, settings, changes), x, covariance=h, gradient=g).text())
    return x, f, g, h, retcode


def _code_fact(retcode: Any) -> tuple[str, str]:
    return "Return code", f"{retcode} ({MEANINGS.get(retcode, 'unknown')})"


def loose_report(
    title: str,
    facts: list[tuple[str, str]],
    settings: Settings,
    x: Any,
    covariance: Any = None,
    gradient: Any = None,
    decimals: int = 4,
) -> Report:
    """A table from bare arrays, for outputs that have been taken apart."""
    estimates, names = read_start(x, settings.par_names, label="the estimates")
    size = len(names)
    columns = {"Parameter": list(names), "Estimate": [number(value, decimals) for value in estimates]}
    if covariance is not None:
        variances = _shaped(covariance, (size, size), "the covariance").diagonal()
        columns["Std. err."] = [number(value, decimals) for value in np.sqrt(variances)]
    if gradient is not None:
        columns["Gradient"] = [fixed(value, 4) for value in _shaped(gradient, (size,), "the gradient")]
    facts = facts + ([("Observations", count(settings.num_obs))] if settings.num_obs else [])
    return Report(settings.title or title, facts, [Grid(list(columns), list(zip(*columns.values(), strict=True)))])


def _shaped(value: Any, shape: tuple[int, ...], label: str) -> Array:
    """A lone missing value stands for a whole missing array, as in GAUSS."""
    array = as_floats(value, label)
    if array.size == 1 and np.isnan(array).all():
        return np.full(shape, np.nan)
    if array.size != np.prod(shape):
        raise InputError(f"{label} must have shape {shape} to match the estimates, but has shape {array.shape}")
    return array.reshape(shape)
