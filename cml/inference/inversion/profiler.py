"""Maximising the likelihood under a restriction: the one step behind confidence limits, tests and profiles."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import Code, NumericalFailure
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.edge import nearest_to_value
from cml.inference.inversion.targets import Restriction, Target
from cml.inference.refit import refit
from cml.inference.watch import checkpoint
from cml.optimize.direction.program import Infeasible, QPFailure
from cml.optimize.feasibility import make_feasible
from cml.optimize.solution import Solution
from cml.problem.constraints.canonical import Constraints
from cml.problem.differences.noise import measure_noise
from cml.problem.differences.stencil import NoRoom

_NO_PROPOSAL = (Infeasible, QPFailure, NumericalFailure, np.linalg.LinAlgError)
_STALLS = (Code.LINE_SEARCH_FAILED, Code.INEQ_JACOBIAN_FAILED, Code.EQ_JACOBIAN_FAILED, Code.SINGULAR_HESSIAN)
_SLIGHT = 2e-3  # a fall of the statistic below 0 that moves no limit by a thousandth of a standard error
_PEAK_NOISE = 4.0  # times the cost's noise: the statistic is twice the difference of two costs
_ROUGH, _EXPLORING = 3e-5, 3e-3  # decrements at which to take a last step: along the ridge, and in search of another
_FULL, _QUICK = 0.3, 0.06  # shares of a refit's usual iterations: these start near, and can try a shorter step
_NEWTON_UP_TO = 30  # parameters; a long ridge is ill-conditioned, which a secant rule learns too slowly
_DIVERGING = 100.0  # times as many standard errors from the estimates as a quadratic allows
_SMOOTH = 1e-4  # rounding in the statistic that does no harm
_OVER_NOISE, _OVER_LOCAL_NOISE = 1e3, 10.0  # margins by which a higher maximum must clear the likelihood's rounding
SHORT = 1e-6  # of the way to a value: constraints that stop further from it do not allow it
# In squared standard errors: a guess that agrees with the model, a step after which to take another, and a last one.
_AGREEING, _NEAR, _LAST_STEP = 0.02, 0.1, 5e-3
_AS_PREDICTED = 0.1  # of the model's statistic, for the likelihood to count as quadratic


class ProfilePoint(NamedTuple):
    """The maximum x with the target held at ``value``.

    ``statistic`` is twice the fall of the log-likelihood: infinite where undefined, NaN where the solver failed.
    """

    value: float
    statistic: float
    x: Array
    converged: bool = True  # otherwise the solver stalled here, as it does on a kink
    rough: bool = False
    solution: Solution | None = None  # of a whole fit


class Unreachable(Exception):
    """The constraints do not allow this value. ``edge`` is the nearest that they do, if that is known."""

    def __init__(self, edge: float = math.nan) -> None:
        super().__init__(edge)
        self.edge = edge


class BetterMaximum(Exception):
    """The profile has found a point above the fit's maximum, so the fit is only a local one."""

    def __init__(self, point: ProfilePoint) -> None:
        super().__init__(point)
        self.point = point


