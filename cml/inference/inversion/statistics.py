"""The Wald and the LR statistic of a function of the parameters. Limits, tests and the table all come from here."""

import contextlib
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.inference.inversion.barriers import without_barriers
from cml.inference.inversion.boundary import NullLaw, fading
from cml.inference.inversion.chi_bar import NOTHING
from cml.inference.inversion.crossing import AT_CONSTRAINT, FAILED, FOUND, UNBOUNDED, Side, find_limit
from cml.inference.inversion.distances import VANISHED, Measured, distance_at, measured_boundaries, worth_measuring
from cml.inference.inversion.edge import nearest_to_value
from cml.inference.inversion.landscape import Landscape
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.null_fit import fit_at_value
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, Slice, parallel
from cml.inference.inversion.profiler import SHORT, BetterMaximum, Unreachable
from cml.inference.inversion.quadratic import quadratic_fit
from cml.inference.inversion.targets import Target
from cml.inference.reference import Reference
from cml.optimize.direction.qp import Infeasible, QPFailure

UNCORRECTED = "found without the boundary correction"
HELD = "found with the active constraints held"
NO_SIDES: list[Side] = [(math.nan, FAILED)] * 2
_ROUNDING = 1e-13  # of an estimate: what is left of it where the constraints end its range at 0
_ON_BOUND = 1e-8  # standard errors from a bound, within which a limit is the bound itself


class Outcome(NamedTuple):
    """Of the test of one value. ``share`` is the p-value over the plain one: 1/2 on a boundary, 1 far from all."""

    statistic: float
    pvalue: float
    share: float
    converged: bool = True


class Statistic(ABC):
    """``unknown`` marks the parameters that the normal approximation leaves out."""

    reference: Reference
    model: LocalModel | None
    unknown: Array
    caveat = FOUND  # the status of a limit that is found

    def limits(self, target: Target, alpha: float, boundary: bool) -> list[Side]:
        """Raises BetterMaximum."""
        return [self.limit(target, side, alpha, boundary) for side in (-1, 1)]

    def limit(self, target: Target, side: int, alpha: float, boundary: bool) -> Side:
        limit, status = self._limit(target, side, self._law(target, side, boundary).critical(alpha))
        if status == AT_CONSTRAINT and self.model and abs(limit) < _ROUNDING * abs(target.value(self.model.x)):
            limit = 0.0
        return limit, self._status(boundary) if status == FOUND else status

    def test(self, target: Target, value: float, boundary: bool) -> Outcome:
        """Raises Unreachable or BetterMaximum."""
        statistic, side, converged = self._at(target, value)
        if statistic < NOTHING:
            halved = boundary and self._boundary_at(target, value) is not None
            return Outcome(0.0, 1.0, 0.5 if halved else 1.0)
        pvalue, plain = (
            self._law(target, side, boundary, value, statistic).pvalue(statistic),
            self.reference.tail(statistic),
        )
        return Outcome(statistic, pvalue, pvalue / float(plain) if plain else 1.0, converged)

    def lacks_variance(self, target: Target) -> bool:
        return False

    def _status(self, boundary: bool) -> str:
        return self.caveat

    @abstractmethod
    def _limit(self, target: Target, side: int, root: float) -> Side: ...

    @abstractmethod
    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        """The statistic, the side of the estimate on which the value lies, and whether the fit there converged."""

    @abstractmethod
    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        """Where the null law takes the boundaries to be. ``tested`` is the row of one that has this statistic."""

    def _axis(self, target: Target) -> tuple[Array, float] | None:
        """The function's direction in the model, and its standard error; None if it has none."""
        if self.model is None:
            return None
        gradient = target.gradient(self.model.x, self.model.sizes)
        (axis,), (error,) = self.model.axes(gradient[None])
        return (axis, float(error)) if error and not gradient[self.unknown].any() else None

    def _boundary_at(self, target: Target, value: float) -> Array | None:
        """The row of a boundary that is the function itself at this value."""
        if self.model is None or (found := self._axis(target)) is None:
            return None
        feasible, level = self.model.feasible, (value - target.value(self.model.x)) / found[1]
        same = parallel(feasible.rows, found[0]) & (feasible.slacks(level * found[0]) < TOUCHING)
        return feasible.rows[same][0] if same.any() else None

    def _law(
        self, target: Target, side: int, boundary: bool, value: float | None = None, statistic: float = 0.0
    ) -> NullLaw:
        model = self.model
        if not boundary or model is None or self.caveat == HELD or not len(model.feasible):
            return NullLaw(self.reference)
        if (found := self._axis(target)) is None:
            return NullLaw(self.reference)
        if (faded := fading(model.feasible, model.centre, found[0][None])) == 1:
            return NullLaw(self.reference)
        tested = None if value is None else self._boundary_at(target, value)
        profile = Slice(self._boundaries(found[0], tested, statistic), model.centre, side * found[0])
        return NullLaw(self.reference, profile, faded)


