"""CML, fastCML and CMLSet."""

import functools
from collections.abc import Callable
from typing import Any

from cml.errors import Code, InputError
from cml.estimation.fit import announce, estimate, fit_function, prepare
from cml.estimation.refused import refused_result
from cml.estimation.result import Result
from cml.gauss.arguments import select_data
from cml.problem.parameters import read_start
from cml.settings import Settings, naming_data, resolve

# The faults that GAUSS reports through the return code, where the native front raises.
RETURNED = (Code.BAD_GRADIENT, Code.BAD_CONSTRAINTS, Code.BAD_WEIGHTS, Code.BAD_DATA_SET, Code.NO_NUM_OBS)


def CMLSet() -> Settings:
    """The default settings."""
    return Settings()


def CML(
    dataset: Any,
    vars: Any,
    fct: Callable[..., Any],
    start: Any,
    settings: Settings | None = None,
    **changes: Any,
) -> Result:
    """Constrained maximum likelihood: ``x, f, g, cov, retcode = CML(dataset, vars, fct, start)``.

    ``dataset`` is a matrix, a table, a file name, or 0 for none. ``vars`` selects its columns by name or
    by number from 1; 0 selects all. ``fct(theta, z)`` gets those columns as a 2-D float array.
    Quadratic programs go through cvxpy unless ``qp_solver`` says otherwise.
    """
    return run(dataset, vars, fct, start, with_solver(resolve(Settings, settings, changes), "cvxpy"))


def fastCML(
    dataset: Any,
    vars: Any,
    fct: Callable[..., Any],
    start: Any,
    settings: Settings | None = None,
    **changes: Any,
) -> Result:
    """CML with DAQP for the quadratic programs."""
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
