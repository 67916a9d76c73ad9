"""Objectives that give the value and all derivatives in one pass over the data."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array, Matrix
from cml.data.rows import Block
from cml.data.sparse import scaled_columns
from cml.errors import Code, NumericalFailure
from cml.problem.differences.stencil import NoRoom, Region
from cml.problem.differences.steps import first_lengths, natural_lengths
from cml.problem.objective import Derivatives, Objective, Outcome, Point, rounding_noise, without_fixed
from cml.problem.user_calls import Undefined


class Sums(NamedTuple):
    """Of the log-likelihood. ``error`` is the Hessian's beyond its rounding, and ``steps`` are those of differences."""

    total: float
    magnitude: float
    gradient: Array
    hessian: Array | None
    outer: Array | None
    error: Array | float = 0.0
    steps: Any = None


class SweptObjective(Objective):
    cheap_hessian = True
    guards = 0  # branches of a recorded function, beyond which the objective is undefined
    rounding = 1e-15  # the Hessian's relative error

    @abstractmethod
    def sums(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, outer: bool, final: bool
    ) -> Sums: ...

    @abstractmethod
    def block_scores(self, x: Array, block: Block) -> tuple[Array, Array]:
        """The values of a block's rows, and their derivatives with a row per parameter. Only where those are exact."""

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        scores = self._scores_at(point.x, region, known)
        return self.rows.map(lambda block: consume(block, _of_free(scores(block)[1], region)))

    def _scores_at(self, x: Array, region: Region, known: Derivatives) -> Callable[[Block], tuple[Array, Array]]:
        return functools.partial(self.block_scores, x)

    def look_ahead(self, x: Array, region: Region, previous: Derivatives, hessian: bool) -> Point:
        try:
            point, derivatives = self._sweep(x, region, previous, hessian, outer=False)
        except (Undefined, NoRoom):
            return self.evaluate(x)
        point.derivatives = derivatives
        return point

    def first_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, outer: bool
    ) -> Derivatives:
        if point.derivatives is not None and not outer:
            return point.derivatives
        return self._derivatives(point, region, previous, previous is None, outer)

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        if point.derivatives is not None and point.derivatives.final:
            return point.derivatives
        return self._derivatives(point, region, previous, hessian=True, outer=False, final=final)

    def _derivatives(
        self,
        point: Point,
        region: Region,
        previous: Derivatives | None,
        hessian: bool,
        outer: bool,
        final: bool = False,
    ) -> Derivatives:
        try:
            derivatives = self._sweep(point.x, region, previous, hessian, outer, final)[1]
        except Undefined:
            derivatives = None
        if derivatives is None:
            raise self._failure()
        return derivatives

    def _failure(self) -> NumericalFailure:
        return NumericalFailure(Code.GRADIENT_FAILED, "the derivatives are not finite")

    def _sweep(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, outer: bool, final: bool = False
    ) -> tuple[Point, Derivatives | None]:
        sums = self.sums(x, region, previous, hessian, outer, final)
        point = Point.from_total(x, sums.total, sums.magnitude)
        magnitude, least = point.magnitudes(previous)
        lengths = first_lengths(x) if previous is None else previous.lengths
        found = Derivatives(-sums.gradient, lengths, magnitude, least, 0.0, sums.outer, index_steps=sums.steps)
        if sums.hessian is not None:
            found.hessian, found.final = -sums.hessian, sums.steps is None or sums.steps.accurate
            found.error = np.diag(self.rounding * np.abs(sums.hessian.diagonal()))
            if isinstance(sums.error, np.ndarray):
                found.error += sums.error
        without_fixed(found, region)
        if found.hessian is not None:
            found.lengths = natural_lengths(found.gradient, found.hessian.diagonal(), magnitude, lengths)
        found.noise = rounding_noise(point, found.gradient)
        finite = math.isfinite(sums.total + found.noise + (0 if found.hessian is None else found.hessian.sum()))
        return point, found if finite else None


def _of_free(scores: Matrix, region: Region) -> Matrix:
    if region.all_free:
        return scores
    if isinstance(scores, np.ndarray):
        return np.where(region.free[:, None], scores, 0.0)
    return scaled_columns(scores.T, 1.0 * region.free).T