def _profiled_limit(landscape: Landscape, target: Target, side: int, root: float) -> Side:
    solution, bound = landscape.fitted.solution, target.bound(side)
    if not (scale := landscape.scale_of(target)):
        return target.value(solution.x), AT_CONSTRAINT
    if target.place is not None and math.isinf(bound):
        outward = solution.verdict.runaway @ target.gradient(solution.x, landscape.sizes)
        if outward * side > 0:
            return bound, UNBOUNDED
    return find_limit(landscape, target, side * scale, bound, root)


def _profiled_statistic(landscape: Landscape, target: Target, value: float) -> tuple[float, int, bool]:
    held = fit_at_value(landscape, target, value)
    return held.statistic, 1 if value > target.value(landscape.fitted.solution.x) else -1, held.converged


class LikelihoodRatio(Statistic):
    def __init__(self, landscape: Landscape, reference: Reference) -> None:
        self.landscape = landscape
        self.reference = reference
        self.model = landscape.model and without_barriers(landscape.fitted, landscape.model)
        self._measured: dict[tuple[int, ...], Measured] = {}
        self.unknown = landscape.fitted.solution.undetermined

    def _status(self, boundary: bool) -> str:
        constraints = self.landscape.fitted.problem.constraints
        lacking = boundary and self.model is None and (constraints.bounded or not constraints.equality.all())
        return UNCORRECTED if lacking else FOUND

    def _limit(self, target: Target, side: int, root: float) -> Side:
        return _profiled_limit(self.landscape, target, side, root)

    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        return _profiled_statistic(self.landscape, target, value)

    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        """The test of a boundary itself has just measured it, even if it is too far away for any limit."""
        assert self.model is not None
        if (rows := worth_measuring(self.model, axis)) not in self._measured:
            self._measured[rows] = measured_boundaries(self.landscape, self.model, rows)
        measured = self._measured[rows].seen_along(axis)
        if tested is None or not VANISHED**2 < statistic < math.inf:
            return measured
        offset = distance_at(measured, self.model.centre, tested, statistic)
        return measured & Polyhedron.of_inequalities(tested[None], np.array([offset]))


