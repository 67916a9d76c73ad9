"""CML, fastCML and CMLSet."""

import functools
from collections.abc import Callable
from typing import Any

from cml.errors import Code, InputError
from cml.estimation.fit import announce, estimate, fit_function, prepare
from cml.estimation.refused import refused_result
from cml.estimation.result import Result
from cml.gauss.arguments import select_data
from cml.gauss.documenting import OF_A_FIT, documented
from cml.problem.parameters import read_start
from cml.settings import Settings, naming_data, resolve

# The faults that GAUSS reports through the return code, where the native front raises.
RETURNED = (Code.BAD_GRADIENT, Code.BAD_CONSTRAINTS, Code.BAD_WEIGHTS, Code.BAD_DATA_SET, Code.NO_NUM_OBS)


def CMLSet() -> Settings:
    """Return the default settings.

    There are no globals to reset, so a program needs this call only for settings to change with ``replace``.

    Returns
    -------
    Settings
    """
    return Settings()


@documented(*OF_A_FIT)
def CML(
    dataset: Any,
    vars: Any,
    fct: Callable[..., Any],
    start: Any,
    settings: Settings | None = None,
    **changes: Any,
) -> Result:
    """Maximise a log-likelihood under constraints, with the arguments and outputs of GAUSS's CML.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    Result
        It unpacks as ``x, f, g, cov, retcode``: the estimates, the mean log-likelihood, the gradient of minus that
        mean, the covariance of the estimates, and the return code. Kept whole, it has all methods of a `Result`.

    Raises
    ------
    InputError
        If an argument cannot be used, and GAUSS has no return code for the fault.

    Warns
    -----
    ConvergenceWarning
        If the return code is not 0.

    See Also
    --------
    fit : The native form, which hands the data to the function as it is.
    fastCML : The same fit with a faster solver of the quadratic programs.
    CMLPrt : Print the outputs.

    Notes
    -----
    As in GAUSS, a fault in the gradient (8), the constraints (9), the weights (12), the data set (34) or the number of
    observations (35) comes back as a return code, where `fit` raises an error. t ratios have N - K degrees of freedom.
    The quadratic programs are solved through cvxpy, unless ``qp_solver`` says otherwise.

    Examples
    --------
    An exponential regression for the lengths of 62 strikes, with a slope of at least -5:

    >>> def lpr(b, z):
    ...     index = b[0] + b[1] * z[:, 1]
    ...     return -index - z[:, 0] * np.exp(-index)
    >>> strikes = cml.datasets.load("strikes")
    >>> settings = cml.Settings.from_gauss(_cml_Bounds=[[-10, 10], [-5, 5]])
    >>> x, f, g, cov, retcode = cml.CML(strikes, ["duration", "uoutput"], lpr, [3, 0], settings)
    >>> print(retcode, x.round(2), round(f, 3))
    0 [ 3.75 -5.  ] -4.691
    """
    return run(dataset, vars, fct, start, with_solver(resolve(Settings, settings, changes), "cvxpy"))


@documented(*OF_A_FIT)
def fastCML(
    dataset: Any,
    vars: Any,
    fct: Callable[..., Any],
    start: Any,
    settings: Settings | None = None,
    **changes: Any,
) -> Result:
    """Maximise a log-likelihood as `CML` does, with DAQP as the solver of the quadratic programs.

    Unlike its namesake in GAUSS, it has every feature of `CML`.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    Result
        It unpacks as ``x, f, g, cov, retcode``; see `CML`.
    """
    return run(dataset, vars, fct, start, with_solver(resolve(Settings, settings, changes), "daqp"))


def with_solver(settings: Settings, default: str) -> Any:
    return settings if settings.qp_solver else settings.replace(qp_solver=default)


def run(dataset: Any, columns: Any, fct: Callable[..., Any], start: Any, settings: Settings) -> Result:
    try:
        problem, sample = prepare(fct, start, select_data(dataset, columns, naming_data(settings, dataset)))
        if problem.objective.nobs is None:
            raise InputError("the log-likelihood returns a total and there is no data, so set num_obs", Code.NO_NUM_OBS)
        front = functools.partial(fit_function, fct)
        result = Result(*estimate(problem, sample.settings, sample, front, plain=True, gauss=True))
    except InputError as error:
        if error.retcode not in RETURNED:
            raise
        result = Result(*refused_result(*read_start(start, settings.par_names), settings, error))
    return announce(result)
