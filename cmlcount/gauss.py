"""The procedures of CMLCount under their own names. This module only converts arguments."""

from collections.abc import Sequence
from typing import Any

from cml.data.formulas.formula import Formula
from cml.data.sources import as_table, open_table
from cml.errors import InputError
from cml.gauss.arguments import column_positions, is_nothing, numbered_settings
from cml.gauss.documenting import documented
from cml.gauss.estimation import with_solver
from cml.gauss.outputs import Outputs
from cml.gauss.printing import loose_report, printed_whole
from cml.report.tables import number
from cml.settings import Settings, naming_data, resolve
from cmlcount.distributions.bivariate import Supreme, Supreme2
from cmlcount.distributions.durations import Exponential, Gamma, Pareto
from cmlcount.distributions.family import Family
from cmlcount.distributions.negbin import NegativeBinomial
from cmlcount.distributions.poisson import HurdlePoisson, Poisson
from cmlcount.estimation import fit_model
from cmlcount.result import CountResult
from cmlcount.sample import Specification
from cmlcount.settings import CountSettings

_TITLE = "Count or duration regression"
_OF_A_FIT = ("bounds", "constraints", "cov_par", "cluster", "weight", "altnam", "title")
_SHARED = {
    "dataset": """
dataset : array, DataFrame or path
    The data, with a row for each observation. Its columns are chosen by name, or by number from 1. Every equation
    gets a constant, and 0 in place of its regressors means the constant alone.
""",
    "settings": """
settings : CountSettings, optional
    What GAUSS keeps in globals, as ``CountSettings.from_gauss`` translates them. A keyword overrides the field of its
    name.
""",
    "fitted": """
tuple
    ``b, vc, llik``: the estimates, their covariance, and the total log-likelihood with all its constants. Its
    attribute ``result`` is the `CountResult`, which has the return code. With ``inference="boot"`` the three come
    from the bootstrap, whose replicates are in the attribute ``draws``.
""",
}


def CMLCountSet() -> CountSettings:
    """Return the default settings of the count and duration procedures.

    Returns
    -------
    CountSettings
    """
    return CountSettings()


