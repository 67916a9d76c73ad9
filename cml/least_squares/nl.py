"""cml.nl: from a user's model and data to a least-squares fit."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.data.tables import load
from cml.errors import Code, InputError, describe_rows, warn
from cml.estimation.fit import announce
from cml.inference.fitted import Fitted
from cml.least_squares.commands import read_command
from cml.least_squares.linearisation import rss_at
from cml.least_squares.minimise import least_squares
from cml.least_squares.models import from_function, from_text
from cml.least_squares.report import print_log
from cml.least_squares.result import LeastSquaresResult, RegressionFit
from cml.least_squares.settings import LeastSquaresSettings, read_options
from cml.least_squares.variance import check_variance, warn_of_unsuited_variance
from cml.optimize.driver import maximise_likelihood
from cml.problem.constraints.reading import read_constraints
from cml.problem.problem import Problem
from cml.problem.sample.sample import Sample, Selection
from cml.settings import Settings, naming_data


def nl(
    model: str | Callable[..., Any], data: Any, initial: Any = None, settings: Settings | None = None, **options: Any
) -> LeastSquaresResult:
    """Nonlinear least squares.

    Parameters
    ----------
    model
        An equation such as ``"y = {b0=1}*(1 - exp(-{b1}*x))"``; a built-in curve such as ``"log4: y x"``;
        or a function ``model(theta, data)`` that returns the fitted values, with ``response=`` naming y.
        Text may be a whole command of Stata or G7.
    initial
        Start values, as a dict, as an earlier result, as text or in the order of the parameters.
        They override those in the model's text.
    **options
        nl's own (``vce``, ``weight``, ``where``, ``lnlsq``, ``loss``, ``method``, ...) and the engine's
        settings, constraints included.
    """
    model, initial, options = read_command(model, initial, options)
    chosen, data = naming_data(read_options(settings, options), data), load(data) if callable(model) else data
    with np.errstate(all="ignore"):
        fitted, regression_fit, chosen = _fit(
            model, data, initial, chosen, Selection(chosen.where, chosen.miss == "drop")
        )
        if chosen.log or chosen.trace:
            print_log(regression_fit.log, "residual SS" if regression_fit.squares else "loss", chosen.trace)
        result = LeastSquaresResult(fitted, regression_fit, chosen)
        if result.converged and chosen.vce != "none" and np.isnan(result.cov).all():
            detail = "the estimates are a minimum, but have no variance: too few observations, or dependent derivatives"
            solution = fitted.solution.ending(Code.SINGULAR_HESSIAN, detail)
            result = LeastSquaresResult(dataclasses.replace(fitted, solution=solution), regression_fit, chosen)
    return announce(result)


def _refit(model: Any, data: Any, start: Any, settings: LeastSquaresSettings, selection: Selection) -> tuple[Any, ...]:
    if not isinstance(settings.response, str | None):
        raise InputError("simulated data cannot replace a response that is an array; name it as a column of the data")
    with np.errstate(all="ignore"):
        return _fit(model, data, start, settings, selection)


def _fit(
    model: Any, data: Any, initial: Any, settings: LeastSquaresSettings, selection: Selection
) -> tuple[Fitted, RegressionFit, LeastSquaresSettings]:
    built, sample, settings = (from_function if callable(model) else from_text)(
        model, data, initial, settings, selection
    )
    sample = dataclasses.replace(sample, whole=data)
    check_variance(settings, built.own_loss is None)
    warn_of_unsuited_variance(settings, built.own_loss is not None and built.regression is not None)
    constraints, regression = read_constraints(settings, built.start, built.names), built.regression
    start, at = constraints.clip(built.start), None
    if regression is not None:
        regression.region, regression.start = constraints, start
        if len(rows := np.flatnonzero(~np.isfinite(regression.y))):
            raise InputError(
                f"the response {built.response} is not finite in {describe_rows(rows)}", Code.UNDEFINED_AT_START
            )
    if built.own_loss is None and regression is not None:
        fitted, regression, at, rss, log = least_squares(regression, built.names, constraints, settings, sample)
        loss = rss
    else:
        assert built.own_loss is not None
        fitted = _minimise_loss(Problem(built.own_loss, constraints, start, built.names), settings, sample)
        rss = rss_at(regression, regression.rows, fitted.solution.x) if regression else math.nan
        log, loss = [(-step.loglik, None) for step in fitted.solution.history], fitted.solution.cost
    if loss > built.least_penalty * (fitted.problem.objective.nobs or 1):
        warn("the penalties were imposed as constraints, but are so small that paying one might give a lower loss")
    is_loss = built.own_loss is not None and built.response != "last"
    described = built.response, built.expression, built.regressors
    fitted = dataclasses.replace(fitted, front=functools.partial(_refit, model), is_loss=is_loss)
    return fitted, RegressionFit(regression, at, rss, log, *described, built.own_loss is None), settings


def _minimise_loss(problem: Problem, settings: LeastSquaresSettings, sample: Sample) -> Fitted:
    if settings.method not in (None, "sqp") or settings.eps or settings.lnlsq is not None:
        raise InputError('a loss of your own, "zero" and "last" take neither lnlsq nor a least-squares method')
    solution = maximise_likelihood(problem, settings)
    fitted = Fitted(solution.problem, solution, settings, sample)
    return dataclasses.replace(fitted, degrees=(problem.objective.nobs or 0) - fitted.free_parameters)
