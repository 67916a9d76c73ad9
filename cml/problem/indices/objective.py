"""The tuned path: value, gradient and Hessian of an index model in one pass over blocks of rows."""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from cml.arrays import Array
from cml.data.design import Design
from cml.data.rows import Block, Rows
from cml.errors import Code, InputError, NumericalFailure, describe_rows
from cml.problem.derivative_check import compare, disagrees
from cml.problem.differences.stencil import NoRoom, Region
from cml.problem.differences.steps import STEP, StepFitter, first_lengths
from cml.problem.functions.numerical import NumericalObjective, asks_for_differences, natural_lengths
from cml.problem.indices.law import Expansion, IndexSteps, Law
from cml.problem.objective import (
    Derivatives,
    Mismatch,
    Objective,
    Outcome,
    Point,
    cross_product,
    rounding_noise,
    total_and_magnitude,
    without_fixed,
)
from cml.problem.user_calls import Undefined
from cml.settings import Settings

_PILOT_ROWS = 256
_PIECE_CELLS = 2**15


class IndexData(NamedTuple):
    """One block of an index model. A matrix is None where the index is one scalar."""

    responses: list[Array]
    matrices: list[Array | None]
    offsets: list[Array | None]


@dataclasses.dataclass(frozen=True)
class IndexColumns:
    """All rows of an index model."""

    responses: list[Array]
    designs: list[Design]
    offsets: list[Array | None]

    @property
    def widths(self) -> list[int]:
        return [len(design.names) for design in self.designs]

    @property
    def scalars(self) -> list[bool]:
        return [design.is_scalar for design in self.designs]

    def take(self, rows: slice | Array) -> IndexData:
        # Equations that share their regressors share the work of gathering them.
        matrices = {id(design): design for design in self.designs}
        taken = {key: design.take(rows) for key, design in matrices.items()}
        return IndexData(
            [np.ascontiguousarray(values[rows]) for values in self.responses],
            [taken[id(design)] for design in self.designs],
            [None if offset is None else offset[rows] for offset in self.offsets],
        )

    def rows(self, count: int, weights: Array | None, settings: Settings, separable: bool = True) -> Rows:
        distinct = {id(design): len(design.names) for design in self.designs}
        if settings.lag or (settings.row and not separable):
            raise InputError("lag is for plain functions, and row for models whose rows are independent")
        return Rows.laid_out(self.take, count, sum(distinct.values()) if separable else None, weights, settings)


