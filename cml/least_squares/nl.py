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
from cml.settings import Settings, naming_data, with_settings


@with_settings(
    LeastSquaresSettings,
    *("response", "parameters", "nparameters", "template", "lnlsq", "loss", "constraints", "bounds"),
    *("where", "miss", "variables", "weight", "weight_type", "sigma"),
    *("vce", "cluster", "hac_lags", "hac_kernel", "noconstant", "hasconstant", "alpha"),
    *("method", "eps", "delta", "search", "starts", "max_iters", "title", "title2", "log", "trace"),
)
def nl(
    model: str | Callable[..., Any], data: Any, initial: Any = None, settings: Settings | None = None, **options: Any
) -> LeastSquaresResult:
    r"""Fit a regression function by nonlinear least squares, with or without constraints.

    Parameters
    ----------
    model : str or callable
        An equation with its parameters in braces, such as ``"y = {b0=1}*(1 - exp(-{b1}*x))"``; a built-in curve, such
        as ``"log4: y x"``; or a whole command of Stata or G7. It may also be a function ``model(theta, data)`` that
        returns the fitted values, with ``response`` naming y.
    data : DataFrame, array, dict or path
        The columns that the model names. A function gets the data as it is given, or a data frame for a path.
    initial : dict, array, str or Result, optional
        The start values: by name, in the order of the parameters, as text such as ``"b0 1 b1 .3"``, or as an earlier
        result. They override those in the model's text.
    settings : Settings, optional
        Options that were collected beforehand. A keyword overrides the field of its name.
    **options
        Any other field of `Settings`, except ``num_obs``, ``lag`` and derivatives of your own. Stata's words work too:
        ``level`` (in percent), ``iterate``, and ``aweight``, ``fweight``, ``iweight`` or ``pweight`` in place of
        ``weight`` and ``weight_type``. An option that is none of these goes to a model or template that takes it.

    Returns
    -------
    LeastSquaresResult
        A `Result` that also has the analysis of variance, predictions and residuals. Print it for a table.

    Raises
    ------
    InputError
        If the model, the data or an option cannot be used. The message names the cause.

    Warns
    -----
    ConvergenceWarning
        If the return code is not 0.

    See Also
    --------
    mlexp : Maximise a log-likelihood that is written in the same language.

    Notes
    -----
    The estimates minimise the residual sum of squares

    .. math:: S(\theta) = \sum_i w_i \, (y_i - f(x_i, \theta))^2,

    which is maximum likelihood if the errors are independent and normal. Their default covariance is :math:`s^2
    (J'WJ)^{-1}`, where J holds the derivatives of the fitted values, and :math:`s^2 = S / (N - K)` for K free
    parameters. Active constraints are projected out, as in `fit`.

    That covariance treats f as linear near the estimates. Where it is not, ``conf_int("lr")`` gives better confidence
    intervals, by profiling the sum of squares (Bates and Watts 1988, chapter 6).

    References
    ----------
    Bates, D. M. and Watts, D. G. (1988). Nonlinear Regression Analysis and Its Applications. Wiley.

    Moré, J. J. (1978). The Levenberg-Marquardt algorithm: implementation and theory. In Numerical Analysis, Lecture
    Notes in Mathematics 630, 105-116. Springer.

    Examples
    --------
    The Michaelis-Menten curve for the rate of an enzyme's reaction:

    >>> enzyme = cml.datasets.load("puromycin")
    >>> result = cml.nl("rate = {top=100}*conc/({half=1} + conc)", enzyme, where="state == 'treated'")
    >>> print(result.params.round(3).to_dict(), round(result.rmse, 2))
    {'top': 212.684, 'half': 0.064} 10.93
    >>> print(result.conf_int("lr")["top"].round(1))
    [197.3 229.3]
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
