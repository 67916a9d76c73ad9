"""Running a search without derivatives on a constrained problem, as a first stage or alone."""

import dataclasses
import math

import numpy as np

from cml.arrays import Array, as_vector
from cml.errors import Code, InputError, NumericalFailure, Reason
from cml.optimize.direct.patterns import METHODS
from cml.optimize.feasibility import first_point, make_feasible
from cml.optimize.run import Run, as_failure
from cml.optimize.solution import Solution
from cml.optimize.solve import solve
from cml.problem.differences.steps import first_lengths
from cml.problem.problem import Problem
from cml.settings import Settings

_FIRST_STEP = 0.25  # of each parameter
_COARSE, _CONFIRMING, _FINE = 1e-3, 1e-7, 1e-9  # of the first step: for a first stage, a check, and a search alone
_SIZES = (1.0, 1e-2, 1e-4)  # of the simplexes that check, since a narrow ridge hides from a large one
_LEAST_GAIN = 1e-9  # of the cost's size, below which another round would only chase rounding
_FLOOR = 1e-6  # under that size, for a cost that tends to 0
_CHARGE = 0.01  # of that size, for each squared step outside the feasible set
_SAME = 1e-4  # of the log-likelihood: if Newton's method gains more, the search had stalled
_RESTARTS = 20


class DirectSearch:
    """Keeps the best feasible point. The likelihood is only ever called at feasible points."""

    def __init__(self, run: Run, problem: Problem, start: Array) -> None:
        self._run, self._problem, self._calls = run, problem, 0
        self._steps = _first_steps(start, run.settings)
        self._random = np.random.default_rng(run.settings.state)
        self.x, self.cost, self._magnitude = start, math.inf, 1.0

    def minimise(self, method: str, tolerance: float) -> None:
        """Restart until that gains nothing, since all these methods can stall short of an optimum."""
        run = self._run
        if not math.isfinite(self._cost_at(first_point(self._problem, self.x, run.qp, run.settings.feasible_test).x)):
            raise NumericalFailure(Code.BAD_CONSTRAINTS, "the search found no feasible point near the start values")
        for restart in range(_RESTARTS):
            run.check_limits()
            gained = self._round(method, tolerance, turned=restart > 0)
            run.record(self._problem, self.x, self.cost, (method, "none", math.nan))
            if not gained:
                break

    def is_confirmed(self) -> bool:
        """Whether simplexes of several sizes and orientations find nothing better."""
        return not any(self._round("simplex", _CONFIRMING, turned=True, size=size) for size in _SIZES)

    def _round(self, method: str, tolerance: float, turned: bool, size: float = 1.0) -> bool:
        origin, before = self.x, self.cost
        axes = self._problem.constraints.axes(size * self._steps)
        if turned:
            axes = np.linalg.qr(self._random.normal(size=(len(axes), len(axes))))[0] @ axes
        if len(axes):
            METHODS[method](lambda u: self._cost_at(origin + u @ axes), len(axes), tolerance)
        return before - self.cost > max(10 * tolerance**2, _LEAST_GAIN) * self._magnitude

    def _cost_at(self, wanted: Array) -> float:
        self._calls += 1
        if self._calls > self._run.settings.max_iters * 10 * len(wanted) + 1:
            raise NumericalFailure.out_of_iterations()
        self._run.check_limits(needed=0)
        constraints = self._problem.constraints
        x = make_feasible(constraints, constraints.clip(wanted), self._steps)
        if x is None:
            return math.inf
        point = self._problem.objective.evaluate(x)
        if point.cost < self.cost:
            self.x, self.cost = x, point.cost
            self._magnitude = max(point.magnitude, _FLOOR * min(self._magnitude, 1.0))
        # Without a charge for the distance, the search would drift about outside the feasible set.
        return point.cost + _CHARGE * self._magnitude * float((((wanted - x) / self._steps) ** 2).sum())

    def stopped(self, code: Code, detail: str, reason: Reason | None = None, confirmed: bool = False) -> Solution:
        cost = self.cost if self._calls else math.nan
        return Solution.at(self._problem, self.x, cost, code, detail, reason, confirmed=confirmed)


def _first_steps(start: Array, settings: Settings) -> Array:
    if settings.search_step is None:
        return _FIRST_STEP * first_lengths(start)
    steps = as_vector(settings.search_step, "search_step")
    if len(steps) not in (1, len(start)) or not ((steps > 0) & np.isfinite(steps)).all():
        raise InputError(f"search_step must be a positive number, or one for each of the {len(start)} parameters")
    return np.broadcast_to(steps, start.shape).copy()


def search(run: Run, problem: Problem, start: Array, method: str, alone: bool) -> Solution:
    """As a first stage the code is 0 once there is a point to hand over. Alone, code 0 is the SQP solver's finding."""
    found = DirectSearch(run, problem, start)
    try:
        found.minimise(method, _FINE if alone else _COARSE)
        return _verify(found, run, problem, method) if alone else found.stopped(Code.CONVERGED, "")
    except (NumericalFailure, KeyboardInterrupt) as error:
        failure = as_failure(error, problem)
        return found.stopped(failure.code, failure.detail, failure.reason)


def _verify(found: DirectSearch, run: Run, problem: Problem, method: str) -> Solution:
    settings = run.settings
    checking = settings.replace(algorithm="newton", switch=None, max_iters=3, grid_search=False, rand_radius=0)
    checked = solve(dataclasses.replace(problem, start=found.x), checking, within=run)
    if checked.stationary and found.cost - checked.cost < _SAME * (checked.iterate.unit if checked.iterate else 1):
        return dataclasses.replace(checked, problem=problem)
    if not found.is_confirmed():
        detail = f'the {method} search stalled short of the maximum; use it as a first stage instead: search="{method}"'
        return found.stopped(Code.LINE_SEARCH_FAILED, detail)
    if settings.cov_par == "none":
        return found.stopped(
            Code.CONVERGED,
            "the maximum is a kink or an edge, confirmed by further searches",
            Reason.NONSMOOTH_OBJECTIVE,
            True,
        )
    detail = (
        "the search found a maximum, but a kink or an edge there allows no standard errors; "
        'cov_par="none" asks for none'
    )
    return found.stopped(Code.SINGULAR_HESSIAN, detail, Reason.NONSMOOTH_OBJECTIVE, True)
