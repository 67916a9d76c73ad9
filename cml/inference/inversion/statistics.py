"""Statistic, the test of one function of the parameters that confidence limits invert; and the likelihood ratio."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.inference.inversion.barriers import without_barriers
from cml.inference.inversion.boundary import NullDistribution, fading
from cml.inference.inversion.chi_bar import ZERO_STATISTIC
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.crossing import AT_CONSTRAINT, FAILED, FOUND, UNBOUNDED, Side, find_limit
from cml.inference.inversion.distances import (
    NEGLIGIBLE_ROOT,
    Measured,
    distance_at,
    measured_boundaries,
    worth_measuring,
)
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.null_fit import fit_at_value
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, QuadraticProfile, parallel
from cml.inference.inversion.targets import Target
from cml.inference.reference import Reference

UNCORRECTED = "found without the boundary correction"
HELD = "found with the active constraints held"
NO_SIDES: list[Side] = [(math.nan, FAILED)] * 2
_ROUNDING = 1e-13  # of an estimate or its error: what is left of it where the constraints end its range at 0


class Outcome(NamedTuple):
    """The result of testing one value of a function.

    ``share`` is the p-value over the one that ignores boundaries: 1/2 on a boundary, and 1 far from all.
    """

    statistic: float
    pvalue: float
    share: float
    converged: bool = True


class Statistic(ABC):
    """A test statistic for one function of the parameters, with the confidence limits that invert it.

    Limits and tests use one null distribution, so a value is inside the interval exactly when it is not rejected.
    ``unknown`` marks the parameters that the normal approximation leaves out.
    """

    reference: Reference
    model: LocalModel | None
    unknown: Array
    caveat = FOUND  # the status of a limit that is found

    def limits(self, target: Target, alpha: float, boundary: bool) -> list[Side]:
        """The lower and the upper confidence limit, each with its status. Raises BetterMaximum."""
        return [self.limit(target, side, alpha, boundary) for side in (-1, 1)]

    def limit(self, target: Target, side: int, alpha: float, boundary: bool) -> Side:
        """The confidence limit below (``side`` -1) or above (1) the estimate, with its status."""
        limit, status = self._limit(target, side, self._distribution(target, side, boundary).critical(alpha))
        if status == AT_CONSTRAINT and self.model and limit:
            _, error = self._axis(target) or (None, 0.0)
            limit = 0.0 if abs(limit) < _ROUNDING * max(abs(target.value(self.model.x)), error) else limit
        return limit, self._status(boundary) if status == FOUND else status

    def test(self, target: Target, value: float, boundary: bool) -> Outcome:
        """Test that the target has this value. Raises Unreachable or BetterMaximum."""
        statistic, side, converged = self._at(target, value)
        if statistic < ZERO_STATISTIC:
            halved = boundary and self._boundary_at(target, value) is not None
            return Outcome(0.0, 1.0, 0.5 if halved else 1.0)
        pvalue, plain = (
            self._distribution(target, side, boundary, value, statistic).pvalue(statistic),
            self.reference.tail(statistic),
        )
        return Outcome(statistic, pvalue, pvalue / float(plain) if plain else 1.0, converged)

    def lacks_variance(self, target: Target) -> bool:
        """Whether the statistic needs a variance for this target, and has none."""
        return False

    def _status(self, boundary: bool) -> str:
        return self.caveat

    @abstractmethod
    def _limit(self, target: Target, side: int, root: float) -> Side:
        """The value on this side at which the statistic's square root reaches ``root``, with its status."""

    @abstractmethod
    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        """The statistic at a value, its side of the estimate, and whether the fit there converged."""

    @abstractmethod
    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        """The boundaries as the null distribution is to see them, for the function along ``axis``.

        If the hypothesis lies on a boundary, ``tested`` is that one's row, and ``statistic`` was observed on it.
        """

    def _axis(self, target: Target) -> tuple[Array, float] | None:
        """The function's direction in the model, and its standard error; None if it has none."""
        if self.model is None:
            return None
        gradient = target.gradient(self.model.x, self.model.sizes)
        (axis,), (error,) = self.model.axes(gradient[None])
        return (axis, float(error)) if error and not gradient[self.unknown].any() else None

    def _boundary_at(self, target: Target, value: float) -> Array | None:
        """The row of the boundary that coincides with "target = value", or None if there is none."""
        if self.model is None or (found := self._axis(target)) is None:
            return None
        feasible, level = self.model.feasible, (value - target.value(self.model.x)) / found[1]
        same = parallel(feasible.rows, found[0]) & (feasible.slacks(level * found[0]) < TOUCHING)
        return feasible.rows[same][0] if same.any() else None

    def _distribution(
        self, target: Target, side: int, boundary: bool, value: float | None = None, statistic: float = 0.0
    ) -> NullDistribution:
        """The null distribution on this side: corrected for the boundaries where that is wanted and possible."""
        model = self.model
        if not boundary or model is None or self.caveat == HELD or not len(model.feasible):
            return NullDistribution(self.reference)
        if (found := self._axis(target)) is None:
            return NullDistribution(self.reference)
        if (faded := fading(model.feasible, model.centre, found[0][None])) == 1:
            return NullDistribution(self.reference)
        tested = None if value is None else self._boundary_at(target, value)
        profile = QuadraticProfile(self._boundaries(found[0], tested, statistic), model.centre, side * found[0])
        return NullDistribution(self.reference, profile, faded)


