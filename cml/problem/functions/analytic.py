"""A function objective with a gradient or Hessian that the user supplies."""

from collections.abc import Callable, Iterator

import numpy as np

from cml.arrays import Array
from cml.data.blocks import add_up
from cml.data.rows import Block, Rows
from cml.errors import Code, InputError, NumericalFailure
from cml.problem.derivative_check import AUDIT_TOLERANCE, compare, differing, disagrees
from cml.problem.differences.matrices import gradient_step
from cml.problem.differences.stencil import CENTRAL, Region, Stencil
from cml.problem.differences.steps import STEP, StepFitter, natural_lengths
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.objective import (
    Derivatives,
    Mismatch,
    Outcome,
    Point,
    cross_product,
    rounding_noise,
    without_fixed,
)
from cml.problem.user_calls import Undefined, as_returned, call, describe
from cml.settings import Settings

_GIVEN_ERROR, _DIFFERENCED_ERROR = 1e-14, 1e-11  # relative, of a Hessian: rounding, and differences of a gradient
Moments = tuple[Array, Array | None]  # the gradient of the cost, and the outer product of the scores


class AnalyticObjective(NumericalObjective):
    """Uses the derivatives that are given, and differences for the rest.

    A gradient with unknown (NaN) entries, or from the user's own differences, guides the iterations. It is too
    noisy to be differenced again, so the Hessian and the final gradient then come from function values.
    """

    def __init__(self, values: Callable[[Array, Block], Array], rows: Rows, settings: Settings) -> None:
        super().__init__(values, rows, settings)
        self._gradient = settings.grad_proc or settings.qml_proc or settings.user_num_grad
        self._scores = settings.qml_proc
        self._hessian = settings.hess_proc or settings.user_num_hess
        self._differenced = settings.user_num_grad is not None
        self._check_scores = bool(settings.qml_proc and settings.grad_proc and not settings.autodiff)
        self._automatic = settings.autodiff  # which turns NaN where the unused branch of a ``where`` is undefined
        self.cheap_hessian = settings.hess_proc is not None

    def first_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, outer: bool
    ) -> Derivatives:
        moments = None if self._gradient is None else self._user_moments(point.x, outer)
        return self._completed(moments, point, region, previous, guide, outer)

    def _completed(
        self,
        moments: Moments | None,
        point: Point,
        region: Region,
        previous: Derivatives | None,
        guide: Array | None,
        outer: bool,
    ) -> Derivatives:
        if moments is None:
            return super().first_order(point, region, previous, guide, outer)
        gradient, products = moments
        magnitude, least = point.magnitudes(previous)
        unknown = np.isnan(gradient) & region.free
        if unknown.any() and (outer or self._differenced) and not np.isnan(gradient).all():
            found = super().first_order(point, region, previous, guide, outer)
            found.gradient = np.where(unknown | ~region.free, found.gradient, gradient)
            return found
        lengths = self._lengths(point, region, previous, guide, magnitude)
        if unknown.any() and not np.isnan(gradient).all():
            rest = Region(np.where(unknown, region.lower, point.x), np.where(unknown, region.upper, point.x))
            gradient = np.where(unknown, self._gradient_at(point, rest, lengths, outer=False)[0], gradient)
        found = without_fixed(Derivatives(gradient, lengths, magnitude, least, 0.0, products), region)
        if not np.isfinite(found.gradient).all():
            raise NumericalFailure(Code.GRADIENT_FAILED, "grad_proc is NaN or infinite where the likelihood is not")
        found.noise = rounding_noise(point, found.gradient)
        return found

    def _is_exact(self, moments: Moments | None, region: Region) -> bool:
        return moments is not None and not self._differenced and not np.isnan(moments[0][region.free]).any()

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        hessian = None if self._hessian is None else self._user_hessian(point.x)
        moments = None if self._gradient is None else self._user_moments(point.x, outer=False)
        exact = self._is_exact(moments, region)
        if hessian is None and not exact:
            found = super().second_order(point, region, previous, guide, final)
            if moments is not None and not final:
                found.gradient = np.where(np.isnan(moments[0]) | ~region.free, found.gradient, moments[0])
            return found
        if hessian is not None and not np.isfinite(hessian[region.free][:, region.free]).all():
            raise NumericalFailure(Code.HESSIAN_FAILED, "hess_proc is NaN or infinite where the likelihood is not")
        found = self._completed(moments, point, region, previous, guide if hessian is None else hessian, outer=False)
        steps = STEP * found.lengths
        if final or self._gradient is None:
            fitter = StepFitter(self.costs, point.x, point.cost, found.magnitude, region)
            axes = fitter.accurate(region.axes(steps))
            steps = np.abs(axes.stencil.directions).max(axis=0)
            scales = found.lengths, found.magnitude, found.least_magnitude
            found.noise = max(found.noise, self._confirmed(axes.noise, point, *scales, region))
            if self._gradient is None or (final and not exact):
                found.gradient = axes.stencil.dual() @ axes.slopes
        if hessian is None:
            hessian = self._gradient_differences(point, region, found.gradient, steps)
        hessian = np.where(np.outer(region.free, region.free), hessian, 0.0)
        found.lengths = natural_lengths(found.gradient, hessian.diagonal(), found.magnitude, found.lengths)
        found.hessian, found.final = (hessian + hessian.T) / 2, final
        found.error = np.diag(np.abs(hessian.diagonal())) * (_GIVEN_ERROR if self._hessian else _DIFFERENCED_ERROR)
        return found

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        if self._gradient is None or not self._is_exact(self._user_moments(point.x, outer=True), region):
            return super().map_scores(point, region, known, consume)
        free = region.free[:, None]
        return self.rows.map(
            lambda block: consume(block, np.where(free, self._block_gradient(point.x, block, True), 0.0))
        )

    def check_derivatives(self, point: Point, region: Region, tolerance: float) -> list[Mismatch]:
        numerical = super().second_order(point, region, None, None, final=True)
        given = self.second_order(point, region, numerical, None, final=False)
        return compare(given, numerical, tolerance) or self._wrong_scores(point, region, numerical, tolerance)

    def audit(self, point: Point, region: Region, known: Derivatives) -> bool:
        return not (
            disagrees(self.costs, point, region, known) or self._wrong_scores(point, region, known, AUDIT_TOLERANCE)
        )

    def _wrong_scores(self, point: Point, region: Region, known: Derivatives, tolerance: float) -> list[Mismatch]:
        """The iterations may never use ``qml_proc``, so it needs a check of its own."""
        if not (self._check_scores and self.by_observation):
            return []
        parts = super().map_scores(point, region, known, lambda block, scores: (cross_product(block, scores),))
        numerical = add_up(parts)[0]
        spread, given = np.sqrt(numerical.diagonal()), self.outer_product(point, region, known)
        return differing("qml_proc's outer product", given, numerical, tolerance, tolerance * np.outer(spread, spread))

    def _block_gradient(self, x: Array, block: Block, rows_wanted: bool) -> Array:
        """Scores with a row per parameter, or their total as a vector."""
        assert self._gradient is not None
        function, label = (
            self._gradient,
            describe("user_num_grad" if self._differenced else "grad_proc", self._gradient),
        )
        if self._scores is not None and (rows_wanted or block.weights is not None):
            function, label = self._scores, describe("qml_proc", self._scores)
        given = as_returned(call(function, x.copy(), block.data), label, Code.BAD_GRADIENT)
        by_row = self.by_observation and given.size == block.size * len(x)
        if by_row and (given.shape == (block.size, len(x)) or 1 in (block.size, len(x))):
            return given.reshape(block.size, len(x)).T
        if given.ndim == 2 and given.shape[1] == len(x) and not self.by_observation:
            return given.sum(axis=0)
        if given.size == len(x):
            if block.weights is not None and np.ptp(block.weights) > 0:
                raise InputError(f"with weights, {label} must return a row per observation", Code.BAD_GRADIENT)
            return given.reshape(-1) * (1.0 if block.weights is None else block.weights[0])
        raise InputError(
            f"{label} must return shape ({block.size}, {len(x)}), a row per observation, or their total "
            f"({len(x)},), but returned {given.shape}",
            Code.BAD_GRADIENT,
        )

    def _user_moments(self, x: Array, outer: bool) -> Moments | None:
        """The cost's gradient and the outer product; None if that is wanted and grad_proc gives a total."""

        def kernel(block: Block) -> tuple[Array, Array | float, bool]:
            scores = self._block_gradient(x, block, outer)
            if scores.ndim == 1:
                return scores, 0.0, True
            return block.weigh(scores).sum(axis=1), cross_product(block, scores) if outer else 0.0, False

        try:
            total, products, is_total = self.rows.total(kernel)
        except Undefined:
            return np.full(len(x), np.nan), None
        if self._automatic and np.isnan(total).all():
            return None
        return None if outer and is_total else (-total, products if outer else None)

    def _user_hessian(self, x: Array) -> Array | None:
        """The cost's Hessian; None under unequal weights, which a summed Hessian cannot take."""
        assert self._hessian is not None
        function, label = self._hessian, describe("hess_proc", self._hessian)
        square = (len(x), len(x))

        def kernel(block: Block) -> tuple[Array, bool]:
            given = as_returned(call(function, x.copy(), block.data), label, Code.BAD_GRADIENT)
            if given.shape == (block.size, *square):
                return block.weigh(given.T).sum(axis=-1), False
            if given.shape != square and given.size * len(x) != 1:
                raise InputError(f"{label} must return shape {square}, but returned {given.shape}", Code.BAD_GRADIENT)
            if block.weights is None:
                return given.reshape(square), False
            return given.reshape(square) * block.weights[0], bool(np.ptp(block.weights) > 0)

        try:
            total, unequal = self.rows.total(kernel)
        except Undefined:
            return np.full(square, np.nan)
        return None if unequal or (self._automatic and np.isnan(total).any()) else -total

    def _gradient_differences(self, point: Point, region: Region, gradient: Array, steps: Array) -> Array:
        def gradients(points: Array) -> Array:
            moments = (self._user_moments(x, outer=False) or (x * np.nan, None) for x in points)
            return np.array([np.where(region.free, found[0], 0.0) for found in moments])

        directions = region.axes(steps * (gradient_step(CENTRAL) / STEP))
        stencil = Stencil.place(point.x, directions, region, CENTRAL)
        along = stencil.derivative(stencil.changes(gradients, gradient))
        return stencil.dual() @ along
