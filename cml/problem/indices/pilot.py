"""Difference steps for the indices, fitted on a few rows from across the data."""

import contextlib
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block
from cml.problem.differences.stencil import Region
from cml.problem.differences.steps import STEP, StepFitter, first_lengths
from cml.problem.indices.distribution import Distribution, IndexSteps
from cml.problem.objective import Derivatives, total_and_magnitude
from cml.problem.user_calls import Undefined

_SHORTER = 3.0  # three-point gradients want shorter steps than five-point ones, and the rows' rounding averages out
# In an index's natural length: a move that leaves the accuracy of the steps much as it was, or at least their use.
_UNMOVED, _NOT_FAR = 0.2, 3.0
_ROOMY = 1000.0  # steps from a bound, nearer to which a distribution changes fast
_ERRORS = (1e-8, 1e-3)  # the range of the Hessian's relative error that so few rows are believed on
_ERROR_MARGIN = 10.0


class Pilot(NamedTuple):
    """``ranges`` holds for each index where it stands, and its lower and upper limit."""

    distribution: Distribution
    block: Block
    indices: list[Array]
    ranges: list[tuple[float, float, float]]
    nobs: float

    def reused(self, previous: Derivatives | None, hessian: bool, accurate: bool) -> IndexSteps | None:
        """The last steps, if the bounds leave room for them. A Hessian also needs indices that have not moved far."""
        steps = None if previous is None else previous.index_steps
        if steps is None or steps.one_sided or (accurate and not steps.accurate):
            return None
        sizes, moved = steps.sizes.tolist(), 0.0
        for number, (value, lower, upper) in enumerate(self.ranges):
            now, then, size = self.indices[number], steps.fitted_at[number], abs(sizes[number])
            if lower == upper:
                sizes[number] = 0.0
            elif not size or min(upper - value, value - lower) < _ROOMY * size or now.shape != then.shape:
                return None
            elif hessian:
                moved = max(moved, float(np.abs(now - then).max()) * STEP / (_SHORTER * size))
        if moved > (_UNMOVED if accurate else _NOT_FAR):
            return None
        return steps._replace(sizes=np.array(sizes), accurate=steps.accurate and moved <= _UNMOVED)

    def fitted(self, previous: Derivatives | None, accurate: bool) -> IndexSteps:
        """Raises Undefined."""
        block, (origin, lower, upper) = self.block, np.array(self.ranges).T
        shifts = Region(lower, upper)
        centre, magnitude = total_and_magnitude(self._terms(0 * origin))
        if not np.isfinite(centre):
            raise Undefined
        if not shifts.any_free:
            return IndexSteps(0 * origin, False, np.inf, 0.0, True, self.indices)
        weight = block.size if block.weights is None else float(block.weights.sum())
        magnitude = max(magnitude, previous.least_magnitude * weight / self.nobs if previous else 0.0) or 1.0
        guess = first_lengths(np.array([np.abs(index).max() for index in self.indices])) * STEP
        if previous is not None and previous.index_steps is not None:
            guess = np.where(previous.index_steps.sizes != 0, _SHORTER * np.abs(previous.index_steps.sizes), guess)
        fitter = StepFitter(lambda points: self._totals(points - origin), origin, centre, magnitude, shifts)
        axes = fitter.accurate(shifts.axes(guess)) if accurate else fitter.natural(shifts.axes(guess), slack=_SHORTER)
        sizes = axes.stencil.directions.sum(axis=0) / _SHORTER
        bend = max(float(np.abs(axes.curvatures).max()), STEP**2 * magnitude) / _SHORTER**2 / weight
        error = min(max(_ERROR_MARGIN * float(axes.relative_errors.max()), _ERRORS[0]), _ERRORS[1])
        one_sided, may_grow = bool(axes.stencil.one_sided.any()), accurate and not shifts.bounded
        return IndexSteps((origin + sizes) - origin, one_sided, bend, error, accurate, self.indices, may_grow)

    def _terms(self, shifts: Array) -> Array:
        shifted = [
            index + shift if shift else index for index, shift in zip(self.indices, shifts.tolist(), strict=True)
        ]
        return self.block.weigh(self.distribution.values(self.block.data.responses, shifted))

    def _totals(self, shifts: Array) -> Array:
        found = np.full(len(shifts), np.nan)
        for number, one in enumerate(shifts):
            with contextlib.suppress(Undefined):
                found[number] = np.add.reduce(self._terms(one))
        return found
