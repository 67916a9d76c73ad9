"""The tuned path: value, gradient and Hessian of an index model in one pass over blocks of rows."""

import copy
import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from cml.arrays import Array, Matrix
from cml.data.design import Design, InPlace
from cml.data.rows import Block, Rows
from cml.data.sparse import SparseRegressors, scaled_columns, stacked
from cml.errors import Code, InputError, NumericalFailure, describe_rows
from cml.problem.basis import Basis
from cml.problem.derivative_check import compare, disagrees
from cml.problem.differences.stencil import NoRoom, Region
from cml.problem.functions.numerical import NumericalObjective, asks_for_differences
from cml.problem.indices.distribution import Distribution, Expansion, IndexSteps
from cml.problem.indices.link import Link
from cml.problem.indices.pilot import Pilot
from cml.problem.indices.products import Regressors, project, times
from cml.problem.objective import (
    Derivatives,
    Mismatch,
    Objective,
    Point,
    cross_product,
    total_and_magnitude,
)
from cml.problem.swept import Sums, SweptObjective
from cml.settings import Settings

_PILOT_ROWS = 256
_CHEAP_PILOT = 20  # times its rows, from which the data is so large that accurate steps are always worth fitting
_AUDIT_ROWS = 4096
_HESSIAN_CELLS_PER_BLOCK = 2**17  # adding up so many costs a tenth of a usual block's own work


class IndexData(NamedTuple):
    """One block of an index model. A matrix is None where the index is one scalar."""

    responses: list[Array]
    regressors: list[Regressors]
    offsets: list[Array | None]

    @property
    def matrices(self) -> list[Matrix | None]:
        return _gathered(self.regressors)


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
        taken = {key: design.view(rows) for key, design in matrices.items()}
        return IndexData(
            [np.ascontiguousarray(values[rows]) for values in self.responses],
            [taken[id(design)] for design in self.designs],
            [None if offset is None else offset[rows] for offset in self.offsets],
        )

    def rows(self, count: int, weights: Array | None, settings: Settings, separable: bool = True) -> Rows:
        distinct = {id(design): design.cells for design in self.designs}
        if settings.lag or (settings.row and not separable):
            raise InputError("lag is for plain functions, and row for models whose rows are independent")
        if is_sparse := any(design.is_sparse for design in self.designs):  # each block brings a whole Hessian
            growth = max(sum(self.widths) ** 2 / _HESSIAN_CELLS_PER_BLOCK, 1.0)
            settings = settings.replace(rowfac=settings.rowfac * growth)
        width = sum(distinct.values()) if separable else None
        return Rows.laid_out(self.take, count, width, weights, settings, keep=is_sparse)


