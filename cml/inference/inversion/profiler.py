"""The likelihood maximised with one parameter held: the basis of inverted limits and of profiles."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure
from cml.inference.fitted import Fitted
from cml.inference.refit import quietly, refit
from cml.optimize.linear_algebra import cholesky
from cml.optimize.qp import Infeasible, QPFailure, QPSolver, QuadraticProgram
from cml.problem.constraints import Constraints
from cml.problem.problem import Problem
from cml.problem.quadratic import QuadraticObjective
from cml.problem.stencil import NoRoom
from cml.settings import Settings


class Held(NamedTuple):
    """Twice the fall of the log-likelihood: infinite where it is undefined, NaN where the solver failed."""

    statistic: float
    x: Array


class Unreachable(Exception):
    """The constraints do not allow this value."""


class BetterMaximum(Exception):
    """The profile has risen above the fit."""

    def __init__(self, x: Array) -> None:
        super().__init__(x)
        self.x = x


class Profiler:
    """Walks along one parameter. Each solve starts from what the earlier ones found."""

    def __init__(self, fitted: Fitted, place: int, errors: Array) -> None:
        self._fitted = fitted
        self._place = place
        self._errors = errors
        self._found = [Held(0.0, fitted.solution.x)]
        self._qp = QPSolver("daqp")

    def at(self, value: float) -> Held:
        """Raises Unreachable, or BetterMaximum."""
        given = self._fitted.problem.constraints
        lower, upper = given.lower.copy(), given.upper.copy()
        if not lower[self._place] <= value <= upper[self._place]:
            raise Unreachable
        lower[self._place] = upper[self._place] = value
        constraints = given.with_bounds(lower, upper)
        with np.errstate(all="ignore"):
            guess, promised = self._predict(constraints)
            held = self._by_quadratic_model(constraints, guess, promised) or self._by_solver(constraints, guess)
        if held.statistic < -max(1e-4, 1e3 * self._fitted.iterate.derivatives.noise):
            raise BetterMaximum(held.x)
        held = held._replace(statistic=held.statistic if not held.statistic < 0 else 0.0)
        if math.isfinite(held.statistic):
            self._found.append(held)
        return held

    def edge(self, beyond: float) -> float:
        """The feasible value nearest to one that is not."""
        problem, place = self._fitted.problem, self._place
        nearest = self._nearest(beyond)[0].x
        weights = np.where(np.arange(len(nearest)) == place, 1.0, 1e-8) / self._errors**2
        objective = QuadraticObjective(np.where(np.arange(len(nearest)) == place, beyond, nearest), np.diag(weights))
        found = quietly(Problem(objective, problem.constraints, nearest, problem.names), Settings(max_iters=200))
        return float(found.x[place] if found.stationary else nearest[place])

    def _nearest(self, value: float) -> list[Held]:
        return sorted(self._found, key=lambda held: abs(held.x[self._place] - value))

    def _step(self, constraints: Constraints, x: Array, gradient: Array) -> tuple[Array, float]:
        """A step by the Hessian at the estimate, and the change of the cost that it promises."""
        free = self._fitted.problem.constraints.free
        hessian = self._fitted.hessian + np.diag(~free)
        factor = None if constraints.nonlinear or self._fitted.solution.verdict.flat else cholesky(hessian)
        if factor is None:
            raise QPFailure
        if not constraints.count:  # usually only the held parameter binds, and one solve will do
            loose = constraints.free
            step = np.where(loose, 0.0, constraints.lower - x)
            reduced = np.where(np.outer(loose, loose), hessian, np.diag(~loose))
            step -= np.linalg.solve(reduced, np.where(loose, gradient + hessian @ step, 0.0))
            if (constraints.clip(x + step) == x + step)[loose].all():
                return step, float(gradient @ step + step @ hessian @ step / 2)
        limits = constraints.lower - x, constraints.upper - x
        program = QuadraticProgram(
            hessian, gradient, constraints.matrix, constraints.values(x), constraints.equality, *limits
        )
        step = self._qp.solve(program, factor).step
        return step, float(gradient @ step + step @ hessian @ step / 2)

    def _predict(self, constraints: Constraints) -> tuple[Array, float]:
        """A start, and the statistic by the quadratic model (NaN if there is none)."""
        solution, place = self._fitted.solution, self._place
        value = constraints.lower[place]
        nearest, *others = self._nearest(value)
        guess, promised = nearest.x, math.nan
        with contextlib.suppress(QPFailure):
            try:
                step, change = self._step(constraints, solution.x, solution.gradient)
            except Infeasible:
                raise Unreachable from None
            guess, promised = solution.x + step, 2 * change
        if others and (span := nearest.x[place] - others[0].x[place]):
            modelled, guess = (
                guess,
                nearest.x + (nearest.x - others[0].x) * np.clip((value - nearest.x[place]) / span, -2, 2),
            )
            if (guess - modelled) @ self._fitted.hessian @ (guess - modelled) > 0.02:
                promised = math.nan  # the trace has bent away from the model
        return constraints.clip(guess), promised

    def _by_quadratic_model(self, constraints: Constraints, x: Array, promised: float) -> Held | None:
        """Where the likelihood is as good as quadratic, a gradient or two replace a whole fit."""
        fitted, objective = self._fitted, self._fitted.problem.objective
        known = fitted.iterate.derivatives
        with contextlib.suppress(Infeasible, QPFailure, NoRoom, NumericalFailure):
            for limit in (0.1, 0.0) if math.isfinite(promised) else ():
                point = objective.look_ahead(x, constraints, known, hessian=False)
                if not abs(2 * (point.cost - fitted.solution.cost) - promised) < 0.1 * promised:
                    break
                gradient = objective.first_order(point, constraints, known, None, outer=False).gradient
                step, change = self._step(constraints, x, gradient)
                x, size = constraints.clip(x + step), float(step @ fitted.hessian @ step)
                if size < 5e-3:  # the statistic is then off by about size ** 1.5 / 2
                    return Held(2 * (point.cost + change - fitted.solution.cost), x)
                if size > limit:
                    break
        return None

    def _by_solver(self, constraints: Constraints, guess: Array) -> Held:
        fitted = self._fitted
        starts = [guess, constraints.clip(self._nearest(constraints.lower[self._place])[0].x)]
        if (starts[0] == starts[1]).all():
            starts.pop()
        # An extrapolated start may have landed somewhere silly, so the better of the two goes first.
        starts.sort(key=lambda x: fitted.problem.objective.evaluate(x).cost)
        codes = set()
        for start in starts:
            found = refit(fitted, start, constraints)
            statistic = 2 * (found.cost - fitted.solution.cost)
            if found.stationary or found.verdict.flat or (statistic < 0 and found.iterate and found.iterate.feasible()):
                return Held(statistic, found.x)
            codes.add(found.code)
        if Code.BAD_CONSTRAINTS in codes:
            raise Unreachable
        return Held(math.inf if codes == {Code.UNDEFINED_AT_START} else math.nan, guess)


def search_scales(fitted: Fitted, errors: Array | None) -> Array:
    """A positive step for each parameter: its standard error without inequalities, where that means something."""
    x, derivatives = fitted.solution.x, fitted.iterate.derivatives
    guessed = derivatives.lengths / math.sqrt(max(derivatives.magnitude, 1.0))
    scales = guessed if errors is None else np.where(errors > 0, errors, guessed)
    return np.where(fitted.solution.undetermined, np.where(x != 0, np.abs(x) / 10, 1.0), scales)
