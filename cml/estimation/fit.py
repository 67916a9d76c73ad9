"""cml.fit."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.alignment import aligned, index_of
from cml.data.sources import is_dask, open_source
from cml.data.tables import Table, is_path, load
from cml.errors import Code, ConvergenceWarning, warn
from cml.estimation.advice import with_advice
from cml.estimation.recorded import solve_recorded
from cml.estimation.result import Result
from cml.inference.covariance.choice import check_kind, chosen_kind
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.optimize.feasibility import starts_to_try
from cml.problem.functions.binding import check_separable
from cml.problem.indices.elementwise import check_elementwise
from cml.problem.indices.law import UserLaw
from cml.problem.indices.model import IndexModel
from cml.problem.indices.objective import IndexObjective
from cml.problem.problem import Problem, build_problem
from cml.settings import Settings, naming_data, resolve


def fit(
    loglik: Callable[..., Any] | IndexModel,
    start: Any = None,
    data: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Result:
    """Maximise a likelihood under constraints.

    Parameters
    ----------
    loglik
        ``loglik(theta, data)``, which returns one value per observation or their total; or an IndexModel.
    start
        Start values: a sequence, or a dict that also names the parameters. For an IndexModel a dict
        may leave parameters out, and those start at 0.
    data
        Reaches ``loglik`` as it is given. A path is read into a data frame, or streamed if the file is large
        and the rows are independent. A Dask collection stays on its workers.
    settings, **changes
        A Settings object, and changes to any of its fields.

    Returns
    -------
    Result
        Return code 0 is a checked claim: the point is feasible and stationary, and no feasible direction
        curves upward. Any other code comes with a ConvergenceWarning that says what to try.

    Examples
    --------
    >>> result = fit(lambda p, y: y * np.log(p[0]) - p[0], {"rate": 1}, np.array([2.0, 3.0, 7.0]))
    >>> print(result.x.round(4), result.se.round(4))
    [4.] [1.1547]
    """
    settings = naming_data(resolve(Settings, settings, changes), data)
    indexed = isinstance(loglik, IndexModel)
    source = open_source(data, settings) if indexed or settings.separable or settings.row or is_dask(data) else None
    data = source or (Table(data, settings) if indexed and is_path(data) else load(data))
    if isinstance(loglik, IndexModel) and data is None:  # its own Series label the rows
        settings = settings.replace(
            cluster=aligned(settings.cluster, index_of(loglik.response, loglik.equations), "cluster")
        )
    problem = prepare(loglik, start, data, settings)
    return announce(Result(*estimate(problem, settings, data, plain=not indexed)))


def prepare(loglik: Callable[..., Any] | IndexModel, start: Any, data: Any, settings: Settings) -> Problem:
    with np.errstate(all="ignore"):
        return build_problem(loglik, start, data, settings, starts_to_try)


def estimate(problem: Problem, settings: Settings, data: Any, plain: bool = False) -> tuple[Fitted, Covariance]:
    check_kind(problem, settings, data)
    _check_rows(problem, problem.start, early=True)
    problem, solution = solve_recorded(problem, settings)
    solution = with_advice(solution, problem)
    _check_rows(problem, solution.x)
    if solution.cov_par:
        settings = settings.replace(cov_par=solution.cov_par)
    if plain and settings.separable:
        # At the solution: start values such as zeros often switch the dependence between rows off.
        with np.errstate(all="ignore"):
            check_separable(problem.objective.unrecorded, solution.x)
    fitted = Fitted(problem, solution, settings, data)
    covariance = Covariance(fitted, chosen_kind(settings))
    if solution.code == Code.CONVERGED and covariance.kind != "none" and not covariance.available:
        detail = f"the estimates are a maximum, but the matrix of the {covariance.kind} covariance is singular"
        solution = dataclasses.replace(solution, code=Code.SINGULAR_HESSIAN, detail=detail)
        fitted = dataclasses.replace(fitted, solution=solution)
    return fitted, covariance


def _check_rows(problem: Problem, x: Array, early: bool = False) -> None:
    """Start values such as zeros often switch a dependence between rows off, so only a long fit looks that early."""
    objective = problem.objective.unrecorded
    if (
        isinstance(objective, IndexObjective)
        and isinstance(objective.law, UserLaw)
        and not (early and objective.rows.is_whole)
    ):
        with np.errstate(all="ignore"):
            check_elementwise(objective, x)


R = TypeVar("R", bound=Result)


def announce(result: R) -> R:
    if not result.converged:
        warn(f"return code {result.retcode}, {result.message}", ConvergenceWarning)
    if remark := result._covariance.remark:
        warn(remark)
    return result
