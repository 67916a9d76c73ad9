"""A Python regression function, replayed from its recording."""

from typing import Any

from cml.arrays import Array
from cml.data.rows import Block, Rows
from cml.data.sparse import as_dense
from cml.least_squares.regression import FunctionRegression, Regression
from cml.problem.differences.stencil import Region
from cml.problem.objective import Derivatives, Objective, cross_product, total_and_magnitude
from cml.problem.recorded.choice import with_recording
from cml.problem.recorded.objective import RecordedObjective
from cml.problem.recorded.trust import DERIVATIVES_DIFFER, VALUES_DIFFER, predicts
from cml.problem.swept import Sums, SweptObjective
from cml.settings import Settings


def with_recorded_function(regression: Regression, settings: Settings) -> Regression:
    """Blocks of rows cannot fall back on the function, so one that branches on a parameter is not replayed."""
    found = with_recording(
        regression.as_objective(settings), [regression.start], regression.region, settings, branches=False
    )
    regression.jit = found.jit
    if isinstance(found, RecordedObjective) and isinstance(regression, FunctionRegression):
        return RecordedRegression(regression, found)
    return regression


class RecordedRegression(Regression):
    def __init__(self, plain: FunctionRegression, recorded: RecordedObjective) -> None:
        self.plain, self.recorded, self.jit = plain, recorded, recorded.jit
        self.y, self.scale, self.region, self.start = plain.y, plain.scale, plain.region, plain.start
        inner, target = recorded.replay.rows, plain.target
        self.rows = Rows(
            lambda rows: (target[rows], inner.take(rows)), inner.count, inner.width, plain.rows.weights, inner.threads
        )

    def fitted(self, x: Array, block: Block) -> Array:
        return self.recorded.replay.block_values(x, block._replace(data=block.data[1]))

    def linearise(self, x: Array, block: Block) -> tuple[Array, Array]:
        values, slopes = self.recorded.replay.block_scores(x, block._replace(data=block.data[1]))
        return values, self._mended(x, block, values, as_dense(slopes))

    def predict(self, x: Array, data: Any, slopes: bool) -> tuple[Array, Array | None]:
        return self.plain.predict(x, data, slopes)

    def objective(self, settings: Settings, variance: float, offset: float) -> Objective:
        return _Squares(self, self.plain.objective(settings, variance, offset), variance, offset)

    def loss_objective(self, settings: Settings, loss: Any) -> Objective:
        return self.plain.loss_objective(settings, loss)

    def fault(self, x: Array, squares: Objective | None) -> str:
        """What is wrong with the recording at the estimates, and with the derivatives of ``squares``."""
        if isinstance(squares, _Squares):
            point, known = squares._sweep(x, self.region, None, hessian=True, outer=False)
            if known is None or not predicts(squares.unrecorded, x, point.cost, known, self.region):
                return DERIVATIVES_DIFFER
        return "" if self.recorded.matches(x) else VALUES_DIFFER


class _Squares(SweptObjective):
    """``offset - residual^2 / (2 variance)``. The function's own Hessians enter with the residuals as weights."""

    def __init__(self, regression: RecordedRegression, plain: Objective, variance: float, offset: float) -> None:
        self._regression, self._plain, self._variance, self._offset = regression, plain, variance, offset
        self.rows, self.nobs, self.jit = regression.rows, plain.nobs, regression.jit

    @property
    def unrecorded(self) -> Objective:
        same = self._plain.rows.weights is self.rows.weights
        return self._plain if same else self._plain.on_rows(self._plain.rows.with_weights(self.rows.weights))

    def matches_original(
        self, x: Array, cost: float | None = None, known: Derivatives | None = None, region: Region | None = None
    ) -> bool:
        if not self._regression.recorded.matches_original(x):
            return False
        return cost is None or known is None or region is None or predicts(self.unrecorded, x, cost, known, region)

    def answers_for_fit(self, replay_will_do: bool) -> bool:
        return self._regression.recorded.answers_for_fit(replay_will_do)

    def _values(self, residuals: Array) -> Array:
        return self._offset - residuals**2 * (0.5 / self._variance)

    def block_values(self, x: Array, block: Block) -> Array:
        return self._values(block.data[0] - self._regression.fitted(x, block))

    def block_scores(self, x: Array, block: Block) -> tuple[Array, Array]:
        fitted, slopes = self._regression.linearise(x, block)
        return self._values(block.data[0] - fitted), slopes * ((block.data[0] - fitted) / self._variance)

    def sums(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, outer: bool, final: bool
    ) -> Sums:
        def kernel(block: Block) -> tuple[Any, ...]:
            fitted, slopes = self._regression.linearise(x, block)
            multipliers = (residuals := block.data[0] - fitted) / self._variance
            curvature: Any = 0.0
            if hessian:
                rows = Rows(lambda _: block.data[1], block.size, weights=block.weigh(multipliers))
                own: Any = (
                    self._regression.recorded.replay.on_rows(rows).sums(x, region, None, True, False, final).hessian
                )
                curvature = own - cross_product(block, slopes) / self._variance
            sums = total_and_magnitude(block.weigh(self._values(residuals)))
            scores = slopes * multipliers
            return *sums, block.weigh(scores).sum(axis=1), curvature, cross_product(block, scores) if outer else 0.0

        self.evaluations += 1
        total, size, gradient, curvature, products = self.rows.total(kernel)
        return Sums(total, size, gradient, curvature if hessian else None, products if outer else None)