class Profiler:
    """Solves for the points of one profile, each from starts that the points kept so far predict.

    It takes the cheapest way that works: Newton steps with the fit's Hessian, a rough solve, or a whole fit. Only a
    ``rough`` profiler makes rough solves, which spare the Hessians that prove each point a maximum. A ``quick`` one
    never falls back from those on a whole fit.
    """

    def __init__(
        self, context: ProfileContext, restriction: Restriction, rough: bool = False, quick: bool = False
    ) -> None:
        self.rough = rough
        self.quick = quick
        # Without curvature, there may be several ridges side by side.
        self.allows_direct_step = context.model is not None
        self._context = context
        self._fitted = fitted = context.fitted
        self._given = fitted.problem.constraints
        self._restriction = restriction
        self.origin = ProfilePoint(restriction.value(fitted.solution.x), 0.0, fitted.solution.x)
        self._kept = [self.origin]

    def keep(self, point: ProfilePoint) -> ProfilePoint:
        """Remember a point, so that later solves may start from it."""
        self._kept.append(point)
        return point

    def modelled(self, value: float) -> ProfilePoint:
        """The point at this value as the quadratic model at the estimates predicts it; NaN if that has no answer."""
        return self._modelled(self._restriction.restricted(self._given, value), value)

    def first_step_share(self, step: float, bound: float) -> float:
        """The share of ``step`` that suits as the first step of a path.

        Away from a constraint with a large multiplier, the statistic rises far sooner than the standard error says.
        """
        value, restriction = self.origin.value + step, self._restriction
        if not (isinstance(restriction, Target) and restriction.is_linear and self._fitted.active_set.binds):
            return 1.0
        statistic = self.modelled(value).statistic if (bound - value) / step > 0 else math.nan
        return 2 / statistic if statistic > 2 else 1.0

    def _statistic_at(self, x: Array) -> float:
        return 2 * (self._fitted.problem.objective.evaluate(x).cost - self._fitted.solution.cost)

    def at(self, value: float, ceiling: float = math.inf) -> ProfilePoint:
        """Solve for the profile's point at this value. Raises Unreachable or BetterMaximum.

        A ``ceiling`` makes it a mere attempt: the statistic is NaN if that of every start is above the ceiling, or if a
        rough solve does not succeed.
        """
        checkpoint()
        constraints = self._restriction.restricted(self._given, value)
        modelled = self._modelled(constraints, value)
        guess = self._extrapolated(constraints, value)
        agrees_with_model = self._kept[0] is self.origin and (
            guess is None or (guess - modelled.x) @ self._context.metric @ (guess - modelled.x) < _AGREEING
        )
        point = self._by_quadratic_model(constraints, modelled, guess) if agrees_with_model else None
        if point is None:
            starts = self._starts(constraints, modelled, guess)
            if not starts[0][0] <= ceiling:
                return ProfilePoint(value, math.nan, starts[0][1])
            point = self._by_rough_solve(constraints, value, starts[0][1]) if self.rough else None
            if point is None and self.rough and ceiling < math.inf:
                return ProfilePoint(value, math.nan, starts[0][1])
            point = point or self._by_solver(constraints, value, [x for _, x in starts[:2]])
        return self._checked(point)

    def solved_from(self, value: float, starts: list[Array]) -> ProfilePoint:
        """Solve at this value by a whole fit, from starts that need not lie on the path."""
        return self._checked(self._by_solver(self._restriction.restricted(self._given, value), value, starts))

    def best_of_restarts(self, point: ProfilePoint, distant_starts: bool) -> ProfilePoint:
        """Solve again at this point's value, and return the best fit, since any solve can only overstate the statistic.

        A whole fit leaves a saddle. With ``distant_starts``, fits from the estimates and from the start values may find
        a higher ridge, as mixtures and regime models have. Raises BetterMaximum if that is above the estimates.
        """
        constraints, fitted, best = self._restriction.restricted(self._given, point.value), self._fitted, point
        for start in (
            {x.tobytes(): x for x in (fitted.solution.x, fitted.problem.start)}.values() if distant_starts else ()
        ):
            found = refit(fitted, start, constraints, patience=_QUICK, rough=_EXPLORING)
            statistic = 2 * (found.cost - fitted.solution.cost)
            if statistic < best.statistic - _SLIGHT and found.satisfies(constraints):
                best = ProfilePoint(point.value, statistic, found.x, rough=True)
        if best.solution is not None or self.is_diverging(best):
            return self._checked(best)
        with contextlib.suppress(Unreachable):
            whole = self.solved_from(point.value, [best.x])
            return whole if whole.statistic < point.statistic + _SLIGHT else point
        return point

    def is_diverging(self, point: ProfilePoint) -> bool:
        """Whether other parameters are on their way to infinity, which a whole fit would take long to confirm."""
        distances = np.abs(point.x - self.origin.x) / self._context.scales
        root = math.sqrt(max(point.statistic, 0.0))  # a point not yet checked may lie above the estimates
        return bool(point.rough and distances.max() > _DIVERGING * (1 + root))

    def restart(self, point: ProfilePoint) -> None:
        """Go on along this point's ridge alone, with whole fits."""
        self._kept, self.rough = [point], False

    def _checked(self, point: ProfilePoint) -> ProfilePoint:
        """Raise BetterMaximum if the statistic is below 0 by more than noise; set a slighter negative one to 0."""
        if not point.statistic < 0:
            return point
        noise = max(self._noise_at(self._given, x) for x in (point.x, self.origin.x))
        if point.statistic < -max(
            _SLIGHT, _OVER_NOISE * self._fitted.iterate.derivatives.noise, _OVER_LOCAL_NOISE * noise
        ):
            if not self._fitted.problem.objective.matches_original(point.x):
                return point._replace(statistic=math.nan)
            raise BetterMaximum(point)
        return point._replace(statistic=0.0)

    def _nearest(self, value: float) -> list[ProfilePoint]:
        return sorted(self._kept, key=lambda point: abs(point.value - value))

    def _modelled(self, constraints: Constraints, value: float) -> ProfilePoint:
        solution = self._fitted.solution
        try:
            step, change = self._context.step(constraints, solution.x, solution.gradient)
        except _NO_PROPOSAL:
            return ProfilePoint(value, math.nan, constraints.clip(solution.x))
        return ProfilePoint(value, max(2 * change, 0.0), constraints.clip(solution.x + step))

    def _extrapolated(self, constraints: Constraints, value: float) -> Array | None:
        """Predict the parameters at this value by the secant through the two nearest kept points, if there are two."""
        nearest, *others = self._nearest(value)
        if not others or not (span := nearest.value - others[0].value):
            return None
        return constraints.clip(nearest.x + (nearest.x - others[0].x) * np.clip((value - nearest.value) / span, -4, 4))

    def _starts(
        self, constraints: Constraints, modelled: ProfilePoint, guess: Array | None
    ) -> list[tuple[float, Array]]:
        """Feasible starts with their statistics, the best first. There are several, since any one may be far off."""
        nearest = self._nearest(modelled.value)[0].x
        first = nearest is self.origin.x and guess is None
        proposals = [modelled.x if first else nearest if guess is None else guess, nearest]
        if not first:
            with contextlib.suppress(*_NO_PROPOSAL):
                proposals.append(nearest + self._context.step(constraints, nearest, 0 * nearest)[0])
        starts = [x for proposal in proposals if (x := self._feasible(constraints, proposal)) is not None]
        if not starts:
            starts = [self._start_from_constraints(constraints, modelled.value, nearest)]
        distinct = {x.tobytes(): x for x in starts}.values()
        return sorted((self._defined(constraints, x, nearest) for x in distinct), key=lambda start: start[0])

    def _defined(self, constraints: Constraints, x: Array, nearest: Array) -> tuple[float, Array]:
        """A start with its statistic, moved a tenth of the way back if the likelihood is undefined there.

        A proposal that ends on a bound may need only that small retreat.
        """
        if math.isinf(statistic := self._statistic_at(x)):
            back = self._feasible(constraints, x + (nearest - x) / 10)
            return (statistic, x) if back is None else (self._statistic_at(back), back)
        return statistic, x

    def _feasible(self, constraints: Constraints, x: Array) -> Array | None:
        with contextlib.suppress(NumericalFailure):
            return make_feasible(constraints, constraints.clip(x), self._context.scales)
        return None

    def _start_from_constraints(self, constraints: Constraints, value: float, nearest: Array) -> Array:
        """Find a feasible start from the constraints alone. Raises Unreachable if they end before the value."""
        if not isinstance(self._restriction, Target):
            return constraints.clip(nearest)
        x = nearest_to_value(self._context, self._restriction, nearest, value)
        if abs(self._restriction.value(x) - value) > SHORT * abs(value - self.origin.value):
            raise Unreachable(self._restriction.value(x))
        return constraints.clip(x)

    def _by_quadratic_model(
        self, constraints: Constraints, modelled: ProfilePoint, guess: Array | None
    ) -> ProfilePoint | None:
        """Solve by one or two Newton steps with the fit's own Hessian; None unless the likelihood is nearly quadratic.

        A gradient or two then replace a whole fit.
        """
        fitted, context = self._fitted, self._context
        objective, known, predicted = fitted.problem.objective, fitted.iterate.derivatives, modelled.statistic
        curved = ~constraints.is_linear
        if not context.is_regular or math.isnan(predicted) or constraints.equality[curved].any():
            return None
        linear = constraints.only(~curved) if curved.any() else constraints
        x = modelled.x if guess is None else guess
        with contextlib.suppress(NoRoom, *_NO_PROPOSAL):
            for limit in (_NEAR, 0.0):
                evaluated = objective.look_ahead(x, linear, known, hessian=False)
                if not abs(2 * (evaluated.cost - fitted.solution.cost) - predicted) <= _AS_PREDICTED * predicted:
                    break
                gradient = objective.first_order(evaluated, linear, known, None, outer=False).gradient
                step, change = context.step(linear, x, gradient)
                x, size = constraints.clip(x + step), float(step @ context.metric @ step)
                if size > max(limit, _LAST_STEP) or (curved.any() and not (constraints.values(x)[curved] >= 0).all()):
                    break
                if size < _LAST_STEP:  # the statistic is then off by about size ** 1.5 / 2
                    return ProfilePoint(modelled.value, 2 * (evaluated.cost + change - fitted.solution.cost), x)
        return None

    def _by_rough_solve(self, constraints: Constraints, value: float, start: Array) -> ProfilePoint | None:
        """Solve loosely and without second-order checks; None if a whole fit is needed after all."""
        found = refit(self._fitted, start, constraints, patience=_QUICK, rough=_ROUGH)
        if found.code == Code.MAX_ITERATIONS and len(start) <= _NEWTON_UP_TO and not self.quick:
            found = refit(self._fitted, found.x, constraints, patience=_QUICK, rough=_ROUGH, newton=True)
        point = ProfilePoint(value, 2 * (found.cost - self._fitted.solution.cost), found.x, rough=True)
        done = found.code == Code.CONVERGED and found.satisfies(constraints)
        if found.code == Code.MAX_ITERATIONS and found.satisfies(constraints) and self.is_diverging(point):
            return point._replace(converged=False)
        if not self.quick:
            return point if done and self._noise_at(constraints, found.x) < _SMOOTH else None
        if done or _has_stalled(found, constraints):
            return point
        return point._replace(statistic=math.inf if found.code == Code.UNDEFINED_AT_START else math.nan)

    def _by_solver(self, constraints: Constraints, value: float, starts: list[Array]) -> ProfilePoint:
        """Make a whole fit from each start in turn until one converges; failing that, take the best that stalled."""
        stalled: list[ProfilePoint] = []
        codes = set()
        for start in starts:
            found = self._refit_where_smooth(constraints, start)
            point = ProfilePoint(value, 2 * (found.cost - self._fitted.solution.cost), found.x, solution=found)
            if found.stationary or found.identification.flat:
                return min([point, *stalled], key=lambda one: one.statistic - _SMOOTH * one.converged)
            if _has_stalled(found, constraints) or (point.statistic < 0 and found.satisfies(constraints)):
                stalled.append(point._replace(converged=False))
            codes.add(found.code)
        if stalled:
            return min(stalled, key=lambda point: point.statistic)
        if codes == {Code.BAD_CONSTRAINTS}:
            raise Unreachable
        return ProfilePoint(value, math.inf if codes == {Code.UNDEFINED_AT_START} else math.nan, starts[0])

    def _refit_where_smooth(self, constraints: Constraints, start: Array) -> Solution:
        """Refit; if that ends in noise, refit with the parameters that cause it held at their estimates.

        A solver can climb rounding error, as where 1 / alpha grows huge.
        """
        fitted = self._fitted
        found = refit(fitted, start, constraints, patience=_FULL)
        if not math.isfinite(found.cost) or not (noise := self._noise_at(constraints, found.x)) > _SMOOTH:
            return found
        estimates, noisy = fitted.solution.x, np.zeros(len(start), dtype=bool)
        for axis in np.eye(len(start), dtype=bool)[constraints.free]:
            noisy |= axis & (self._noise_at(constraints, np.where(axis, estimates, found.x)) < noise / 3)
        if not noisy.any():
            return found
        lower, upper = (np.where(noisy, estimates, end) for end in (constraints.lower, constraints.upper))
        return refit(fitted, start, constraints.with_bounds(lower, upper), patience=_FULL)

    def _noise_at(self, constraints: Constraints, x: Array) -> float:
        """The rounding error of the statistic at x: about the largest that a few points would show."""
        costs, lengths = self._fitted.problem.objective.costs, self._fitted.iterate.derivatives.lengths
        return _PEAK_NOISE * measure_noise(costs, x, lengths, constraints)


def _has_stalled(found: Solution, constraints: Constraints) -> bool:
    """Whether the solver could get no higher, though it could not prove a smooth maximum."""
    gains = np.diff([step.loglik for step in found.history[-4:]])
    levelled = len(gains) > 0 and float(np.abs(gains).max()) < _SMOOTH
    return (found.code in _STALLS or levelled) and found.satisfies(constraints)