class IndexObjective(SweptObjective):
    """The chain rule from a distribution's index derivatives to the parameters."""

    def __init__(
        self,
        distribution: Distribution,
        widths: Sequence[int],
        rows: Rows,
        scalars: Sequence[bool],
        link: Link | None = None,
    ) -> None:
        self.distribution = distribution
        self.link = link
        self.rows = rows
        self.nobs = rows.total_weight
        edges = [0, *itertools.accumulate(widths)]
        self.spans = [slice(begin, end) for begin, end in itertools.pairwise(edges)]
        self.scalars = scalars
        self._turns: list[Array | None] | None = None
        self._pilot = rows.pilot(_PILOT_ROWS) if distribution.needs_steps else None

    def on_rows(self, rows: Rows) -> Self:
        other = super().on_rows(rows)
        if self._pilot is not None and rows.weights is not None:
            other._pilot = rows.pilot(_PILOT_ROWS)
        return other

    def with_distribution(self, distribution: Distribution) -> Self:
        """Another form of the same distribution, which needs no differences."""
        other = copy.copy(self)
        other.distribution, other._pilot = distribution, None
        return other

    def in_basis(self, basis: Basis) -> Self:
        """The same likelihood of other coordinates. The regressors are turned first, so that nothing large cancels."""
        if not (factors := [one for one in (basis.snap, basis.matrix) if one is not None]):
            return self
        other, whole = copy.copy(self), functools.reduce(np.matmul, factors)
        turns = [whole[span, span] for span in self.spans]
        other._turns = [None if np.array_equal(turn, np.eye(len(turn))) else turn for turn in turns]
        return other

    def matrices(self, data: IndexData) -> list[Matrix | None]:
        return _gathered(self._regressors(data))

    def as_chosen(self, settings: Settings) -> Objective:
        return self.by_differences(settings) if asks_for_differences(settings) else self

    def by_differences(self, settings: Settings) -> NumericalObjective:
        """The same likelihood, differenced in the parameters like a plain function."""
        return NumericalObjective(self.block_values, self.rows, settings)

    def indices(self, x: Array, block: Block, regressors: Sequence[Regressors] = ()) -> list[Array]:
        coefficients = x if self.link is None else self.link(x)
        return self._indices(coefficients, block, regressors or self._regressors(block.data))

    def _indices(self, coefficients: Array, block: Block, regressors: Sequence[Regressors]) -> list[Array]:
        indices = []
        for span, some, offset in zip(self.spans, regressors, block.data.offsets, strict=True):
            index = times(some, coefficients[span], block.size)
            indices.append(index if offset is None else index + offset)
        return indices

    def _regressors(self, data: IndexData) -> Sequence[Regressors]:
        return data.regressors if self._turns is None else list(map(_turned, data.regressors, self._turns))

    def block_values(self, x: Array, block: Block) -> Array:
        return self.distribution.values(block.data.responses, self.indices(x, block))

    def look_ahead(self, x: Array, region: Region, previous: Derivatives, hessian: bool) -> Point:
        if self.distribution.needs_steps and self.rows.is_whole:  # a pass then costs less than wasted differences
            return self.evaluate(x)
        return super().look_ahead(x, region, previous, hessian)

    def block_scores(self, x: Array, block: Block, steps: IndexSteps | None = None) -> tuple[Array, Array]:
        regressors, expand = (
            self._regressors(block.data),
            self.distribution.slopes if steps is None else self.distribution.expand,
        )
        found = expand(block.data.responses, self.indices(x, block, regressors), steps)
        scores = _scores(regressors, found)
        return found.values, scores if self.link is None else self.link.jacobian(x).T @ scores

    def _scores_at(self, x: Array, region: Region, known: Derivatives) -> Callable[[Block], tuple[Array, Array]]:
        steps = self.fit_steps(x, region, known)
        return lambda block: self.block_scores(x, block, steps)

    def check_derivatives(self, point: Point, region: Region, tolerance: float) -> list[Mismatch]:
        numerical = self.by_differences(Settings()).second_order(point, region, None, None, final=True)
        return compare(self.second_order(point, region, None, None, final=True), numerical, tolerance)

    def audit(self, point: Point, region: Region, known: Derivatives) -> bool:
        if self.distribution.trusted:
            return True
        part = self.on_rows(self.rows.sample(_AUDIT_ROWS))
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
        """Accurate difference steps for the indices, if the distribution needs any."""
        return None if self._pilot is None else self._fitted_steps(self._piloted(x, region), previous, True)

    def _fitted_steps(self, pilot: Pilot, previous: Derivatives | None, accurate: bool) -> IndexSteps:
        """Raises NoRoom with a direction among the parameters, since callers know nothing of the indices."""
        try:
            return pilot.fitted(previous, accurate)
        except NoRoom as error:
            raise NoRoom(np.repeat(error.direction, [span.stop - span.start for span in self.spans])) from None

    def _piloted(self, x: Array, region: Region) -> Pilot:
        assert self._pilot is not None
        # A scalar index is its parameter, so it inherits the bounds; the others are shifted freely.
        places = [span.start if scalar else None for span, scalar in zip(self.spans, self.scalars, strict=True)]
        ranges = [
            (0.0, -np.inf, np.inf) if at is None else (x[at], region.lower[at], region.upper[at]) for at in places
        ]
        return Pilot(self.distribution, self._pilot, self.indices(x, self._pilot), ranges, self.nobs or 1.0)

    def _steps(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, final: bool
    ) -> IndexSteps | None:
        if self._pilot is None:
            return None
        pilot, accurate = self._piloted(x, region), final or self.rows.count > _CHEAP_PILOT * _PILOT_ROWS
        return pilot.reused(previous, hessian, accurate and hessian) or self._fitted_steps(pilot, previous, accurate)

    def _failure(self) -> NumericalFailure:
        if missing := self._missing_regressors():
            return NumericalFailure(Code.UNDEFINED_AT_START, missing)
        return NumericalFailure(Code.GRADIENT_FAILED, "the derivatives with respect to the indices are not finite")

    def sums(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, outer: bool, final: bool
    ) -> Sums:
        steps, link, width = self._steps(x, region, previous, hessian, final), self.link, self.spans[-1].stop
        all_move, coefficients = region.all_free or link is not None, x if link is None else link(x)
        moving = [number for number, span in enumerate(self.spans) if all_move or region.free[span].any()]
        expand = self.distribution.expand if hessian else self.distribution.slopes

        def kernel(block: Block) -> tuple[Any, ...]:
            matrices = self._regressors(block.data)
            found = expand(block.data.responses, self._indices(coefficients, block, matrices), steps)
            gradient, curvature = np.zeros(width), np.zeros((width, width) if hessian else 0)
            for row in moving:
                gradient[self.spans[row]] = project(matrices[row], block.weigh(found.first[row]), None)
                for column in moving if hessian else ():
                    if column <= row and (second := found.second[row][column]) is not None:
                        part = project(matrices[row], block.weigh(second), matrices[column])
                        target = curvature[self.spans[row], self.spans[column]]
                        # Twice a block below the diagonal, since the matrix is averaged with its transpose.
                        target[...] = part.reshape(target.shape) * (1 if column == row else 2)
            products = cross_product(block, _scores(matrices, found)) if outer else 0.0
            return *total_and_magnitude(block.weigh(found.values)), gradient, curvature, products

        self.evaluations += 1 if steps is None else 1 + len(moving) * (len(moving) + 1 if hessian else 1)
        total, size, gradient, curvature, products = self.rows.total(kernel)
        curvature, products = 0.5 * (curvature + curvature.T) if hessian else None, products if outer else None
        if link is None:
            return Sums(total, size, gradient, curvature, products, self._error(curvature, steps), steps)
        jacobian = link.jacobian(x)
        curvature = None if curvature is None else jacobian.T @ curvature @ jacobian + link.curvature(x, gradient)
        return Sums(total, size, gradient @ jacobian, curvature, jacobian.T @ products @ jacobian if outer else None)

    def _error(self, hessian: Array | None, steps: IndexSteps | None) -> Array | float:
        """Differences err in the rows' weights, which leaves collinearity within an equation exact."""
        if hessian is None or steps is None or len(self.spans) == 1:
            return 0.0
        error = np.zeros_like(hessian)
        for span in self.spans:
            error[span, span] = steps.error * np.sign(hessian[span, span].trace()) * hessian[span, span]
        return error


def _gathered(regressors: Sequence[Regressors]) -> list[Matrix | None]:
    return [one.gathered() if isinstance(one, InPlace | SparseRegressors) else one for one in regressors]


def _turned(regressors: Regressors, turn: Array | None) -> Regressors:
    if turn is None or regressors is None:
        return regressors
    return regressors.turned(turn) if isinstance(regressors, SparseRegressors) else _gathered([regressors])[0] @ turn


def _scores(regressors: Sequence[Regressors], found: Expansion) -> Matrix:
    def of_index(matrix: Matrix | None, first: Array) -> Matrix:
        if matrix is None:
            return first[None]
        return matrix.T * first if isinstance(matrix, np.ndarray) else scaled_columns(matrix.T, first)

    return stacked(list(map(of_index, _gathered(regressors), found.first)))
