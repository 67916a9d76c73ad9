"""cml.fit."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.guard import Guarded
from cml.data.sources import is_dask, open_source
from cml.data.streaming import NEEDS_MEMORY
from cml.data.tables import Table, is_path, load
from cml.errors import Code, ConvergenceWarning, InputError, warn
from cml.estimation.predicting import IndexResult
from cml.estimation.result import Result
from cml.inference.covariance.choice import check_kind, chosen_kind
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted, Front
from cml.optimize.driver import maximise_likelihood
from cml.optimize.fallbacks.restarts import first_attempt
from cml.optimize.feasibility import starts_to_try
from cml.optimize.linear_algebra import tuned_for
from cml.optimize.run import Method
from cml.problem.blocks import in_blocks
from cml.problem.functions.binding import READING_DATA, check_separable
from cml.problem.indices.distribution import UserDistribution
from cml.problem.indices.elementwise import check_elementwise
from cml.problem.indices.equations import Equations
from cml.problem.indices.model import IndexModel, bind, listed_responses
from cml.problem.indices.objective import IndexObjective
from cml.problem.parameters import read_start
from cml.problem.problem import Problem, function_problem, index_problem
from cml.problem.sample.sample import Sample, Selection
from cml.problem.sample.selecting import Needs, select_sample
from cml.problem.user_calls import spreading
from cml.settings import Settings, naming_data, resolve, with_settings
from cml.settings.fields import missing_rule


@with_settings(
    Settings,
    *("constraints", "bounds", "eq_proc", "ineq_proc", "active", "cov_par", "cluster", "weight", "df", "alpha"),
    *("starts", "algorithm", "grad_proc", "jit", "max_iters", "max_time", "output", "title"),
)
def fit(
    loglik: Callable[..., Any] | IndexModel,
    start: Any = None,
    data: Any = None,
    settings: Settings | None = None,
    *,
    args: Any = None,
    where: Any = None,
    miss: str = "refuse",
    group: Any = None,
    **changes: Any,
) -> Result:
    r"""Maximise a log-likelihood under equality constraints, inequality constraints and bounds.

    Parameters
    ----------
    loglik : callable or IndexModel
        ``loglik(theta, data)`` returns the log-likelihood of each observation at the parameter vector ``theta``.
        It may return their total instead, which rules out weights and robust errors. Where the likelihood is
        undefined it may return NaN. Without data it may be ``loglik(theta)``.
    start : dict, array or Result
        The start values. A dict, such as ``{"mean": 0, "sigma": 1}``, also names the parameters. If it holds arrays,
        or `simplex`, `ordered`, `covariance` or `stationary`, then ``loglik`` reads each entry as ``theta.name``.
        For an `IndexModel` it may leave parameters out, or be ``None``; those start at 0.
    data : DataFrame, array, dict or path, optional
        Reaches ``loglik`` as it is given. A path is read into a data frame, or streamed if the file is large
        and the rows are independent. A Dask collection stays on its workers.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    args : tuple, optional
        In place of ``data``, further arguments: ``loglik(theta, *args)``.
    where : str or array of bool, optional
        The rows to use, as a condition such as ``"age > 17"`` or as a mask.
    miss : {"refuse", "drop"}, default "refuse"
        What to do with rows that lack a value which the likelihood uses.
    group : str or array, optional
        For a panel: a column name, or a label for each row. ``loglik`` then returns one value for each group, in
        order of first appearance, or a Series that is labelled by group.
    **changes
        Any other field of `Settings`, such as the matrices ``A``, ``B``, ``C`` and ``D`` of linear constraints.

    Returns
    -------
    Result
        The estimates and their covariance, with methods for confidence intervals and tests. Print it for a table.

    Raises
    ------
    InputError
        If the data, the start values, a constraint or a setting cannot be used. The message names the cause.

    Warns
    -----
    ConvergenceWarning
        If the return code is not 0. The message says what happened, and what to try.

    See Also
    --------
    minimize : The same fit, called as ``scipy.optimize.minimize`` is.
    IndexModel : A likelihood of linear indices, with formulas, predictions and marginal effects.

    Notes
    -----
    The problem is

    .. math:: \max_\theta \sum_i w_i \, \ell_i(\theta) \quad \text{subject to} \quad
              g(\theta) = 0, \quad h(\theta) \ge 0, \quad l \le \theta \le u.

    It is solved by sequential quadratic programming with a line search (Nocedal and Wright 2006, chapter 18).
    Return code 0 is a checked claim: the point is feasible, it meets the first-order (Karush-Kuhn-Tucker) conditions,
    and the likelihood curves upward in no feasible direction. That makes it a local maximum; ``starts`` looks for
    others.

    The covariance is :math:`Z (Z' H Z)^{-1} Z'`, where H is the Hessian of minus the log-likelihood, and the columns
    of Z span the directions that keep the equalities and the active inequalities. Near an inequality the estimates are
    not normally distributed, so the table and `Result.conf_int` invert a test in place of adding standard errors.

    References
    ----------
    Nocedal, J. and Wright, S. J. (2006). Numerical Optimization, 2nd edition. Springer.

    Schoenberg, R. (1997). Constrained maximum likelihood. Computational Economics 10, 251-266.

    Examples
    --------
    A gamma distribution for the lengths of 62 strikes, with a mean of at most 35 days:

    >>> from scipy import stats
    >>> def loglik(theta, days):
    ...     shape, scale = theta
    ...     return stats.gamma.logpdf(days, shape, scale=scale)
    >>> days = cml.datasets.load("strikes")["duration"]
    >>> start = {"shape": 1, "scale": 10}
    >>> result = cml.fit(loglik, start, days, bounds=(1e-8, None), constraints="shape*scale <= 35")
    >>> print(result.retcode, result.x.round(2), result.se.round(2))
    0 [ 0.88 39.99] [0.11 4.97]
    """
    settings = naming_data(resolve(Settings, settings, changes), data)
    if args is not None:
        if data is not None or isinstance(loglik, IndexModel):
            raise InputError("args takes the place of data, for a plain function; give one of them")
        data = (args if isinstance(args, tuple) else (args,)) or None
    if args is not None or data is None:
        own = {name: spreading(given, data) for name in READING_DATA if (given := getattr(settings, name))}
        loglik, settings = spreading(loglik, data), settings.replace(**own)
    selection, indexed = Selection(where, missing_rule("miss", miss) == "drop", group), isinstance(loglik, IndexModel)
    if group is not None and (indexed or settings.separable or settings.row or settings.lag):
        raise InputError("group is for a plain function that sees all rows; where rows are independent, use cluster")
    chooses = selection.drop or where is not None
    streamable = (indexed or settings.separable or settings.row) and not chooses
    source = open_source(data, settings) if streamable or is_dask(data) else None
    if source and (chooses or group is not None):
        raise InputError(NEEDS_MEMORY.format("where, miss or group"))
    data = source or (Table(data, settings) if indexed and is_path(data) else load(data))
    if isinstance(loglik, IndexModel):
        return announce(IndexResult(*_fit_index_model(loglik, data, start, settings, selection)))
    return announce(Result(*fit_function(loglik, data, start, settings, selection)))


def fit_function(
    loglik: Callable[..., Any], data: Any, start: Any, settings: Settings, selection: Selection
) -> tuple[Fitted, Covariance]:
    with np.errstate(all="ignore"):
        sample = select_sample(
            data, settings, selection, Needs(call=functools.partial(_at_start, loglik, start, settings))
        )
    problem, sample = prepare(loglik, start, sample)
    return estimate(problem, settings, sample, functools.partial(fit_function, loglik), plain=True)


def _at_start(loglik: Any, start: Any, settings: Settings, data: Any) -> Any:
    x, names = read_start(start, settings.par_names)
    return Guarded(in_blocks(loglik, names.layout))(x, data)


def prepare(loglik: Callable[..., Any], start: Any, sample: Sample) -> tuple[Problem, Sample]:
    with np.errstate(all="ignore"):
        return function_problem(loglik, start, sample, starts_to_try)


def _fit_index_model(
    model: IndexModel, data: Any, start: Any, settings: Settings, selection: Selection
) -> tuple[Fitted, Covariance, Equations]:
    with np.errstate(all="ignore"):
        bound = bind(model, data, settings, selection)
        problem = index_problem(bound.objective, *read_start(start, settings.par_names, bound.names), settings)
    return *estimate(
        problem, settings, bound.sample, functools.partial(_refit_index_model, bound.model)
    ), bound.equations


def _refit_index_model(model: IndexModel, *arguments: Any) -> tuple[Fitted, Covariance, Equations]:
    if not all(isinstance(one, str) for one in listed_responses(model.response)):
        raise InputError("simulated data cannot replace a response that is an array; name it as a column of the data")
    return _fit_index_model(model, *arguments)


def estimate(
    problem: Problem,
    settings: Settings,
    sample: Sample,
    front: Front,
    plain: bool = False,
    gauss: bool = False,
    method: Method = first_attempt,
) -> tuple[Fitted, Covariance]:
    check_kind(problem, settings, sample)
    _check_rows(problem, problem.start, early=True)
    solution = maximise_likelihood(problem, settings, method)
    _check_rows(problem := solution.problem, solution.x)
    if solution.cov_par:
        settings = settings.replace(cov_par=solution.cov_par)
    if plain and settings.separable:
        # At the solution: start values such as zeros often switch the dependence between rows off.
        with np.errstate(all="ignore"):
            check_separable(problem.objective.unrecorded, solution.x)
    fitted = Fitted(problem, solution, settings, sample, front, gauss=gauss)
    covariance = Covariance(fitted, chosen_kind(settings))
    with tuned_for(len(solution.x)):
        is_singular = covariance.kind != "none" and not covariance.available
    if solution.code == Code.CONVERGED and is_singular:
        detail = f"the estimates are a maximum, but the matrix of the {covariance.kind} covariance is singular"
        solution = solution.ending(Code.SINGULAR_HESSIAN, detail)
        fitted = dataclasses.replace(fitted, solution=solution)
    return fitted, covariance


def _check_rows(problem: Problem, x: Array, early: bool = False) -> None:
    """Start values such as zeros often switch a dependence between rows off, so only a long fit looks that early."""
    objective = problem.objective.unrecorded
    if (
        isinstance(objective, IndexObjective)
        and isinstance(objective.distribution, UserDistribution)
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
