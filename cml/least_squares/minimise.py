"""Choosing and running the method of a least-squares fit, and handing its result to the engine's inference."""

import dataclasses
import math
import time

import numpy as np

from cml.arrays import EPS, TINY, Array
from cml.errors import Code, InputError
from cml.inference.fitted import Fitted
from cml.inference.refit import quietly
from cml.least_squares.gauss_newton import gauss_newton
from cml.least_squares.levenberg_marquardt import Minimisation, descend, is_regular, may_be_saddle
from cml.least_squares.linearisation import Linearisation, linearise, rss_at
from cml.least_squares.regression import Regression
from cml.least_squares.settings import STATA_DELTA, STATA_EPS, LeastSquaresSettings
from cml.optimize.driver import by_sqp, maximise
from cml.optimize.fallbacks.restating import qualified, with_remarks
from cml.optimize.iterate import Iterate
from cml.optimize.solution import Iteration, Solution
from cml.optimize.watch.monitor import is_watched
from cml.problem.constraints.canonical import Constraints
from cml.problem.functions.numerical import asks_for_differences
from cml.problem.objective import Derivatives, Point
from cml.problem.parameters import Names
from cml.problem.problem import Problem
from cml.problem.sample.sample import Sample
from cml.settings import Settings

# Settings that only the SQP solver can obey.
_OF_SQP = {
    "algorithm", "switch", "qp_solver", "trust", "trust_radius", "trust_region", "line_search", "max_try", "extrap",
    "interp", "grid_search", "grid_search_radius", "rand_radius", "dir_tol", "scaled_grad_tol", "df_tol",
}  # fmt: skip
_DETAILS = {
    Code.MAX_ITERATIONS: "raise max_iters, or start again from these estimates",
    Code.MAX_TIME: "raise max_time (minutes), or start again from these estimates",
    Code.GRADIENT_FAILED: "the function is undefined right beside these values",
    Code.FORCED_EXIT: "the steps fell below eps short of the minimum; lower eps, or use the default method",
}
_DIR_TOL = 1e-7  # least squares is held to more digits than a likelihood
_SHORT = 1e-3  # squared standard errors from the minimum, at which Stata's rule has stopped too early
_STALE = 1e-3  # of a variance: a fall after which its tolerances mean nothing
_NO_GAIN = 1e-14  # of the response's sum of squares


def choose_method(settings: LeastSquaresSettings, constraints: Constraints) -> str:
    stata = settings.eps is not None or bool(settings.delta)
    needs_sqp = (
        bool(constraints.stated.count or constraints.bounded or _OF_SQP & settings.changed().keys())
        or asks_for_differences(settings)
        or is_watched(settings)
    )
    method = settings.method or ("sqp" if needs_sqp else "gauss-newton" if stata else "lm")
    if needs_sqp and method != "sqp":
        raise InputError(
            f"the {method} method takes no constraints and no settings of the SQP solver; leave method out"
        )
    if settings.delta and method != "gauss-newton":
        raise InputError('delta belongs to method="gauss-newton"')
    return method


