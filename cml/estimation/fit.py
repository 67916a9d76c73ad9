"""cml.fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.alignment import aligned, index_of
from cml.data.sources import is_dask, open_source
from cml.data.streaming import NEEDS_MEMORY
from cml.data.tables import Table, is_path, load
from cml.errors import Code, ConvergenceWarning, InputError, warn
from cml.estimation.advice import with_advice
from cml.estimation.predicting import IndexResult
from cml.estimation.recorded import solve_recorded
from cml.estimation.restating import qualified
from cml.estimation.result import Result
from cml.estimation.selection import Selection, grouped, select
from cml.inference.covariance.choice import check_kind, chosen_kind
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted, Origin
from cml.inference.refit import unwatched
from cml.optimize.feasibility import starts_to_try
from cml.problem.blocks import in_blocks
from cml.problem.functions.binding import check_separable
from cml.problem.indices.elementwise import check_elementwise
from cml.problem.indices.law import UserLaw
from cml.problem.indices.model import Bound, IndexModel, bind, listed_responses
from cml.problem.indices.objective import IndexObjective
from cml.problem.parameters import read_start
from cml.problem.problem import Problem, build_problem, index_problem
from cml.settings import Settings, naming_data, resolve
from cml.settings.fields import missing_rule


def fit(
    loglik: Callable[..., Any] | IndexModel,
    start: Any = None,
    data: Any = None,
    settings: Settings | None = None,
    *,
    where: Any = None,
    miss: str = "refuse",
    group: Any = None,
    **changes: Any,
) -> Result:
    """Maximise a likelihood under constraints.

    Parameters
    ----------
    loglik
        ``loglik(theta, data)``, which returns one value per observation or their total; or an IndexModel.
    start
        Start values: a sequence, a dict that also names the parameters, or an earlier result. If a dict holds
        arrays, or ``simplex``, ``ordered``, ``covariance`` or ``stationary``, then ``loglik`` reads ``theta.name``.
        For an IndexModel a dict may leave parameters out, and those start at 0.
    data
        Reaches ``loglik`` as it is given. A path is read into a data frame, or streamed if the file is large
        and the rows are independent. A Dask collection stays on its workers.
    where, miss
        A condition on the rows, as text or a mask. ``miss="drop"`` leaves out rows that lack a value which is used.
    group
        A column, or a label for each row. ``loglik`` then returns one value per group, in order of first appearance.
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
    indexed, drop = isinstance(loglik, IndexModel), missing_rule("miss", miss) == "drop"
    streamable = (indexed or settings.separable or settings.row) and not (drop or where is not None)
    source = open_source(data, settings) if streamable or is_dask(data) else None
    if source and (drop or where is not None or group is not None):
        raise InputError(NEEDS_MEMORY.format("where, miss or group"))
    data = source or (Table(data, settings) if indexed and is_path(data) else load(data))
    chosen = Selection(loglik, data, settings, group)
    if drop or where is not None:
        with np.errstate(all="ignore"):
            chosen = select(chosen, where, drop, functools.partial(_at_start, loglik, start, settings))
    fitted, covariance, bound = _fit(chosen, start)
    origin = Origin(chosen.data, functools.partial(_again, chosen))
    fitted = dataclasses.replace(fitted, origin=origin, dropped=chosen.dropped)
    if bound is None:
        return announce(Result(fitted, covariance))
    return announce(IndexResult(fitted, covariance, bound.equations, bound.table))


def _at_start(loglik: Any, start: Any, settings: Settings, data: Any) -> Any:
    x, names = read_start(start, settings.par_names)
    return in_blocks(loglik, names.layout)(x, data)


def _fit(chosen: Selection, start: Any) -> tuple[Fitted, Covariance, Bound | None]:
    loglik, data, settings = chosen[:3]
    groups, settings = (None, settings) if chosen.group is None else grouped(chosen)
    if not isinstance(loglik, IndexModel):
        problem = prepare(loglik, start, data, settings, groups.count if groups else None)
        return *estimate(problem, settings, groups or data, plain=True), None
    if data is None:  # its own Series label the rows
        settings = settings.replace(
            cluster=aligned(settings.cluster, index_of(loglik.response, loglik.equations), "cluster")
        )
    with np.errstate(all="ignore"):
        bound = bind(loglik, data, settings)
        problem = index_problem(bound.objective, *read_start(start, settings.par_names, bound.names), settings)
    return *estimate(problem, settings, data), bound


def _again(chosen: Selection, data: Any, start: Any) -> Fitted:
    if isinstance(model := chosen.loglik, IndexModel) and not all(
        isinstance(one, str) for one in listed_responses(model.response)
    ):
        raise InputError("simulated data cannot replace a response that is an array; name it as a column of the data")
    return _fit(chosen._replace(data=data, settings=unwatched(chosen.settings)), start)[0]


def prepare(
    loglik: Callable[..., Any] | IndexModel, start: Any, data: Any, settings: Settings, groups: int | None = None
) -> Problem:
    with np.errstate(all="ignore"):
        return build_problem(loglik, start, data, settings, starts_to_try, groups)


def estimate(
    problem: Problem, settings: Settings, data: Any, plain: bool = False, gauss: bool = False
) -> tuple[Fitted, Covariance]:
    check_kind(problem, settings, data)
    _check_rows(problem, problem.start, early=True)
    problem, solution = solve_recorded(problem, settings)
    problem, solution = qualified(problem, settings, solution)
    solution = with_advice(solution, problem)
    _check_rows(problem, solution.x)
    if solution.cov_par:
        settings = settings.replace(cov_par=solution.cov_par)
    if plain and settings.separable:
        # At the solution: start values such as zeros often switch the dependence between rows off.
        with np.errstate(all="ignore"):
            check_separable(problem.objective.unrecorded, solution.x)
    fitted = Fitted(problem, solution, settings, data, gauss=gauss)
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