def profiled_limit(context: ProfileContext, target: Target, side: int, root: float) -> Side:
    """Find one confidence limit on the profile, unless the target is a constant or has run off to infinity that way."""
    solution, bound = context.fitted.solution, target.bound(side)
    if not (scale := context.scale_of(target)):
        return target.value(solution.x), AT_CONSTRAINT
    if target.place is not None and math.isinf(bound):
        outward = solution.identification.infinite @ target.gradient(solution.x, context.sizes)
        if outward * side > 0:
            return bound, UNBOUNDED
    return find_limit(context, target, side * scale, bound, root)


def profiled_statistic(context: ProfileContext, target: Target, value: float) -> tuple[float, int, bool]:
    """The statistic of the fit at this value, the value's side of the estimate, and whether that fit converged."""
    point = fit_at_value(context, target, value)
    return point.statistic, 1 if value > target.value(context.fitted.solution.x) else -1, point.converged


class LikelihoodRatio(Statistic):
    """The likelihood-ratio statistic: twice the fall of the profile log-likelihood."""

    def __init__(self, context: ProfileContext, reference: Reference) -> None:
        self.context = context
        self.reference = reference
        self.model = context.model and without_barriers(context.fitted, context.model)
        self._measured: dict[tuple[int, ...], Measured] = {}
        self.unknown = context.fitted.solution.undetermined

    def _status(self, boundary: bool) -> str:
        constraints = self.context.fitted.problem.constraints
        lacking = boundary and self.model is None and (constraints.bounded or not constraints.equality.all())
        return UNCORRECTED if lacking else FOUND

    def _limit(self, target: Target, side: int, root: float) -> Side:
        return profiled_limit(self.context, target, side, root)

    def _at(self, target: Target, value: float) -> tuple[float, int, bool]:
        return profiled_statistic(self.context, target, value)

    def _boundaries(self, axis: Array, tested: Array | None, statistic: float) -> Polyhedron:
        """The boundaries at the distances that the likelihood gives them, each set measured only once.

        The test of a boundary itself has just measured it, so that one counts even if it is too far for any limit.
        """
        assert self.model is not None
        if (rows := worth_measuring(self.model, axis)) not in self._measured:
            self._measured[rows] = measured_boundaries(self.context, self.model, rows)
        measured = self._measured[rows].relevant_to(axis)
        if tested is None or not NEGLIGIBLE_ROOT**2 < statistic < math.inf:
            return measured
        offset = distance_at(measured, self.model.centre, tested, statistic)
        return measured & Polyhedron.of_inequalities(tested[None], np.array([offset]))
