"""CMLPrt and CMLCLPrt."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import InputError
from cml.estimation.limits import Limits
from cml.estimation.result import Result
from cml.gauss.arguments import shaped
from cml.gauss.documenting import documented
from cml.gauss.outputs import Outputs
from cml.inference.covariance.kinds import standard_errors
from cml.optimize.linear_algebra import cholesky
from cml.problem.parameters import Names, read_start
from cml.report.estimates import TITLE, code_fact
from cml.report.header import headed
from cml.report.parameters import HELD_ERRORS
from cml.report.tables import Grid, Report, Reported, count, fixed, number
from cml.settings import Settings, resolve

_SINGULAR = 1e-10  # a pivot, over its variance, that only a constraint leaves


@documented("par_names", "title", "header", "num_obs")
def CMLPrt(
    x: Any,
    f: Any = None,
    g: Any = None,
    h: Any = None,
    retcode: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Any:
    """Print the table of a fit, which is given whole or as its five outputs.

    Parameters
    ----------
    x : array, Result or tuple
        The estimates. Or all that `CML`, `CMLBoot`, `CMLBayes` or `CMLProfile` returned, as the only argument; it is
        printed under the settings of its own fit.
    f : float, optional
        The mean log-likelihood.
    g : array, optional
        The gradient.
    h : array, optional
        The covariance of the estimates.
    retcode : int, optional
        The return code.
    $settings
    $changes

    Returns
    -------
    Result or tuple
        The whole fit or the five outputs, unchanged, so that the call can wrap that of `CML`.

    Notes
    -----
    A whole fit prints more: its parameters' names, tests, and the constraints with their multipliers. Five bare
    outputs give the estimates, standard errors and gradient.

    Examples
    --------
    >>> outputs = cml.CMLPrt([1.5, -0.2], -2.1, [0, 0], np.diag([0.04, 0.01]), 0, par_names=["const", "age"])
    Constrained maximum likelihood
    ============================================================
    Return code          0 (normal convergence)
    Mean log-likelihood  -2.10000
    <BLANKLINE>
    Parameter   Estimate   Std. err.   Gradient
    -------------------------------------------
    const         1.5000      0.2000     0.0000
    age          -0.2000      0.1000     0.0000
    """
    if printed_whole(x):
        return x
    if any(output is None for output in (f, g, h, retcode)):
        raise InputError("CMLPrt takes a fit whole, or all five outputs: x, f, g, h and retcode")
    facts = [code_fact(int(retcode)), ("Mean log-likelihood", number(f, 5))]
    print(loose_report(TITLE, facts, resolve(Settings, settings, changes), x, covariance=h, gradient=g).text())
    return x, f, g, h, retcode


@documented("par_names", "select", "title", "header", "num_obs")
def CMLCLPrt(
    x: Any,
    f: Any = None,
    g: Any = None,
    cl: Any = None,
    retcode: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Any:
    """Print estimates with their confidence limits.

    Parameters
    ----------
    x : array, Result or tuple
        The estimates; or a fit whole, as in ``CMLCLPrt(result, limits)``.
    f : float or Limits, optional
        The mean log-likelihood; or, after a whole fit, the confidence limits.
    g : array, optional
        The gradient.
    cl : Limits or array, optional
        The lower and upper confidence limits, with a row for each parameter or for each one in ``select``.
    retcode : int, optional
        The return code.
    $settings
    $changes

    Returns
    -------
    tuple
        The five arguments, or the fit and its confidence limits, unchanged.
    """
    given: tuple[Any, ...] = (x, f, g, cl, retcode)
    if isinstance(x, Result | Outputs):
        cl = f if cl is None else cl
        result = x.result if isinstance(x, Outputs) else x
        given, settings, changes = (x, cl), settings or result.settings, {"par_names": result.names} | changes
        x, f, g, _, retcode = x
    if any(output is None for output in (f, g, cl, retcode)):
        raise InputError("CMLCLPrt takes a fit and its limits, or all five of x, f, g, cl and retcode")
    facts = [code_fact(int(retcode)), ("Mean log-likelihood", number(f, 5))]
    print(loose_report(TITLE, facts, resolve(Settings, settings, changes), x, gradient=g, limits=cl).text())
    return given


def printed_whole(outputs: Any) -> bool:
    """Print a fit or a procedure's outputs, if that is what this is."""
    shown = (outputs.draws or outputs.result) if isinstance(outputs, Outputs) else outputs
    if isinstance(shown, Reported):
        print(shown._report(gauss=True).text() if isinstance(shown, Result) else shown.summary())
    return isinstance(shown, Reported)


def loose_report(
    title: str,
    facts: list[tuple[str, str]],
    settings: Settings,
    x: Any,
    covariance: Any = None,
    gradient: Any = None,
    limits: Any = None,
    decimals: int = 4,
) -> Report:
    """A table from bare arrays, for outputs that have been taken apart."""
    estimates, names = read_start(x, settings.par_names, label="the estimates")
    size = len(names)
    if isinstance(limits, Limits) and len(limits) == size and settings.par_names is None:
        names = Names(limits.names)
    columns = {"Parameter": list(names), "Estimate": [number(value, decimals) for value in estimates]}
    held = False
    if covariance is not None:
        covariance = shaped(covariance, (size, size), "the covariance")
        columns["Std. err."] = [number(value, decimals) for value in standard_errors(covariance.diagonal())]
        held = _is_singular(covariance)
    remarks = [""] * size
    if limits is not None:
        places = _places_of(limits, names, estimates, settings)
        table = np.full((size, 2), np.nan)
        table[places] = shaped(limits, (len(places), 2), "the limits")
        columns |= {
            side: [number(value, decimals) for value in values]
            for side, values in zip(("Lower", "Upper"), table.T, strict=True)
        }
        if isinstance(limits, Limits):
            facts = [*facts, ("Limits", f"{100 * (1 - limits.alpha):g}%, {limits.method}")]
            for place, remark in zip(places, limits.remarks(), strict=True):
                remarks[place] = remark
    if gradient is not None:
        columns["Gradient"] = [fixed(value, 4) for value in shaped(gradient, (size,), "the gradient")]
    facts = facts + ([("Observations", count(settings.num_obs))] if settings.num_obs else [])
    rows = list(zip(*columns.values(), remarks, strict=True))
    notes = [f"{HELD_ERRORS}; limits from the fit passed whole do not."] if held else []
    return headed(Report(title, facts, [Grid([*columns, ""], rows)], notes), settings)


def _is_singular(covariance: Array) -> bool:
    """The only trace that constraints leave in bare outputs."""
    known = np.isfinite(covariance.diagonal())
    return bool(known.any()) and cholesky(covariance[np.ix_(known, known)], _SINGULAR) is None


def _places_of(limits: Any, names: Names, estimates: Array, settings: Settings) -> list[int]:
    """The parameters to which the rows of the limits belong."""
    if not isinstance(limits, Limits):
        return names.select(None, None if np.size(limits) == 2 * len(names) else settings.select)
    if set(limits.names) <= set(names):
        return names.select(limits.names)
    if len(limits) == len(names):
        return names.select(None)
    return [int(np.abs(estimates - value).argmin()) for value in limits.estimates]
