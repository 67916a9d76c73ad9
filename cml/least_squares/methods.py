"""The methods of a least-squares fit and their fallbacks, as attempts of one Run."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from cml.arrays import EPS, TINY, Array
from cml.data.rows import Rows
from cml.errors import Code, InputError, NumericalFailure, Reason
from cml.least_squares.gauss_newton import gauss_newton, stopped_short
from cml.least_squares.levenberg_marquardt import levenberg_marquardt
from cml.least_squares.linearisation import Linearisation, Step, rss_at
from cml.least_squares.recorded import RecordedRegression
from cml.least_squares.regression import Regression
from cml.least_squares.second_order import is_regular, is_singular, may_be_saddle
from cml.least_squares.settings import STATA_DELTA, STATA_EPS, LeastSquaresSettings
from cml.optimize.driver import CONSTRAINTS
from cml.optimize.fallbacks.restarts import first_attempt, other_hessian_rule
from cml.optimize.run import Fallback, Run, as_failure
from cml.optimize.solution import Solution, better
from cml.optimize.watch.monitor import is_watched
from cml.problem.constraints.canonical import Constraints
from cml.problem.functions.numerical import asks_for_differences
from cml.problem.problem import Problem

# Settings that only the SQP solver can obey.
_OF_SQP = {
    "algorithm", "switch", "qp_solver", "trust", "trust_radius", "trust_region", "line_search", "max_try", "extrap",
    "interp", "grid_search", "grid_search_radius", "rand_radius", "dir_tol", "scaled_grad_tol", "df_tol",
}  # fmt: skip
_DETAILS = {
    Code.GRADIENT_FAILED: "the function is undefined right beside these values",
    Code.FORCED_EXIT: "the steps fell below eps short of the minimum; lower eps, or use the default method",
}
# Iterations: before another way is tried, for the best of them to go on, and for the SQP solver after it.
_PATIENCE, _LONG_PATIENCE, _SQP_PATIENCE = 120, 2000, 300
_LARGE, _SHARE = 40_000, 25  # rows from which a fit begins on one row in so many
_FEW_ROWS = 2000  # enough for the scale of the first residuals
_PREDICTED_FROM = 10_000  # rows, from which the last step's gain is predicted and not measured
_SETTLED, _DIVERGED = 8, 30.0  # iterations to reach a valley, and the growth along it that shows it to be endless
_STALE, _RESCALINGS = 1e-3, 3  # a fall of the variance after which its tolerances mean nothing; and how many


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


class Methods:
    """Every cost is the sum of squares over twice ``variance``, that of the residuals at the start."""

    def __init__(self, regression: Regression, settings: LeastSquaresSettings, name: str) -> None:
        self.regression, self.name, self._settings, self._rows = regression, name, settings, regression.rows
        sample = self._rows.sample(_FEW_ROWS) if self._rows.width else self._rows
        self.variance = self.floored(rss_at(regression, sample, regression.start) / sample.total_weight)
        self._found: dict[int, tuple[Array, Linearisation]] = {}
        self._own: tuple[Fallback, ...] = (self._variable_projection, self._reflected_start, self._by_sqp, *CONSTRAINTS)
        self.fallbacks: tuple[Fallback, ...] = (*self._own, self._finite_differences)

    def floored(self, variance: float) -> float:
        """An exact fit still needs a scale: that of the response's rounding."""
        least = (EPS * float(np.abs(self.regression.target[:1000]).max())) ** 2 or TINY
        return max(variance, least) if math.isfinite(variance) else 1.0

    def linearisation(self, solution: Solution) -> Linearisation | None:
        """The last one, of a solution that the SQP solver had no part in."""
        found = self._found.get(id(solution.x)) if solution.iterate is None else None
        return found and found[1]

    def first(self, run: Run, problem: Problem, start: Array) -> Solution:
        if problem.objective.unrecorded is not problem.objective and not isinstance(
            self.regression, RecordedRegression
        ):
            problem = self._scaled(problem, self.variance)
        if self.name == "sqp":
            return self._sqp(run, problem, start)
        if self.name == "lm":
            return self._lm(run, problem, self._from_subsample(run, self._rows, start), _PATIENCE)
        eps, delta = self._settings.eps or STATA_EPS, self._settings.delta or STATA_DELTA
        steps = gauss_newton(self.regression, self._rows, start, eps, delta)
        return run.attempt(problem, start, functools.partial(self._iterate, steps=steps))

    def _scaled(self, problem: Problem, variance: float) -> Problem:
        return dataclasses.replace(problem, objective=self.regression.objective(self._settings, variance, 0.0))

    def _lm(self, run: Run, problem: Problem, start: Array, limit: int, linear: Array | None = None) -> Solution:
        steps = levenberg_marquardt(self.regression, self._rows, start, linear)
        return run.attempt(problem, start, functools.partial(self._iterate, steps=steps, limit=limit))

    def _iterate(
        self, run: Run, problem: Problem, start: Array, steps: Iterator[Step], limit: float = math.inf
    ) -> Solution:
        """Take the steps of a method as iterations of the run, until it ends or a limit does."""
        last, unit = None, 0.5 / self.variance
        try:
            for count, step in enumerate(steps):
                before, last = last, step
                if before is None:
                    run.begin_at(problem, step.x, step.rss * unit, self.name)
                elif step.x is not before.x:
                    run.record(problem, step.x, step.rss * unit, (self.name, "none", math.nan))
                if step.code is None:
                    run.check_limits(paused=count >= limit)
            assert last is not None
            found = self._solution(problem, last)
        except (NumericalFailure, KeyboardInterrupt) as error:
            if last is None:
                raise
            found = Solution.failed(problem, last.x, as_failure(error, problem), last.rss * unit)
        if last.at is not None:
            self._found[id(found.x)] = found.x, last.at
        return found

    def _solution(self, problem: Problem, last: Step) -> Solution:
        at, code, x, rss = last.at, last.code, last.x, last.rss
        assert code is not None
        if last.remainder is not None and at is not None:
            x, predicted = x + last.remainder, self._rows.count > _PREDICTED_FROM
            rss = max(rss - at.projected @ at.projected, 0.0) if predicted else rss_at(self.regression, self._rows, x)
        if code == Code.CONVERGED and at is not None and is_singular(at):
            code = Code.SINGULAR_HESSIAN
        reason = Reason.STALLED if code == Code.UNDEFINED_AT_START else None  # the SQP solver tells which rows fail
        return Solution.at(problem, x, rss / (2 * self.variance), code, _DETAILS.get(code, ""), reason)

    def _from_subsample(self, run: Run, rows: Rows, start: Array) -> Array:
        if not (rows.width and rows.count >= _LARGE and run.iterations_left):
            return start
        part = rows.sample(rows.count // _SHARE)
        steps = levenberg_marquardt(self.regression, part, self._from_subsample(run, part, start))
        for _, step in zip(range(_PATIENCE), steps, strict=False):
            if step.code == Code.CONVERGED and step.at is not None and not is_singular(step.at):
                return step.x if math.isfinite(rss_at(self.regression, rows.sample(_LARGE), step.x)) else start
        return start

    def _needs_another(self, run: Run, best: Solution) -> bool:
        return self.name == "lm" and best.code != Code.CONVERGED and run.can_restart and math.isfinite(best.cost)

    def _variable_projection(self, run: Run, best: Solution) -> Solution:
        """From the same start, with the linear parameters solved for at every point (Golub and Pereyra 1973)."""
        if not (self._needs_another(run, best) and (linear := self.regression.linear).any()):
            return best
        return better(best, self._lm(run, best.problem, best.problem.start, _PATIENCE, linear))

    def _reflected_start(self, run: Run, best: Solution) -> Solution:
        """b1 + b2 x^b3 passes from b3 > 0 to b3 < 0 only through infinite b1 and b2, so start on the other side."""
        first = run.attempts[0]
        if not (self._needs_another(run, best) and run.points):
            return best
        early = run.points[min(_SETTLED, len(run.points) // 2)]
        if not (diverging := np.abs(first.x) > _DIVERGED * np.abs(early)).any():
            return best
        return better(best, self._lm(run, best.problem, np.where(diverging, -early, 2 * first.x - early), _PATIENCE))

    def _by_sqp(self, run: Run, best: Solution) -> Solution:
        """The SQP solver knows the true curvature: it leaves a saddle, or names what is wrong."""
        if self.name == "sqp":
            return best
        if best.reason == Reason.ITERATION_LIMIT and run.iterations_left > 1:
            best = self._lm(run, best.problem, best.x, _LONG_PATIENCE)
        at, regression = self.linearisation(best), self.regression
        if best.code == Code.CONVERGED and at is not None:
            if is_regular(regression, self._rows, at) and not may_be_saddle(regression, self._rows, at):
                if self.name == "gauss-newton" and stopped_short(regression, best.x):
                    return best.ending(Code.FORCED_EXIT, _DETAILS[Code.FORCED_EXIT])
                return dataclasses.replace(best, confirmed=True)
        elif (
            run.ended or best.code == Code.GRADIENT_FAILED or (best.code == Code.MAX_ITERATIONS and not run.can_restart)
        ):
            return best
        settings = run.settings
        run.use(settings.replace(max_iters=min(settings.max_iters, len(run.history) + _SQP_PATIENCE)))
        found = self._sqp(run, best.problem, best.x)
        run.use(settings)
        return found

    def _sqp(self, run: Run, problem: Problem, start: Array) -> Solution:
        """Tolerances count standard errors, so it goes on while the variance that scales them keeps falling."""
        scaled, variance = problem, self.variance
        for _ in range(_RESCALINGS):
            run.unit = variance / self.variance
            found = run.fall_back(first_attempt(run, scaled, start), [other_hessian_rule])
            smaller = self.floored(2 * variance * found.cost / self._rows.total_weight)
            if found.code != Code.SINGULAR_HESSIAN or not smaller < _STALE * variance:
                break
            scaled, start, variance = self._scaled(problem, smaller), found.x, smaller
        unit, run.unit = run.unit, 1.0
        return dataclasses.replace(found, problem=problem, cost=found.cost * unit)

    def _finite_differences(self, run: Run, best: Solution) -> Solution:
        """Check the recording at the estimates. If it is wrong, solve again without it."""
        if not isinstance(recorded := self.regression, RecordedRegression):
            return best
        variance = self.floored(2 * self.variance * best.cost / self._rows.total_weight)
        fault = recorded.fault(best.x, self._scaled(best.problem, variance).objective if not best.code else None)
        if not fault:
            return best
        self.regression, self._rows = recorded.plain, recorded.plain.rows
        recorded.plain.jit = f"off: {fault}"
        problem = run.attempts[0].problem
        return run.fall_back(self.first(run, problem, problem.start), self._own)
