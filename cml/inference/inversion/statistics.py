"""The Wald and the LR statistic of a function of the parameters. Limits, tests and the table all come from here."""

import contextlib
import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.inference.inversion.boundary import NullLaw, fading
from cml.inference.inversion.chi_bar import NOTHING
from cml.inference.inversion.crossing import AT_CONSTRAINT, FAILED, FOUND, UNBOUNDED, Side, find_limit
from cml.inference.inversion.distances import VANISHED, Measured, distance_at, measured_boundaries
from cml.inference.inversion.landscape import Landscape
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.null_fit import fit_at_value
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, Slice, parallel
from cml.inference.inversion.profiler import BetterMaximum, Unreachable
from cml.inference.inversion.quadratic import quadratic_fit
from cml.inference.inversion.targets import Target
from cml.inference.reference import Reference
from cml.optimize.direction.qp import Infeasible, QPFailure

UNCORRECTED = "found without the boundary correction"
HELD = "found with the active constraints held"
NO_SIDES: list[Side] = [(math.nan, FAILED)] * 2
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
        sides = []
        for side in (-1, 1):
            limit, status = self._limit(target, side, self._law(target, side, boundary).critical(alpha))
            sides.append((limit, self._status(boundary) if status == FOUND else status))
        return sides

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
        self.model = landscape.model
        self.unknown = landscape.fitted.solution.undetermined

    def _status(self, boundary: bool) -> str:
        constraints = self.landscape.fitted.problem.constraints
        lacking = boundary and self.model is None and (constraints.bounded or not constraints.equality.all())
        return UNCORRECTED if lacking else FOUND

    def _limit(self, target: Target, side: int, root: float) -> Side:
        return _profiled_limit(self.landscape, target, side, root)

    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        return _profiled_statistic(self.landscape, target, value)

    @cached_property
    def _measured(self) -> Measured:
        assert self.model is not None
        return measured_boundaries(self.landscape, self.model)

    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        """The test of a boundary itself has just measured it, even if it is too far away for any limit."""
        assert self.model is not None
        measured = self._measured.seen_along(axis)
        if tested is None or not VANISHED**2 < statistic < math.inf:
            return measured
        offset = distance_at(measured, self.model.centre, tested, statistic)
        return measured & Polyhedron.of_inequalities(tested[None], np.array([offset]))


class Wald(Statistic):
    """``runaway`` parameters have no finite, unique estimate; the other ``unknown`` ones only lack a variance."""

    model: LocalModel

    def __init__(
        self, model: LocalModel, reference: Reference, unknown: Array, runaway: Array, caveat: str = FOUND
    ) -> None:
        self.model = model
        self.reference = reference
        self.unknown = unknown
        self.runaway = runaway
        self.caveat = caveat

    def lacks_variance(self, target: Target) -> bool:
        return bool(target.gradient(self.model.x, self.model.sizes)[self.unknown].any())

    def is_pinned(self, target: Target) -> bool:
        """Whether the covariance leaves a function no room, although it is no constant."""
        varies = not target.is_linear or bool(target.gradient(self.model.x, self.model.sizes).any())
        return varies and not self.lacks_variance(target) and self._axis(target) is None

    def limits(self, target: Target, alpha: float, boundary: bool) -> list[Side]:
        if not self.lacks_variance(target):
            return super().limits(target, alpha, boundary)
        if target.place is None or not self.runaway[target.place]:
            return NO_SIDES
        return [(end, UNBOUNDED if math.isinf(end) else AT_CONSTRAINT) for end in map(target.bound, (-1, 1))]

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

    def _curved(self, target: Target) -> Landscape | None:
        return None if self.is_polyhedral and target.is_linear else self.landscape

    def _limit(self, target: Target, side: int, root: float) -> Side:
        if landscape := self._curved(target):
            # Where another part of a feasible set that is not convex lies nearer, the tangents must do.
            with contextlib.suppress(BetterMaximum):
                return _profiled_limit(landscape, target, side, root)
        estimate, bound = target.value(self.model.x), target.bound(side)
        if (found := self._axis(target)) is None:
            return estimate, AT_CONSTRAINT
        axis, error = found
        point, ended = Slice(self.model.feasible, self.model.centre, side * axis).point_at(root * root)
        limit = estimate + error * float(axis @ point)
        return bound if side * (bound - limit) < _ON_BOUND * error else limit, AT_CONSTRAINT if ended else FOUND

    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        if landscape := self._curved(target):
            with contextlib.suppress(BetterMaximum):
                return _profiled_statistic(landscape, target, value)
        if (found := self._axis(target)) is None:
            raise Unreachable
        axis, error = found
        profile, level = (
            Slice(self.model.feasible, self.model.centre, axis),
            (value - target.value(self.model.x)) / error,
        )
        try:
            return profile.statistic(level), 1 if level > axis @ profile.best else -1, True
        except (Infeasible, QPFailure):
            raise Unreachable from None

    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        return self.model.feasible
