"""The Wald statistic under constraints: the likelihood ratio of the quadratic that a covariance describes."""

import contextlib
import math

from cml.arrays import Array
from cml.caching import cached_property
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.crossing import AT_CONSTRAINT, FOUND, UNBOUNDED, Side
from cml.inference.inversion.edge import nearest_to_value
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, QuadraticProfile
from cml.inference.inversion.profiler import SHORT, BetterMaximum, Unreachable
from cml.inference.inversion.quadratic import quadratic_fit
from cml.inference.inversion.statistics import NO_SIDES, Statistic, profiled_limit, profiled_statistic
from cml.inference.inversion.targets import Target
from cml.inference.reference import Reference
from cml.optimize.direction.program import Infeasible, QPFailure

_ON_BOUND = 1e-8  # standard errors from a bound, within which a limit is the bound itself


class Wald(Statistic):
    """The Wald statistic, found by projections where all is linear, and else by profiling the quadratic.

    ``infinite`` marks the parameters without a finite, unique estimate; the other ``unknown`` ones only lack a
    variance. If the model leaves out barriers, ``full_context`` has all the constraints, since confidence limits still
    end there.
    """

    model: LocalModel

    def __init__(
        self,
        model: LocalModel,
        reference: Reference,
        unknown: Array,
        infinite: Array,
        caveat: str = FOUND,
        full_context: ProfileContext | None = None,
    ) -> None:
        self.model = model
        self.reference = reference
        self.unknown = unknown
        self.infinite = infinite
        self.caveat = caveat
        self.full_context = full_context

    def lacks_variance(self, target: Target) -> bool:
        return bool(target.gradient(self.model.x, self.model.sizes)[self.unknown].any())

    def is_pinned(self, target: Target) -> bool:
        """Whether the covariance gives a function no variance, although it is no constant."""
        varies = not target.is_linear or bool(target.gradient(self.model.x, self.model.sizes).any())
        return varies and not self.lacks_variance(target) and self._axis(target) is None

    def limit(self, target: Target, side: int, alpha: float, boundary: bool) -> Side:
        if not self.lacks_variance(target):
            return super().limit(target, side, alpha, boundary)
        if target.place is None or not self.infinite[target.place]:
            return NO_SIDES[0]
        return (end := target.bound(side)), UNBOUNDED if math.isinf(end) else AT_CONSTRAINT

    @cached_property
    def is_polyhedral(self) -> bool:
        """Whether the constraints are linear and satisfied, so that projections are exact."""
        polyhedron, moving = self.model.boundaries
        violated = polyhedron.equality | (polyhedron.offsets < -TOUCHING)
        return not self.model.constraints.nonlinear and not (moving & violated).any()

    @cached_property
    def context(self) -> ProfileContext | None:
        """What the profiles of the quadratic share; None if it could not be maximised."""
        fitted = quadratic_fit(self.model)
        return None if fitted is None else ProfileContext(fitted)

    def _projection_is_exact(self, target: Target, point: Array | None = None) -> bool:
        """Whether a projection on the linearised constraints gives the exact answer for this target.

        Under curved inequalities it still does, if the projection ``point`` and the estimates are clear of them all.
        """
        if self.is_polyhedral or not target.is_linear or point is None:
            return self.is_polyhedral and target.is_linear
        model, curved = self.model, ~self.model.constraints.is_linear
        polyhedron, moving = model.boundaries
        if (moving & (polyhedron.equality | (polyhedron.offsets < -TOUCHING))).any():
            return False
        slacks = [polyhedron.slacks(one)[: len(curved)] for one in (point, 0 * point)]
        return (
            not (model.constraints.equality & curved).any()
            and all(((slack > TOUCHING) | ~moving[: len(curved)])[curved].all() for slack in slacks)
            and bool(
                (model.constraints.values(model.constraints.clip(model.x + model.root @ point))[curved] >= 0).all()
            )
        )

    def _limit(self, target: Target, side: int, root: float) -> Side:
        """Project; profile the quadratic if the projection is not exact; and stop at any barrier on the way."""
        (limit, status), point = self._projected_limit(target, side, root)
        if not self._projection_is_exact(target, point) and self.context:
            point = None
            # Where another part of a feasible set that is not convex lies nearer, the tangents must do.
            with contextlib.suppress(BetterMaximum):
                limit, status = profiled_limit(self.context, target, side, root)
        nearest = self._feasible_end_before(target, limit, point)
        return (limit, status) if nearest is None else (nearest, AT_CONSTRAINT)

    def _projected_limit(self, target: Target, side: int, root: float) -> tuple[Side, Array | None]:
        """The confidence limit under the linearised constraints, and the whitened point at which it is reached."""
        estimate, bound = target.value(self.model.x), target.bound(side)
        if (found := self._axis(target)) is None:
            return (estimate, AT_CONSTRAINT), None
        axis, error = found
        point, ended = QuadraticProfile(self.model.feasible, self.model.centre, side * axis).point_at(root * root)
        limit = estimate + error * float(axis @ point)
        on_bound = side * (bound - limit) < _ON_BOUND * error
        return (bound if on_bound else limit, AT_CONSTRAINT if ended or on_bound else FOUND), point

    def _feasible_end_before(self, target: Target, value: float, point: Array | None) -> float | None:
        """The end of the function's feasible values, if a barrier that the model lacks puts it before this value."""
        if self.full_context is None or not math.isfinite(value):
            return None
        fitted, estimate = self.full_context.fitted, target.value(self.model.x)
        side, given = 1 if value > estimate else -1, fitted.problem.constraints
        if side * (value - target.bound(side)) > 0:
            sooner = self._feasible_end_before(target, target.bound(side), None)
            return target.bound(side) if sooner is None else sooner
        if point is not None and target.is_linear:
            x = self.model.x + self.model.root @ point
            if (given.clip(x) == x).all() and fitted.iterate.feasible(given.values(x)):
                return None
        if target.place is not None and not fitted.iterate.jacobian[:, target.place].any():
            return None
        reached = target.value(nearest_to_value(self.full_context, target, self.model.x, value))
        return reached if abs(reached - value) > SHORT * abs(value - estimate) else None

    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        """The statistic at a value, found as in ``_limit``. Raises Unreachable if the value is not feasible."""
        found, point = None, None
        if (direction := self._axis(target)) is not None:
            axis, level = direction[0], (value - target.value(self.model.x)) / direction[1]
            profile = QuadraticProfile(self.model.feasible, self.model.centre, axis)
            with contextlib.suppress(Infeasible, QPFailure):
                point = profile.point_on(level)
                found = profile.statistic_of(point), 1 if level > axis @ profile.best else -1, True
        if not self._projection_is_exact(target, point) and self.context:
            with contextlib.suppress(BetterMaximum):
                found, point = profiled_statistic(self.context, target, value), None
        if found is None or self._feasible_end_before(target, value, point) is not None:
            raise Unreachable
        return found

    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        return self.model.feasible