class Wald(Statistic):
    """``runaway`` parameters have no finite, unique estimate; the other ``unknown`` ones only lack a variance.

    ``whole`` has all the constraints, where the model leaves out barriers.
    """

    model: LocalModel

    def __init__(
        self,
        model: LocalModel,
        reference: Reference,
        unknown: Array,
        runaway: Array,
        caveat: str = FOUND,
        whole: Landscape | None = None,
    ) -> None:
        self.model = model
        self.reference = reference
        self.unknown = unknown
        self.runaway = runaway
        self.caveat = caveat
        self.whole = whole

    def lacks_variance(self, target: Target) -> bool:
        return bool(target.gradient(self.model.x, self.model.sizes)[self.unknown].any())

    def is_pinned(self, target: Target) -> bool:
        """Whether the covariance leaves a function no room, although it is no constant."""
        varies = not target.is_linear or bool(target.gradient(self.model.x, self.model.sizes).any())
        return varies and not self.lacks_variance(target) and self._axis(target) is None

    def limit(self, target: Target, side: int, alpha: float, boundary: bool) -> Side:
        if not self.lacks_variance(target):
            return super().limit(target, side, alpha, boundary)
        if target.place is None or not self.runaway[target.place]:
            return NO_SIDES[0]
        return (end := target.bound(side)), UNBOUNDED if math.isinf(end) else AT_CONSTRAINT

    @cached_property
    def is_polyhedral(self) -> bool:
        """Whether the constraints are linear and satisfied, so that projections say all there is to say."""
        polyhedron, moving = self.model.boundaries
        broken = polyhedron.equality | (polyhedron.offsets < -TOUCHING)
        return not self.model.constraints.nonlinear and not (moving & broken).any()

    @cached_property
    def landscape(self) -> Landscape | None:
        fitted = quadratic_fit(self.model)
        return None if fitted is None else Landscape(fitted)

    def _tangents_do(self, target: Target, point: Array | None = None) -> bool:
        """Whether projections give the answer; or this one does, which is clear of every curved constraint."""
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
        (limit, status), point = self._projected_limit(target, side, root)
        if not self._tangents_do(target, point) and self.landscape:
            point = None
            # Where another part of a feasible set that is not convex lies nearer, the tangents must do.
            with contextlib.suppress(BetterMaximum):
                limit, status = _profiled_limit(self.landscape, target, side, root)
        nearest = self._short_of(target, limit, point)
        return (limit, status) if nearest is None else (nearest, AT_CONSTRAINT)

    def _projected_limit(self, target: Target, side: int, root: float) -> tuple[Side, Array | None]:
        estimate, bound = target.value(self.model.x), target.bound(side)
        if (found := self._axis(target)) is None:
            return (estimate, AT_CONSTRAINT), None
        axis, error = found
        point, ended = Slice(self.model.feasible, self.model.centre, side * axis).point_at(root * root)
        limit = estimate + error * float(axis @ point)
        on_bound = side * (bound - limit) < _ON_BOUND * error
        return (bound if on_bound else limit, AT_CONSTRAINT if ended or on_bound else FOUND), point

    def _short_of(self, target: Target, value: float, point: Array | None) -> float | None:
        """The end of the function's feasible values, if the barriers that the model lacks set one before this value."""
        if self.whole is None or not math.isfinite(value):
            return None
        fitted, estimate = self.whole.fitted, target.value(self.model.x)
        side, given = 1 if value > estimate else -1, fitted.problem.constraints
        if side * (value - target.bound(side)) > 0:
            sooner = self._short_of(target, target.bound(side), None)
            return target.bound(side) if sooner is None else sooner
        if point is not None and target.is_linear:
            x = self.model.x + self.model.root @ point
            if (given.clip(x) == x).all() and fitted.iterate.feasible(given.values(x)):
                return None
        if target.place is not None and not fitted.iterate.jacobian[:, target.place].any():
            return None
        reached = target.value(nearest_to_value(self.whole, target, self.model.x, value))
        return reached if abs(reached - value) > SHORT * abs(value - estimate) else None

    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        found, point = None, None
        if (direction := self._axis(target)) is not None:
            axis, level = direction[0], (value - target.value(self.model.x)) / direction[1]
            profile = Slice(self.model.feasible, self.model.centre, axis)
            with contextlib.suppress(Infeasible, QPFailure):
                point = profile.point_on(level)
                found = profile.rise(point), 1 if level > axis @ profile.best else -1, True
        if not self._tangents_do(target, point) and self.landscape:
            with contextlib.suppress(BetterMaximum):
                found, point = _profiled_statistic(self.landscape, target, value), None
        if found is None or self._short_of(target, value, point) is not None:
            raise Unreachable
        return found

    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        return self.model.feasible
