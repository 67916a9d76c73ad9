"""CMLTlimits, CMLClimits, CMLPflClimits and CMLProfile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, listing, warn
from cml.estimation.limits import Limits
from cml.estimation.result import Result
from cml.gauss.arguments import shaped
from cml.gauss.documenting import documented
from cml.gauss.estimation import CML, fastCML
from cml.gauss.outputs import Outputs
from cml.inference.inversion.crossing import FOUND
from cml.inference.inversion.limits import Intervals, t_limits
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.statistics import HELD
from cml.inference.inversion.targets import Target
from cml.inference.inversion.wald import Wald
from cml.inference.reference import Reference
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reading import read_constraints
from cml.problem.parameters import Names, read_start
from cml.settings import Settings, resolve

# What a fit that is passed whole can still take from the settings.
_OF_LIMITS = ("alpha", "select", "boundary")
_SAME_HEIGHT, _ROUNDED = 1e-4, 1e-6  # what an f, and a correlation, may lose in being printed and typed
_OF_A_PROFILE = ("select", "num_cat", "width", "center", "increment", "output")
_SHARED = {
    "b": """
b : array or Result
    The estimates. Or a fit whole, which brings its covariance, data and settings; then only ``alpha``, ``select``
    and ``boundary`` may change.
""",
    "f": """
f : float
    The mean log-likelihood at ``b``. A warning says so if the maximum that is reached from ``b`` has another.
""",
    "limits": """
Limits
    The lower and upper confidence limits. They behave like an array with a row for each selected parameter.
""",
    "profiled": """
tuple
    ``x, f, g, cov, retcode``, as from `CML`. Its attribute ``result`` is the fit, ``profiles`` holds a table for each
    parameter, and ``figure`` is their plot. The last two are ``None`` if the fit fails, and so is ``figure`` with
    ``output=0``.
