"""cml.nl: from a user's model and data to a least-squares fit."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.alignment import index_of
from cml.data.per_row import per_row
from cml.data.rows import Rows
from cml.data.tables import Table, load, take_rows
from cml.errors import Code, InputError, describe_rows
from cml.estimation.fit import announce
from cml.estimation.recorded import solve_recorded
from cml.inference.fitted import Fitted
from cml.least_squares.curves import template_call, write_out
from cml.least_squares.linearisation import rss_at
from cml.least_squares.minimise import LeastSquares
from cml.least_squares.recorded import RecordedRegression, with_recorded_function
from cml.least_squares.regression import FunctionRegression, Regression, TextRegression
from cml.least_squares.report import print_log
from cml.least_squares.result import LeastSquaresResult, Regressed
from cml.least_squares.settings import LeastSquaresSettings, read_options
from cml.least_squares.variance import check_variance, warn_of_unsuited_variance
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reading import read_constraints
from cml.problem.indices.expression import expression_objective, model_text, select_rows
from cml.problem.objective import Objective
from cml.problem.parameters import Names, read_start
from cml.problem.problem import Problem
from cml.problem.weights import checked_weights
from cml.settings import Settings, naming_data


class _Model(NamedTuple):
    regression: Regression | None
    own_loss: Objective | None
    start: Array
    names: Names
    response: str
    expression: str
    regressors: list[str]


def nl(
    model: str | Callable[..., Any], data: Any, initial: Any = None, settings: Settings | None = None, **options: Any
) -> LeastSquaresResult:
    """Nonlinear least squares.

    Parameters
    ----------
    model
        An equation such as ``"y = {b0=1}*(1 - exp(-{b1}*x))"``; a built-in curve such as ``"log4: y x"``;
        or a function ``model(theta, data)`` that returns the fitted values, with ``response=`` naming y.
    initial
        Start values, as a dict or in the order of the parameters. They override those in the text.
    **options
        nl's own (``vce``, ``weight``, ``where``, ``lnlsq``, ``loss``, ``method``, ...) and the engine's
        settings, constraints included.
    """
    chosen, data = naming_data(read_options(settings, options), data), load(data) if callable(model) else data
    with np.errstate(all="ignore"):
        built, table, chosen, kept = (_from_function if callable(model) else _from_text)(model, data, initial, chosen)
        check_variance(chosen, built.own_loss is None)
        warn_of_unsuited_variance(chosen, built.own_loss is not None and built.regression is not None)
        constraints, regression = read_constraints(chosen, built.start, built.names), built.regression
        start, at = constraints.clip(built.start), None
        if regression is not None:
            regression.region, regression.start = constraints, start
            if len(rows := np.flatnonzero(~np.isfinite(regression.y))):
                raise InputError(
                    f"the response {built.response} is not finite in {describe_rows(rows)}", Code.UNDEFINED_AT_START
                )
        if built.own_loss is None and regression is not None:
            regression, run, fitted, rss = _least_squares(regression, built.names, constraints, chosen, table)
            at, log = run.at, run.log
        else:
            assert built.own_loss is not None
            fitted = _minimise_loss(Problem(built.own_loss, constraints, start, built.names), chosen, table)
            rss = rss_at(regression, regression.rows, fitted.solution.x) if regression else math.nan
            log = [(-step.loglik, None) for step in fitted.solution.history]
        if chosen.log or chosen.trace:
            print_log(log, "residual SS" if built.own_loss is None else "loss", chosen.trace)
        sample = np.ones(fitted.problem.objective.rows.count, dtype=bool) if kept is None else kept
        regressed = Regressed(regression, at, rss, log, *built[4:], sample, built.own_loss is None)
        result = LeastSquaresResult(fitted, regressed, chosen)
        if result.converged and chosen.vce != "none" and np.isnan(result.cov).all():
            detail = "the estimates are a minimum, but have no variance: too few observations, or dependent derivatives"
            solution = dataclasses.replace(fitted.solution, code=Code.SINGULAR_HESSIAN, detail=detail)
            result = LeastSquaresResult(dataclasses.replace(fitted, solution=solution), regressed, chosen)
    return announce(result)


def _least_squares(
    plain: Regression, names: Names, constraints: Constraints, settings: LeastSquaresSettings, table: Table
) -> tuple[Regression, LeastSquares, Fitted, float]:
    """On a recording of the function where that pays, and again without it on any doubt."""
    regression = with_recorded_function(plain, settings)
    while True:
        run = LeastSquares(regression, constraints, names, settings)
        fitted, rss = run.fit(plain.start, table)
        if not (isinstance(regression, RecordedRegression) and (doubt := regression.doubt(fitted))):
            return regression, run, fitted, rss
        regression, plain.jit = plain, f"off: {doubt}"


def _minimise_loss(problem: Problem, settings: LeastSquaresSettings, table: Table | None) -> Fitted:
    if settings.method not in (None, "sqp") or settings.eps or settings.lnlsq is not None:
        raise InputError('a loss of your own, "zero" and "last" take neither lnlsq nor a least-squares method')
    size = int(problem.constraints.free.sum() - problem.constraints.equality.sum())
    problem, solution = solve_recorded(problem, settings)
    return Fitted(problem, solution, settings, table, (problem.objective.nobs or 0) - size)


def _select(table: Table, settings: Any, used: list[str]) -> tuple[Table, Any, Array | None, Array | None]:
    """Rows of weight 0 drop out, as in Stata. Analytic and sampling weights are scaled to a mean of 1."""
    dropping = used if settings.miss == "drop" else None
    dropping = [*(dropping or ()), *settings.variables] if settings.variables else dropping
    part, narrowed, kept = select_rows(table, settings, used, settings.where, dropping)
    if settings.weight is None:
        return part, narrowed, kept, None
    weights = checked_weights(per_row(narrowed.weight, part, narrowed, "weight").numbers(), part.count)
    if not weights.all():
        kept = np.ones(table.count, dtype=bool) if kept is None else kept
        kept[kept] = weights > 0
        part, narrowed, kept = select_rows(table, settings, used, kept, None)
        weights = weights[weights > 0]
    if settings.weight_type == "frequency" and len(rows := np.flatnonzero(weights % 1)):
        raise InputError(
            f"frequency weights must be whole numbers, but are not in {describe_rows(rows)}", Code.BAD_WEIGHTS
        )
    relative = settings.weight_type in ("analytic", "sampling")
    return part, narrowed, kept, weights / weights.mean() if relative else weights


def _from_text(
    model: Any, data: Any, initial: Any, settings: LeastSquaresSettings
) -> tuple[_Model, Table, Any, Array | None]:
    if settings.response is not None or settings.parameters or settings.nparameters:
        raise InputError("response, parameters and nparameters are for a Python function; an equation names its own")
    table, starts = Table(data, settings), dict[str, float]()
    if called := template_call(model) if isinstance(model, str) else None:
        part, _, _, weights = _select(table, settings, called[1])
        model, starts = write_out(*called, part, weights, settings.template)
    elif settings.template:
        raise InputError('a template is called as "name: columns"')
    text = model_text(table)
    label, left, right = text.equation(model)
    loss = settings.loss
    if loss is not None and left is None:
        raise InputError('"zero" and "last" are losses themselves, and take no other')
    if isinstance(loss, str) and left is not None:
        loss = text.expression(loss, obs=left, pred=right)
    elif loss is not None and not callable(loss):
        raise InputError('loss must be text in obs and pred, such as "abs(obs - pred)", or a function')
    if not text.starts:
        raise InputError("the equation has no parameter; write one in braces, like {b}")
    used = text.columns(*(term for term in (left, right, loss) if term is not None and not callable(term)))
    table, settings, kept, weights = _select(table, settings, used)
    defaults = np.array([(text.starts | starts)[name] for name in text.parameters])
    start, names = read_start(initial, settings.par_names, text.parameters, defaults, "initial")
    regression = own_loss = None
    if left is None:
        own_loss = _g7_objective(text, label, right, table, weights, settings)
        settings = settings.replace(vce="robust") if label == "zero" and settings.vce == "gnr" else settings
    else:
        regression = TextRegression(text, left, right, table, weights, settings, settings.lnlsq)
        own_loss = None if loss is None else regression.loss_objective(settings, loss)
    return (
        _Model(regression, own_loss, start, names, label.strip("`"), model, text.columns(right)),
        table,
        settings,
        kept,
    )


def _g7_objective(
    text: Any, label: str, right: Any, table: Table, weights: Array | None, settings: LeastSquaresSettings
) -> Objective:
    objective = expression_objective(text, -right, table, weights, settings)
    if label == "last":
        if weights is not None or settings.vce not in ("gnr", "none"):
            raise InputError('"last" is one number, so it takes no weights and only the default variance')
        rows = objective.rows
        objective = objective.on_rows(
            Rows(rows.take, rows.count, weights=1.0 * (np.arange(rows.count) == rows.count - 1))
        )
        objective.nobs, objective.by_observation = rows.count, False
    return objective.as_chosen(settings)


def _from_function(
    function: Any, data: Any, initial: Any, settings: LeastSquaresSettings
) -> tuple[_Model, Table, Any, Array | None]:
    if settings.response is None or settings.template:
        raise InputError("a Python function needs response= (a column name or an array), and takes no template")
    response = settings.response
    named = isinstance(response, str)
    by_name = (
        named
        or settings.variables
        or any(isinstance(value, str) for value in (settings.weight, settings.cluster, settings.where))
    )
    y = None if named else per_row(response, data, settings, "response").numbers()
    whole = Table(data, settings) if by_name else Table({"response": y})
    if not by_name and (index := index_of(data, response)) is not None and len(index) == whole.count:
        whole.index = index
    if y is not None and len(y) != whole.count:
        raise InputError(f"response has {len(y):,} values for {whole.count:,} rows")
    table, settings, kept, weights = _select(whole, settings, [response] if named else [] if by_name else ["response"])
    y = whole.numbers(response) if y is None else y
    if kept is not None:
        data, y = take_rows(data, np.flatnonzero(kept)), y[kept]
    count = settings.nparameters or len(settings.parameters or ())
    given = settings.parameters or ([f"b{number}" for number in range(1, count + 1)] if count else None)
    if given is not None and len(given) != count:
        raise InputError(f"parameters has {len(given)} names, but nparameters is {count}")
    if given is None and initial is not None and not hasattr(initial, "keys"):
        given = [f"b{number}" for number in range(1, np.size(initial) + 1)]
    start, names = read_start(initial, settings.par_names, given, label="initial")
    regression = FunctionRegression(function, data, y, weights, settings, settings.lnlsq)
    own_loss = None if settings.loss is None else regression.loss_objective(settings, settings.loss)
    label = response if named else "response"
    expression = f"{label} = {getattr(function, '__name__', 'function')}(theta, data)"
    return _Model(regression, own_loss, start, names, label, expression, []), table, settings, kept
