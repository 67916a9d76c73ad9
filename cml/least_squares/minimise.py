"""A least-squares fit, from its methods' solution to one on the scale of the estimated error variance."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from cml.arrays import EPS, Array
from cml.errors import Code
from cml.inference.fitted import Fitted
from cml.least_squares.linearisation import Linearisation, linearise
from cml.least_squares.methods import Methods, choose_method
from cml.least_squares.recorded import RecordedRegression, with_recorded_function
from cml.least_squares.regression import Regression
from cml.least_squares.settings import LeastSquaresSettings
from cml.optimize.diagnosis.redundancy import with_remarks
from cml.optimize.driver import maximise
from cml.optimize.iterate import Iterate
from cml.optimize.run import Run
from cml.optimize.solution import Solution
from cml.optimize.solve import sqp, with_hessian
from cml.problem.constraints.canonical import Constraints
from cml.problem.objective import Derivatives, Point
from cml.problem.parameters import Names
from cml.problem.problem import Problem
from cml.problem.sample.sample import Sample
from cml.settings import Settings

_DIR_TOL = 1e-7  # least squares is held to more digits than a likelihood


class LeastSquares(NamedTuple):
    """``at`` is the linearisation at the estimates, and ``log`` has each iteration's sum of squares and point."""

    fitted: Fitted
    regression: Regression
    at: Linearisation | None
    rss: float
    log: list[tuple[float, Array | None]]


def least_squares(
    plain: Regression, names: Names, constraints: Constraints, settings: LeastSquaresSettings, sample: Sample
) -> LeastSquares:
    methods = Methods(with_recorded_function(plain, settings), settings, choose_method(settings, constraints))
    problem = Problem(methods.regression.objective(settings, methods.variance, 0.0), constraints, plain.start, names)
    of_run = settings.replace(delta=0.0) if settings.delta else settings  # to the SQP solver, delta is another thing
    found, points, run = maximise(problem, of_run, methods.first, methods.fallbacks)
    regression, to_squares, known = methods.regression, 2 * methods.variance, settings._known_variance
    if isinstance(regression, RecordedRegression):
        regression.recorded.settled = found.x
    nobs, rss = regression.rows.total_weight, to_squares * found.cost
    size = Fitted(found.problem, found, settings).free_parameters if methods.name == "sqp" else len(found.x)
    degrees = nobs - size - regression.absorbed
    variance = known or methods.floored(rss / max(degrees, 1.0))
    offset = (rss / (2 * variance) + _normal_loglik(methods, settings, rss)) / nobs if math.isfinite(rss) else 0.0
    problem = dataclasses.replace(found.problem, objective=regression.objective(settings, variance, offset))
    solution = dataclasses.replace(found, problem=problem, cost=rss / (2 * variance) - offset * nobs)
    if found.code == Code.CONVERGED and (at := methods.linearisation(found)) is not None:
        solution = _with_derivatives(solution, at, variance, nobs * (1 + abs(offset)))
    else:
        solution = _refined(run, solution, settings) if found.stationary else with_hessian(solution, settings)
        at = linearise(regression, regression.rows, solution.x) if solution.stationary or solution.unchecked else None
        if at is not None and (iterate := solution.iterate) is not None:
            rss, known_derivatives = at.rss, iterate.derivatives
            derivatives = dataclasses.replace(known_derivatives, hessian=_information(at, problem, variance))
            solution = dataclasses.replace(solution, iterate=dataclasses.replace(iterate, derivatives=derivatives))
    log: list[tuple[float, Array | None]] = [
        (-to_squares * step.loglik, x) for step, x in zip(found.history, points, strict=True)
    ]
    history = [
        step._replace(loglik=_normal_loglik(methods, settings, squares))
        for step, (squares, _) in zip(found.history, log, strict=True)
    ]
    optima = [one._replace(cost=to_squares * one.cost) for one in found.optima]
    solution = dataclasses.replace(
        solution, history=history, optima=optima, problem=problem, snapshots=found.snapshots, minutes=found.minutes
    )
    problem.objective.evaluations += len(history) + 1
    fitted = Fitted(problem, solution, settings, sample, degrees=degrees, known_scale=known is not None)
    return LeastSquares(fitted, regression, at, rss, log)


@np.errstate(all="ignore")
def _refined(run: Run, solution: Solution, settings: LeastSquaresSettings) -> Solution:
    """The same minimum, with tolerances and multipliers in the units of the errors."""
    problem = dataclasses.replace(solution.problem, start=solution.x)
    algorithm = {"algorithm": "auto", "switch": None, "delta": 0.0, "grad_check_tol": 0.0, "df_tol": 0.0}
    for closer in (settings.replace(**algorithm, dir_tol=min(settings.dir_tol, _DIR_TOL)), Settings()):
        found = (refinement := run.auxiliary(closer)).attempt(problem, solution.x, sqp)
        if found.stationary or refinement.ended or not math.isfinite(solution.cost):
            break
    return with_remarks(found)


def _normal_loglik(methods: Methods, settings: LeastSquaresSettings, rss: float) -> float:
    nobs, weights = methods.regression.rows.total_weight, methods.regression.rows.weights
    spread = np.log(weights[weights > 0]).sum() if weights is not None and settings.weight_type == "analytic" else 0.0
    if known := settings._known_variance:
        return float(spread - nobs * math.log(2 * math.pi * known) - rss / known) / 2
    return float(spread - nobs * (1 + math.log(2 * math.pi * methods.floored(rss / nobs)))) / 2


def _information(at: Linearisation, problem: Problem, variance: float) -> Array:
    free = problem.constraints.free
    return at.triangle.T @ at.triangle * np.outer(free, free) / variance


def _with_derivatives(solution: Solution, at: Linearisation, variance: float, magnitude: float) -> Solution:
    """Those of the Gauss-Newton regression."""
    hessian, point = _information(at, solution.problem, variance), Point(solution.x, solution.cost, magnitude)
    gradient = hessian @ (point.x - at.x) - at.projected @ at.triangle / variance
    lengths, noise = np.sqrt(magnitude / hessian.diagonal()), EPS * magnitude + at.noise / variance
    derivatives = Derivatives.exact(gradient, hessian, lengths, magnitude, noise)
    iterate = Iterate.at(point, derivatives, solution.problem.constraints, None)
    return dataclasses.replace(
        solution, gradient=gradient, iterate=iterate, lagrangian_hessian=hessian, confirmed=False
    )