""",
}


@documented("alpha", "select", "num_obs", "df", "par_names", **_SHARED)
def CMLTlimits(b: Any, cov: Any = None, settings: Settings | None = None, **changes: Any) -> Limits:
    """Compute confidence limits as the estimates plus and minus a t quantile times their standard errors.

    Parameters
    ----------
    $b
    cov : array, optional
        The K x K covariance of the estimates. Leave it out with a whole fit.
    $settings
    $changes

    Returns
    -------
    $limits

    Warns
    -----
    CMLWarning
        If bare arrays come without ``num_obs`` or ``df``. The quantile is then the normal one.

    Notes
    -----
    The quantile has ``num_obs - K`` degrees of freedom. These intervals ignore inequalities and bounds, and may cross
    them; those of `CMLClimits` do not.

    Examples
    --------
    >>> np.array(cml.CMLTlimits([1.0, 2.0], np.diag([0.04, 0.25]), num_obs=30)).round(2)
    array([[0.59, 1.41],
           [0.98, 3.02]])
    """
    if whole := _of_whole_fit("t", b, cov, settings, changes):
        return whole
    x, covariance, names, chosen = _loose_arguments(b, cov, settings, changes)
    places, critical = (
        names.select(None, chosen.select),
        Reference.from_counts(chosen.num_obs, len(x), chosen.df).critical(chosen.alpha),
    )
    intervals = t_limits(x[places], np.sqrt(covariance.diagonal()[places]), critical)
    return Limits(intervals, [names[place] for place in places], x[places], "t", chosen.alpha)


@documented(*_OF_LIMITS, "num_obs", "df", "par_names", **_SHARED)
def CMLClimits(b: Any, V: Any = None, settings: Settings | None = None, **changes: Any) -> Limits:
    """Compute confidence limits that respect the constraints, by inverting the Wald test.

    Parameters
    ----------
    $b
    V : array, optional
        The K x K covariance of the estimates. Leave it out with a whole fit.
    $settings
    **changes
        Any other field of `Settings`. With bare arrays, the fit's constraints must be given again, here or in
        ``settings``.

    Returns
    -------
    $limits

    Warns
    -----
    CMLWarning
        If bare arrays come without constraints, or without ``num_obs`` or ``df``; or if ``V`` has no variance across an
        active inequality.

    See Also
    --------
    Result.conf_int : The native form.
    CMLPflClimits : The same by the likelihood ratio.

    Notes
    -----
    It is best to pass the fit whole. GAUSS finds the constraints in its globals, but bare arrays carry none. And ``V``
    is used as it is given: the covariance of a fit treats active inequalities as equalities, so a parameter on its
    bound gets no interval from it.

    Examples
    --------
    The slope is on its lower bound, and its interval begins there:

    >>> def lpr(b, z):
    ...     index = b[0] + b[1] * z[:, 1]
    ...     return -index - z[:, 0] * np.exp(-index)
    >>> strikes = cml.datasets.load("strikes")
    >>> result = cml.CML(strikes, 0, lpr, [3, 0], bounds=[[-10, 10], [-5, 5]])
    >>> np.array(cml.CMLClimits(result)).round(1)
    array([[ 3.5,  4. ],
           [-5. , -2.5]])
    """
    if whole := _of_whole_fit("wald", b, V, settings, changes):
        return whole
    x, covariance, names, chosen = _loose_arguments(b, V, settings, changes)
    places, unknown = names.select(None, chosen.select), np.isnan(covariance.diagonal())
    with np.errstate(all="ignore"):
        constraints = read_constraints(chosen, x, names)
        if chosen.bounds is None and _is_unconstrained(constraints):
            warn(
                "CMLClimits knows no constraints here, since bare arrays carry none, so its confidence limits may "
                "cross the fit's bounds and constraints. Pass the fit whole, or its settings again; for a fit without "
                "constraints use CMLTlimits"
            )
        model = LocalModel.from_covariance(x, covariance, np.zeros(len(x)), constraints, names)
        if held := model.held_inequalities(unknown):
            warn(
                f"V gives no variance across {listing(held)}, so the limits treat that as an equality and may be far "
                "too narrow. For real intervals pass the fit whole"
            )
        reference = Reference.from_counts(chosen.num_obs, int(constraints.free.sum()), chosen.df)
        wald = Wald(model, reference, unknown, unknown & (not unknown.all()), HELD if held else FOUND)
        targets = [Target.parameter(place, names, constraints) for place in places]
        intervals = Intervals([wald.limits(target, chosen.alpha, chosen.boundary) for target in targets])
    return Limits(intervals, [names[place] for place in places], x[places], "Wald", chosen.alpha)


@documented(*_OF_LIMITS, **_SHARED)
def CMLPflClimits(
    b: Any,
    f: Any = None,
    dataset: Any = None,
    vars: Any = 0,
    fct: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Limits:
    """Compute profile likelihood confidence limits, by inverting the likelihood ratio test.

    Parameters
    ----------
    $b
    $f
    $data
    $settings
    **changes
        Any other field of `Settings`. With bare arrays, the fit's constraints must be given again, here or in
        ``settings``.

    Returns
    -------
    $limits

    Notes
    -----
    A fit that is passed whole needs no other argument. From bare arrays the model is first fitted again, from ``b``
    and under the settings of this call alone. Each limit takes several further fits, so ``select`` saves time.

    Examples
    --------
    >>> def lpr(b, z):
    ...     index = b[0] + b[1] * z[:, 1]
    ...     return -index - z[:, 0] * np.exp(-index)
    >>> strikes = cml.datasets.load("strikes")
    >>> result = cml.CML(strikes, 0, lpr, [3, 0])
    >>> np.array(cml.CMLPflClimits(result, select=2)).round(1)
    array([[-15.2,  -3.5]])
    """
    return _pfl_limits(CML, b, f, (dataset, vars, fct), settings, changes)


@documented(*_OF_LIMITS, **_SHARED)
def fastCMLPflClimits(
    b: Any,
    f: Any = None,
    dataset: Any = None,
    vars: Any = 0,
    fct: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Limits:
    """Compute profile likelihood confidence limits as `CMLPflClimits` does, by way of `fastCML`.

    Parameters
    ----------
    $b
    $f
    $data
    $settings
    **changes
        Any other field of `Settings`. With bare arrays, the fit's constraints must be given again, here or in
        ``settings``.

    Returns
    -------
    $limits
    """
    return _pfl_limits(fastCML, b, f, (dataset, vars, fct), settings, changes)


@documented(*_OF_A_PROFILE, **_SHARED)
def CMLProfile(
    dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a model, and compute and plot the likelihood profile of each parameter.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    $profiled

    See Also
    --------
    Result.profile : The native form.

    Notes
    -----
    A profile holds one parameter at each value of a grid, and maximises over the others. Its signed root, ``tau``, is
    a straight line where the log-likelihood is quadratic. Where it bends, prefer `CMLPflClimits` to Wald intervals.

    Examples
    --------
    >>> def lpr(b, z):
    ...     index = b[0] + b[1] * z[:, 1]
    ...     return -index - z[:, 0] * np.exp(-index)
    >>> strikes = cml.datasets.load("strikes")
    >>> outputs = cml.CMLProfile(strikes, 0, lpr, [3, 0], select=2, num_cat=4, output=0)
    >>> outputs.profiles["P02"]["tau"].to_numpy().round(1) + 0
    array([-2., -1.,  0.,  1.,  2.])
    """
    return _profiled(CML(dataset, vars, fct, start, settings, **changes))