class IndexObjective(Objective):
    """The chain rule from a law's index derivatives to the parameters."""

    cheap_hessian = True

    def __init__(self, law: Law, widths: Sequence[int], rows: Rows, scalars: Sequence[bool]) -> None:
        self.law = law
        self.rows = rows
        self.nobs = rows.total_weight
        edges = [0, *itertools.accumulate(widths)]
        self.spans = [slice(begin, end) for begin, end in itertools.pairwise(edges)]
        self._scalars = scalars
        self._pilot = rows.pilot(_PILOT_ROWS) if law.needs_steps else None

    def on_rows(self, rows: Rows) -> Self:
        other = super().on_rows(rows)
        if self._pilot is not None and rows.weights is not None:
            other._pilot = rows.pilot(_PILOT_ROWS)
        return other

    def as_chosen(self, settings: Settings) -> Objective:
        return self.by_differences(settings) if asks_for_differences(settings) else self

    def by_differences(self, settings: Settings) -> NumericalObjective:
        """The same likelihood, differenced in the parameters like a plain function."""
        return NumericalObjective(self.block_values, self.rows, settings)

    def indices(self, x: Array, block: Block) -> list[Array]:
        indices = []
        for span, matrix, offset in zip(self.spans, block.data.matrices, block.data.offsets, strict=True):
            index = np.full(block.size, x[span.start]) if matrix is None else np.dot(matrix, x[span])
            indices.append(index if offset is None else index + offset)
        return indices

    def block_values(self, x: Array, block: Block) -> Array:
        return self.law.values(block.data.responses, self.indices(x, block))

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
        return self._derivatives(point, region, previous, hessian=True, outer=False)

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        steps = self.fit_steps(point.x, region, known)

        def kernel(block: Block) -> Outcome:
            found = self.law.expand(block.data.responses, self.indices(point.x, block), steps)
            return consume(block, np.where(region.free[:, None], _scores(block, found), 0.0))

        return self.rows.map(kernel)

    def check_derivatives(self, point: Point, region: Region, tolerance: float) -> list[Mismatch]:
        numerical = self.by_differences(Settings()).second_order(point, region, None, None, final=True)
        return compare(self.second_order(point, region, None, None, final=True), numerical, tolerance)

    def audit(self, point: Point, region: Region, known: Derivatives) -> bool:
        if self.law.trusted:
            return True
        part = self.on_rows(self.rows.sample(4096))
        point = part.evaluate(point.x)
        return not disagrees(part.costs, point, region, part.second_order(point, region, None, None, final=True))

    def explain_undefined(self, x: Array) -> str:
        return self._missing_regressors() or super().explain_undefined(x)

    def _missing_regressors(self) -> str:
        """Scanning the matrices would cost a pass, so it is done only once something has gone wrong."""

        def kernel(block: Block) -> Array:
            sums = sum(
                (matrix.sum(axis=1) for matrix in block.data.matrices if matrix is not None),
                np.zeros(block.size),
            )
            return np.flatnonzero(~np.isfinite(sums)) + block.rows.start

        rows = np.concatenate(list(self.rows.map(kernel)))
        return f"a regressor is NaN or infinite in {describe_rows(rows)}" if len(rows) else ""

    def fit_steps(self, x: Array, region: Region, previous: Derivatives | None) -> IndexSteps | None:
        """Difference steps for the indices, fitted on a few rows from across the data."""
        if self._pilot is None:
            return None
        pilot, responses = self._pilot, self._pilot.data.responses
        indices = self.indices(x, pilot)
        # A scalar index is its parameter, so it inherits the bounds; the others are shifted freely.
        places = [span.start for span in self.spans]
        origin = np.where(self._scalars, x[places], 0.0)
        lower = np.where(self._scalars, region.lower[places], -np.inf)
        shifts = Region(lower, np.where(self._scalars, region.upper[places], np.inf))

        def terms(moved: Array) -> Array:
            shifted = [index + shift for index, shift in zip(indices, moved - origin, strict=True)]
            return pilot.weigh(self.law.values(responses, shifted))

        def totals(points: Array) -> Array:
            found = np.full(len(points), np.nan)
            for number, moved in enumerate(points):
                with contextlib.suppress(Undefined):
                    found[number] = terms(moved).sum()
            return found

        centre, magnitude = total_and_magnitude(terms(origin))
        if not np.isfinite(centre):
            raise Undefined
        weight = pilot.size if pilot.weights is None else float(pilot.weights.sum())
        magnitude = max(magnitude, previous.least_magnitude * weight / (self.nobs or 1.0) if previous else 0.0) or 1.0
        guess = first_lengths(np.array([np.abs(index).max() for index in indices])) * STEP
        if previous is not None and previous.index_steps is not None:
            guess = np.where(previous.index_steps.sizes != 0, 3 * np.abs(previous.index_steps.sizes), guess)
        sizes = np.zeros(len(origin))
        if not shifts.free.any():
            return IndexSteps(sizes, False, np.inf, 0.0)
        axes = StepFitter(totals, origin, centre, magnitude, shifts).accurate(shifts.axes(guess))
        # Three-point gradients want shorter steps, and the rows' rounding errors average out.
        sizes = axes.stencil.directions.sum(axis=0) / 3
        bend = max(float(np.abs(axes.curvatures).max()), STEP**2 * magnitude) / 9 / weight
        error = float(np.clip(10 * axes.relative_errors.max(), 1e-8, 1e-3))
        return IndexSteps((origin + sizes) - origin, bool(axes.stencil.one_sided.any()), bend, error)

    def _reusable_steps(self, x: Array, region: Region, previous: Derivatives | None) -> IndexSteps | None:
        """A gradient alone can do with the steps of the last Hessian, if the bounds leave room for them."""
        if previous is None or not previous.final or previous.index_steps is None:
            return None
        places = [span.start for span in self.spans]
        fixed = np.logical_and(self._scalars, ~region.free[places])
        sizes = np.where(fixed, 0.0, previous.index_steps.sizes)
        room = np.where(self._scalars, np.minimum(region.upper - x, x - region.lower)[places], np.inf)
        return (
            previous.index_steps._replace(sizes=sizes)
            if (fixed | ((sizes != 0) & (room > 4 * np.abs(sizes)))).all()
            else None
        )

    def _derivatives(
        self, point: Point, region: Region, previous: Derivatives | None, hessian: bool, outer: bool
    ) -> Derivatives:
        try:
            derivatives = self._sweep(point.x, region, previous, hessian, outer)[1]
        except Undefined:
            derivatives = None
        if derivatives is None:
            if missing := self._missing_regressors():
                raise NumericalFailure(Code.UNDEFINED_AT_START, missing)
            raise NumericalFailure(Code.GRADIENT_FAILED, "the derivatives with respect to the indices are not finite")
        return derivatives

    def _sweep(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, outer: bool
    ) -> tuple[Point, Derivatives | None]:
        steps = (None if hessian else self._reusable_steps(x, region, previous)) or self.fit_steps(x, region, previous)
        moving = [number for number, span in enumerate(self.spans) if region.all_free or region.free[span].any()]

        expand = self.law.expand if hessian else self.law.slopes

        def kernel(block: Block) -> tuple[Any, ...]:
            found = expand(block.data.responses, self.indices(x, block), steps)
            matrices = block.data.matrices
            gradient = np.zeros(len(x))
            curvature = np.zeros((len(x), len(x)) if hessian else 0)
            for row in moving:
                gradient[self.spans[row]] = _project(matrices[row], block.weigh(found.first[row]), None)
                for column in moving if hessian else ():
                    if column <= row and (second := found.second[row][column]) is not None:
                        part = _project(matrices[row], block.weigh(second), matrices[column])
                        target = curvature[self.spans[row], self.spans[column]]
                        # Twice a block below the diagonal, since the matrix is averaged with its transpose.
                        target[...] = part.reshape(target.shape) * (1 if column == row else 2)
            products = cross_product(block, _scores(block, found)) if outer else 0.0
            return *total_and_magnitude(block.weigh(found.values)), gradient, curvature, products

        self.evaluations += 1 if steps is None else 1 + len(moving) * (len(moving) + 1 if hessian else 1)
        total, size, gradient, curvature, products = self.rows.total(kernel)
        point = Point.from_total(x, total, size)
        magnitude, least = point.magnitudes(previous)
        lengths = first_lengths(x) if previous is None else previous.lengths
        found = Derivatives(-gradient, lengths, magnitude, least, 0.0, products if outer else None)
        found.index_steps = steps
        if hessian:
            found.hessian, found.final = -0.5 * (curvature + curvature.T), True
            found.error = self._error(found.hessian, steps)
            found.lengths = natural_lengths(gradient, curvature.diagonal(), magnitude, lengths)
        without_fixed(found, region)
        found.noise = rounding_noise(point, found.gradient)
        finite = math.isfinite(total + found.noise + (0 if found.hessian is None else found.hessian.sum()))
        return point, found if finite else None

    def _error(self, hessian: Array, steps: IndexSteps | None) -> Array:
        """Differences err in the rows' weights, which leaves collinearity within an equation exact."""
        error = np.diag(1e-15 * np.abs(hessian.diagonal()))
        if steps is not None and len(self.spans) > 1:
            for span in self.spans:
                error[span, span] += steps.error * np.sign(hessian[span, span].trace()) * hessian[span, span]
        return error


def _project(left: Array | None, factors: Array, right: Array | None) -> Any:
    """``left' diag(factors) right``, where None is a column of ones. np.dot releases Python's lock."""
    if left is None or right is None:
        matrix = right if left is None else left
        return factors.sum() if matrix is None else np.dot(factors, matrix)
    # The scaled copy is made in pieces that stay in the processor's inner caches.
    rows = max(256, _PIECE_CELLS // right.shape[1])
    product = np.dot(left[:rows].T, right[:rows] * factors[:rows, None])
    for begin in range(rows, len(factors), rows):
        part = slice(begin, begin + rows)
        product += np.dot(left[part].T, right[part] * factors[part, None])
    return product


def _scores(block: Block, found: Expansion) -> Array:
    parts = zip(block.data.matrices, found.first, strict=True)
    return np.concatenate([first[None] if matrix is None else matrix.T * first for matrix, first in parts])
