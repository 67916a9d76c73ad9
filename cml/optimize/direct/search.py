"""Running a search without derivatives on a constrained problem, as a first stage or alone."""

import dataclasses
import math
import time

import numpy as np

from cml.arrays import Array, as_vector
from cml.errors import Code, InputError, NumericalFailure
from cml.optimize.direct.patterns import METHODS
from cml.optimize.direction.qp import QPSolver
from cml.optimize.feasibility import first_point, make_feasible
from cml.optimize.solution import INTERRUPTED, Iteration, Solution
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

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self._problem = problem
        self._settings = settings
        self._deadline = time.monotonic() + 60 * settings.max_time
        self._calls = 0
        self._steps = _first_steps(problem, settings)
        self._random = np.random.default_rng(settings.state)
        self.history: list[Iteration] = []
        self.x, self.cost, self._magnitude = problem.start, math.inf, 1.0

    def run(self, method: str, tolerance: float) -> None:
        """Restart until that gains nothing, since all these methods can stall short of an optimum."""
        start = first_point(self._problem, QPSolver(), self._settings.feasible_test).x
        if not math.isfinite(self._cost_at(start)):
            raise NumericalFailure(Code.BAD_CONSTRAINTS, "the search found no feasible point near the start values")
        for restart in range(_RESTARTS):
            gained = self._round(method, tolerance, turned=restart > 0)
            self.history.append(Iteration(-self.cost, method, "none", math.nan))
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
        if self._calls > self._settings.max_iters * 10 * len(wanted) + 1:
            raise NumericalFailure.out_of_iterations()
        if time.monotonic() > self._deadline:
            raise NumericalFailure.out_of_time()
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

    def stopped(self, code: Code, detail: str) -> Solution:
        solution = Solution.failed(self.x, self._problem.constraints.count, code, detail)
        return dataclasses.replace(
            solution, cost=self.cost if self.history or self._calls else math.nan, history=self.history
        )


def _first_steps(problem: Problem, settings: Settings) -> Array:
    if settings.search_step is None:
        return _FIRST_STEP * first_lengths(problem.start)
    steps = as_vector(settings.search_step, "search_step")
    if len(steps) not in (1, len(problem.start)) or not ((steps > 0) & np.isfinite(steps)).all():
        raise InputError(
            f"search_step must be a positive number, or one for each of the {len(problem.start)} parameters"
        )
    return np.broadcast_to(steps, problem.start.shape).copy()


def search(problem: Problem, settings: Settings, method: str, alone: bool) -> Solution:
    """As a first stage the code is 0 once there is a point to hand over. Alone, code 0 is the solver's verdict."""
    found = DirectSearch(problem, settings)
    try:
        with np.errstate(all="ignore"):
            found.run(method, _FINE if alone else _COARSE)
            return _verify(found, problem, settings, method) if alone else found.stopped(Code.CONVERGED, "")
    except NumericalFailure as failure:
        return found.stopped(failure.code, failure.detail)
    except KeyboardInterrupt:
        return found.stopped(Code.FORCED_EXIT, INTERRUPTED)


def _verify(found: DirectSearch, problem: Problem, settings: Settings, method: str) -> Solution:
    checking = settings.replace(algorithm="newton", switch=None, max_iters=3, grid_search=False, rand_radius=0)
    checked = solve(dataclasses.replace(problem, start=found.x), checking)
    if checked.stationary and found.cost - checked.cost < _SAME * (checked.iterate.unit if checked.iterate else 1):
        return dataclasses.replace(checked, history=found.history + checked.history)
    if not found.is_confirmed():
        detail = f'the {method} search stalled short of the maximum; use it as a first stage instead: search="{method}"'
        return found.stopped(Code.LINE_SEARCH_FAILED, detail)
    if settings.cov_par == "none":
        return found.stopped(Code.CONVERGED, "the maximum is a kink or an edge, confirmed by further searches")
    detail = (
        "the search found a maximum, but a kink or an edge there allows no standard errors; "
        'cov_par="none" asks for none'
    )
    return found.stopped(Code.SINGULAR_HESSIAN, detail)