@documented(*_OF_A_PROFILE, **_SHARED)
def fastCMLProfile(
    dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a model and profile its likelihood as `CMLProfile` does, by way of `fastCML`.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    $profiled
    """
    return _profiled(fastCML(dataset, vars, fct, start, settings, **changes))


def _pfl_limits(
    procedure: Callable[..., Result],
    b: Any,
    f: Any,
    model: tuple[Any, Any, Any],
    settings: Settings | None,
    changes: dict[str, Any],
) -> Limits:
    if whole := _of_whole_fit("lr", b, f, settings, changes):
        return whole
    result = procedure(*model, b, settings, **changes)
    if result.converged and not abs(result.f - shaped(f, (), "f")) <= _SAME_HEIGHT * max(abs(result.f), 1.0):
        warn(f"f is {f}, but the maximum reached from b is {result.f:.8g}; the limits are around that maximum")
    return result.conf_int("lr")


def _profiled(result: Result) -> Outputs:
    profiles = result.profile() if result.converged else None
    figure = profiles.plot() if profiles and result.settings.output != 0 else None
    return Outputs.of(*result, result=result, profiles=profiles, figure=figure)


def _is_unconstrained(constraints: Constraints) -> bool:
    stated = constraints.stated
    return not stated.count and not np.isfinite([stated.lower, stated.upper]).any()


def _of_whole_fit(
    method: str, first: Any, second: Any, settings: Settings | None, changes: dict[str, Any]
) -> Limits | None:
    result = first.result if isinstance(first, Outputs) else first
    if not isinstance(result, Result):
        return None
    if isinstance(second, Settings) and settings is None:
        second, settings = None, second
    if second is not None or set(changes) - set(_OF_LIMITS):
        raise InputError(f"a fit that is passed whole brings its own settings; only {', '.join(_OF_LIMITS)} may change")
    given = {name: value for name, value in (settings or Settings()).changed().items() if name in _OF_LIMITS}
    chosen = result.settings.replace(**(given | changes))
    return result.conf_int(method, chosen.alpha, Names(result.names).select(None, chosen.select), chosen.boundary)


def _loose_arguments(
    b: Any, cov: Any, settings: Settings | None, changes: dict[str, Any]
) -> tuple[Array, Array, Names, Settings]:
    chosen = resolve(Settings, settings, changes)
    x, names = read_start(b, chosen.par_names, label="b")
    if cov is None:
        raise InputError("pass the estimates and their covariance, or a fit whole")
    covariance = shaped(cov, (len(x), len(x)), "the covariance")
    known = np.nan_to_num(covariance)
    scale = np.sqrt(np.where(known.diagonal() > 0, known.diagonal(), 1.0))
    scaled = known / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > _ROUNDED or np.linalg.eigvalsh(scaled)[0] < -_ROUNDED:
        raise InputError("the covariance must be symmetric and positive semi-definite")
    if not (chosen.num_obs or chosen.df):
        warn(f"num_obs is not set (code {Code.NO_NUM_OBS:d}), so the limits use normal critical values")
    return x, covariance, names, chosen