@documented(*_OF_A_FIT, **_SHARED)
def CMLPoisson(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Fit a Poisson regression, which may be truncated at zero.

    Parameters
    ----------
    $dataset
    dep : str or int
        The column of counts.
    ind : list or 0
        The regressors of the log of the mean.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``fix`` (the exposure), ``truncated``, ``start_value``,
        ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    poisson : The same model, from a formula.

    Notes
    -----
    ``b`` holds the constant and then the coefficients of ``ind``.

    Examples
    --------
    >>> looms = cml.datasets.load("warpbreaks").assign(b=lambda d: d.wool == "B")
    >>> b, vc, llik = cmlcount.CMLPoisson(looms, "breaks", ["b"])
    >>> print(b.round(2), round(llik, 1))
    [ 3.44 -0.21] -278.0
    """
    chosen = resolve(CountSettings, settings, changes)
    return _run(Poisson(chosen.truncated), dataset, [dep], [ind], chosen)


@documented(*_OF_A_FIT, **_SHARED)
def CMLNegbin(
    dataset: Any, dep: Any, ind1: Any, ind2: Any = 0, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a negative binomial regression, which may be truncated at zero.

    Parameters
    ----------
    $dataset
    dep : str or int
        The column of counts.
    ind1 : list or 0
        The regressors of the log of the mean.
    ind2 : list or 0, default 0
        The regressors of the dispersion.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``fix`` (the exposure), ``truncated``, ``dispersion``,
        ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    negbin : The same model, from a formula.

    Notes
    -----
    The variance is the mean times ``1 + exp(z'g)``, where z holds a constant and ``ind2``. ``b`` holds the coefficients
    of the mean, and then g.

    Examples
    --------
    >>> strikes = cml.datasets.load("strikes")
    >>> b, vc, llik = cmlcount.CMLNegbin(strikes, "duration", ["uoutput"], 0)
    >>> print(b.round(2), round(llik, 1))
    [ 3.78 -4.88  3.73] -292.6
    """
    chosen = resolve(CountSettings, settings, changes)
    return _run(NegativeBinomial(chosen.truncated), dataset, [dep], [ind1, ind2], chosen)


@documented(*_OF_A_FIT, **_SHARED)
def CMLHurdlep(
    dataset: Any, dep: Any, ind1: Any, ind2: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a hurdle Poisson regression, in which the first event has a rate of its own.

    Parameters
    ----------
    $dataset
    dep : str or int
        The column of counts.
    ind1 : list or 0
        The regressors of the log rate of the first event, which decides whether the count is 0.
    ind2 : list or 0
        The regressors of the log rate of later events.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``fix`` (the exposure), ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    hurdlep : The same model, from a formula.

    Notes
    -----
    ``b`` holds the coefficients of the first equation and then those of the second, each beginning with its constant.
    """
    return _run(HurdlePoisson(), dataset, [dep], [ind1, ind2], resolve(CountSettings, settings, changes))


@documented(*_OF_A_FIT, **_SHARED)
def CMLSupreme(
    dataset: Any, dep1: Any, dep2: Any, ind1: Any, ind2: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a seemingly unrelated Poisson regression of two counts.

    Parameters
    ----------
    $dataset
    dep1 : str or int
        The column of the first count.
    dep2 : str or int
        The column of the second count.
    ind1 : list or 0
        The regressors of the log of the first mean.
    ind2 : list or 0
        The regressors of the log of the second mean.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``dispersion``, ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    supreme : The same model, from a formula.

    Notes
    -----
    ``b`` holds the coefficients of the two means, and then xi, the covariance of the counts. It lies between 0 and the
    least fitted mean.
    """
    return _run(Supreme(), dataset, [dep1, dep2], [ind1, ind2], resolve(CountSettings, settings, changes))


@documented(*_OF_A_FIT, **_SHARED)
def CMLSupreme2(
    dataset: Any,
    dep1: Any,
    dep2: Any,
    ind1: Any,
    ind2: Any,
    ind3: Any,
    settings: Settings | None = None,
    **changes: Any,
) -> Outputs:
    """Fit a Poisson regression of two counts that share an unobserved third.

    Parameters
    ----------
    $dataset
    dep1 : str or int
        The column of the first count.
    dep2 : str or int
        The column of the second count.
    ind1 : list or 0
        The regressors of the log mean of the first count's own part.
    ind2 : list or 0
        The regressors of the log mean of the second count's own part.
    ind3 : list or 0
        The regressors of the log mean of the part that they share.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    supreme2 : The same model, from a formula.

    Notes
    -----
    Each observed count is the sum of its own Poisson count and the shared one. ``b`` holds the coefficients of the
    three equations in turn, each beginning with its constant.
    """
    return _run(Supreme2(), dataset, [dep1, dep2], [ind1, ind2, ind3], resolve(CountSettings, settings, changes))


@documented(*_OF_A_FIT, **_SHARED)
def CMLExpon(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Fit an exponential regression of durations, which may be censored.

    Parameters
    ----------
    $dataset
    dep : str or int
        The column of durations.
    ind : list or 0
        The regressors of the log of the mean duration.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``censor`` (the column that is 0 for a censored duration and 1 for
        an observed one), ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    expon : The same model, from a formula.

    Notes
    -----
    ``b`` holds the constant and then the coefficients of ``ind``. A positive one lengthens the durations.

    Examples
    --------
    >>> strikes = cml.datasets.load("strikes")
    >>> b, vc, llik = cmlcount.CMLExpon(strikes, "duration", ["uoutput"])
    >>> print(b.round(2), round(llik, 1))
    [ 3.78 -9.33] -289.8
    """
    return _run(Exponential(), dataset, [dep], [ind], resolve(CountSettings, settings, changes))


@documented(*_OF_A_FIT, **_SHARED)
def CMLExpgam(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Fit an exponential-gamma regression of durations, which may be censored.

    Parameters
    ----------
    $dataset
    dep : str or int
        The column of durations.
    ind : list or 0
        The regressors of the log of the mean duration.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``censor`` (the column that is 0 for a censored duration and 1 for
        an observed one), ``dispersion``, ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    expgam : The same model, from a formula.

    Notes
    -----
    The durations have a gamma distribution with mean m and variance ``m**2 * exp(g)``. ``b`` holds the coefficients of
    the mean, and then g.
    """
    return _run(Gamma(), dataset, [dep], [ind], resolve(CountSettings, settings, changes))


@documented(*_OF_A_FIT, **_SHARED)
def CMLPareto(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Fit a Pareto regression of durations, which may be censored.

    Parameters
    ----------
    $dataset
    dep : str or int
        The column of durations.
    ind : list or 0
        The regressors of the log of the mean duration.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``censor`` (the column that is 0 for a censored duration and 1 for
        an observed one), ``dispersion``, ``start_value``, ``inference`` or ``miss``.

    Returns
    -------
    $fitted

    See Also
    --------
    pareto : The same model, from a formula.

    Notes
    -----
    The durations have a Pareto II distribution with mean m and variance ``m * exp(g) + m**2``. ``b`` holds the
    coefficients of the mean, and then g.
    """
    return _run(Pareto(), dataset, [dep], [ind], resolve(CountSettings, settings, changes))


@documented("par_names", "title", "header", **_SHARED)
def CMLCountPrt(b: Any, vc: Any = None, llik: Any = None, settings: Settings | None = None, **changes: Any) -> Any:
    """Print the table of a count or duration model, which is given whole or as its three outputs.

    Parameters
    ----------
    b : array, tuple or CountResult
        The estimates. Or all that a procedure returned, as the only argument; it is printed under the settings of its
        own fit, and in more detail.
    vc : array, optional
        The covariance of the estimates.
    llik : float, optional
        The total log-likelihood.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``precision``, the number of decimals.

    Returns
    -------
    tuple or CountResult
        The whole fit or the three outputs, unchanged, so that the call can wrap that of a procedure.
    """
    if printed_whole(b):
        return b
    if vc is None or llik is None:
        raise InputError("CMLCountPrt takes a procedure's outputs whole, or all three: b, vc and llik")
    _print(b, llik, resolve(CountSettings, settings, changes), covariance=vc)
    return b, vc, llik


@documented("par_names", "select", "title", "header", **_SHARED)
def CMLCountCLPrt(b: Any, cl: Any, llik: Any = None, settings: Settings | None = None, **changes: Any) -> Any:
    """Print the estimates of a count or duration model with their confidence limits.

    Parameters
    ----------
    b : array, tuple or CountResult
        The estimates, or all that a procedure returned.
    cl : Limits or array
        The lower and upper confidence limits, with a row for each parameter or for each one in ``select``.
    llik : float, optional
        The total log-likelihood. It is needed only with bare estimates.
    $settings
    **changes
        Any other field of `CountSettings`, such as ``precision``, the number of decimals.

    Returns
    -------
    tuple
        ``b, cl, llik``, or the whole fit and ``cl``, unchanged.
    """
    if isinstance(b, Outputs | CountResult):
        result = b.result if isinstance(b, Outputs) else b
        chosen = resolve(CountSettings, settings or result.settings, {"par_names": result.names} | changes)
        estimates, _, total = b if isinstance(b, Outputs) else (b.x, None, b.loglik)
        _print(estimates, total, chosen, limits=cl)
        return b, cl
    if llik is None:
        raise InputError("CMLCountCLPrt takes a procedure's outputs and the limits, or all three: b, cl and llik")
    _print(b, llik, resolve(CountSettings, settings, changes), limits=cl)
    return b, cl, llik


def _print(b: Any, llik: float, settings: CountSettings, **columns: Any) -> None:
    facts = [("Total log-likelihood", number(llik))]
    print(loose_report(_TITLE, facts, settings, b, decimals=settings.precision, **columns).text())


def _run(
    family: Family, dataset: Any, outcomes: Sequence[Any], regressors: Sequence[Any], settings: CountSettings
) -> Outputs:
    settings, data = naming_data(settings, dataset), open_table(dataset, settings)
    table = as_table(data, settings)

    def names(columns: Any, label: str) -> tuple[str, ...]:
        return () if is_nothing(columns) else tuple(table.names[at] for at in column_positions(table, columns, label))

    dependent = [names(column, "dep") for column in outcomes]
    if any(len(found) != 1 for found in dependent):
        raise InputError("dep must be one column")
    lists = [names(columns, "ind") for columns in regressors]
    formulas = {columns: Formula.of_columns(columns) for columns in lists}
    specification = Specification(family, [found[0] for found in dependent], [formulas[columns] for columns in lists])
    settings = numbered_settings(table, settings, ("censor", "fix", "weight", "cluster"))
    result = fit_model(specification, data, with_solver(settings, "cvxpy"), gauss=True)
    if draws := result.draws:
        return Outputs.of(draws.mean, draws.cov, draws.f * (result.nobs or 0), result=result, draws=draws)
    return Outputs.of(result.x, result.cov, result.loglik, result=result)