class LeastSquares:
    """Runs one method. ``at`` is the linearisation at the result, and ``log`` the steps of the best run."""

    def __init__(
        self, regression: Regression, constraints: Constraints, names: Names, settings: LeastSquaresSettings
    ) -> None:
        self._regression = regression
        self._rows = regression.rows
        self._constraints = constraints
        self._names = names
        self._settings = settings
        self.method = choose_method(settings, constraints)
        self._runs: dict[bytes, Minimisation] = {}
        self._variance = 1.0
        self.at: Linearisation | None = None
        self.log: list[tuple[float, Array | None]] = []

    def fit(self, start: Array, data: Sample) -> tuple[Fitted, float]:
        """The fit on the scale of the estimated error variance, and its residual sum of squares."""
        regression, rows, settings = self._regression, self._rows, self._settings
        sample = rows.sample(2000) if rows.width else rows
        self._variance = self._floored(rss_at(regression, sample, start) / sample.total_weight)
        problem = self._problem(start, self._variance, 0.0)
        problem, found = qualified(problem, settings, maximise(problem, settings, self._run))
        self._constraints = problem.constraints
        minimisation = self._runs.get(found.x.tobytes())
        points: list[Array | None] = [x for _, x in minimisation.log] if minimisation else []
        points = [None] * (len(found.history) - len(points)) + points
        self.log = [(-2 * self._variance * step.loglik, x) for step, x in zip(found.history, points, strict=True)]
        rss = 2 * self._variance * found.cost
        optima = [one._replace(cost=2 * self._variance * one.cost) for one in found.optima]
        nobs, size, known = rows.total_weight, len(start), settings._known_variance
        if self.method == "sqp":
            size = Fitted(problem, found, settings).free_parameters
        degrees = nobs - size - regression.absorbed
        variance = known or self._floored(rss / max(degrees, 1.0))
        offset = (rss / (2 * variance) + self._normal_loglik(rss)) / nobs if math.isfinite(rss) else 0.0
        problem = self._problem(found.x, variance, offset)
        if minimisation is not None and minimisation.at is not None and found.code == Code.CONVERGED:
            self.at = minimisation.at
            solution = self._as_solution(minimisation, rss, variance, offset)
        elif found.stationary:  # once more, so that tolerances and multipliers are in the units of the errors
            solution = quietly(
                problem, settings.replace(algorithm="auto", switch=None, dir_tol=min(settings.dir_tol, _DIR_TOL))
            )
            solution = solution if solution.stationary or not math.isfinite(rss) else quietly(problem, Settings())
            solution = with_remarks(problem, solution)
            self.at = linearise(regression, rows, solution.x)
            rss = self.at.rss if self.at else rss
        else:
            solution = dataclasses.replace(found, cost=rss / (2 * variance) - offset * nobs)
        if self.at is not None and solution.iterate is not None:
            derivatives = dataclasses.replace(solution.iterate.derivatives, hessian=self._information(variance))
            solution.iterate = dataclasses.replace(solution.iterate, derivatives=derivatives)
        solution.history = [
            step._replace(loglik=self._normal_loglik(squares))
            for step, (squares, _) in zip(found.history, self.log, strict=True)
        ]
        solution.optima, solution.snapshots, solution.minutes = optima, found.snapshots, found.minutes
        problem.objective.evaluations += len(found.history) + 1
        problem = dataclasses.replace(problem, start=start)
        return Fitted(problem, solution, settings, data, degrees=degrees, known_scale=known is not None), rss

    def _problem(self, start: Array, variance: float, offset: float) -> Problem:
        return Problem(
            self._regression.objective(self._settings, variance, offset), self._constraints, start, self._names
        )

    def _floored(self, variance: float) -> float:
        """An exact fit still needs a scale: that of the response's rounding."""
        least = (EPS * float(np.abs(self._regression.target[:1000]).max())) ** 2 or TINY
        return max(variance, least) if math.isfinite(variance) else 1.0

    def _normal_loglik(self, rss: float) -> float:
        nobs, weights = self._rows.total_weight, self._rows.weights
        analytic = self._settings.weight_type == "analytic"
        spread = np.log(weights[weights > 0]).sum() if weights is not None and analytic else 0.0
        if known := self._settings._known_variance:
            return float(spread - nobs * math.log(2 * math.pi * known) - rss / known) / 2
        return float(spread - nobs * (1 + math.log(2 * math.pi * self._floored(rss / nobs)))) / 2

    def _information(self, variance: float) -> Array:
        assert self.at is not None
        free = self._constraints.free
        return self.at.triangle.T @ self.at.triangle * np.outer(free, free) / variance

    def _run(self, problem: Problem, settings: Settings) -> Solution:
        if self.method == "sqp":
            return self._by_sqp(problem, settings)
        regression, rows, own = self._regression, self._rows, self._settings
        limits = settings.max_iters, time.monotonic() + 60 * settings.max_time
        if self.method == "lm":
            found = descend(regression, rows, problem.start, *limits)
        else:
            found = gauss_newton(
                regression, rows, problem.start, *limits, own.eps or STATA_EPS, own.delta or STATA_DELTA
            )
        at, code = found.at, found.code
        history = [Iteration(-rss / (2 * self._variance), self.method, "none", math.nan) for rss, _ in found.log]
        limited = code == Code.MAX_TIME or len(history) >= settings.max_iters
        if code == Code.UNDEFINED_AT_START or (
            at and not limited and (code or not is_regular(regression, rows, at) or may_be_saddle(regression, rows, at))
        ):
            # The SQP solver knows the true curvature: it leaves a saddle, or names what is wrong.
            left = settings.replace(max_iters=min(settings.max_iters - len(history), 300), delta=0.0)
            solution = self._by_sqp(dataclasses.replace(problem, start=found.x), left)
            return dataclasses.replace(solution, history=history + solution.history)
        if self.method == "gauss-newton" and at and not code and _offset_after(regression, found) > _SHORT:
            code = Code.FORCED_EXIT
        solution = Solution.failed(found.x, 0, code, _DETAILS.get(code, ""))
        exact = self.method == "lm" and at is not None and rows.count > 10_000
        rss = (
            at.rss - (0.0 if code else at.projected @ at.projected)
            if exact and at
            else rss_at(regression, rows, found.x)
        )
        solution.cost, solution.history = max(rss, 0.0) / (2 * self._variance), history
        self._runs[found.x.tobytes()] = found
        return solution

    def _by_sqp(self, problem: Problem, settings: Settings) -> Solution:
        """Tolerances count standard errors, so a run goes on while the variance that scales them keeps falling."""
        history: list[Iteration] = []
        start, variance = problem.start, self._variance
        for _ in range(3):
            scaled = dataclasses.replace(self._problem(start, variance, 0.0), constraints=problem.constraints)
            found = by_sqp(scaled, settings.replace(max_iters=settings.max_iters - len(history)))
            ratio = variance / self._variance
            history += [step._replace(loglik=step.loglik * ratio) for step in found.history]
            smaller = self._floored(2 * variance * found.cost / self._rows.total_weight)
            if found.code != Code.SINGULAR_HESSIAN or not smaller < _STALE * variance:
                break
            start, variance = found.x, smaller
        return dataclasses.replace(found, cost=found.cost * ratio, history=history)

    def _as_solution(self, minimisation: Minimisation, rss: float, variance: float, offset: float) -> Solution:
        at, nobs = minimisation.at, self._rows.total_weight
        assert at is not None
        hessian, size = self._information(variance), nobs * (1 + abs(offset))
        point = Point(minimisation.x, rss / (2 * variance) - offset * nobs, size)
        gradient = hessian @ (minimisation.x - at.x) - at.projected @ at.triangle / variance
        lengths, noise = np.sqrt(size / hessian.diagonal()), EPS * size + at.noise / variance
        derivatives = Derivatives.exact(gradient, hessian, lengths, size, noise)
        iterate = Iterate.at(point, derivatives, self._constraints, None)
        solution = Solution.failed(point.x, 0, Code.CONVERGED, "")
        return dataclasses.replace(
            solution, cost=point.cost, gradient=gradient, iterate=iterate, lagrangian_hessian=hessian
        )


def _offset_after(regression: Regression, found: Minimisation) -> float:
    """The squared distance, in standard errors, that Stata's rule has left to the minimum."""
    at = linearise(regression, regression.rows, found.x)
    if at is None:
        return math.inf
    gain = float(at.projected @ at.projected)
    return 0.0 if gain <= _NO_GAIN * at.size**2 else gain * regression.rows.total_weight / at.rss
