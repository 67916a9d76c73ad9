"""A regression function on rows of data, from text or from Python, with its residuals and derivatives."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import EPS, Array
from cml.caching import cached_property
from cml.data.guard import Guarded, lent
from cml.data.rows import Block, Rows
from cml.data.tables import Table, count_columns, count_rows, take_rows
from cml.errors import InputError, describe_rows
from cml.expressions.evaluation import column_values, evaluate
from cml.expressions.graph import Term
from cml.expressions.model import ModelText
from cml.expressions.program import Program
from cml.problem.differences.matrices import jacobian
from cml.problem.differences.stencil import NoRoom, Region
from cml.problem.differences.steps import first_lengths
from cml.problem.functions.numerical import NumericalObjective
from cml.problem.indices.expression import expression_objective
from cml.problem.objective import Objective, Recordable
from cml.problem.user_calls import Undefined, as_returned, call, describe, precision_of
from cml.settings import Settings

_SHRUNK = 1e3  # the most that a parameter's step stays larger for having started so


class Scale(NamedTuple):
    """Stata's lnlsq: values become ``factor * ln(value - shift)``, with the response's geometric mean as factor."""

    shift: float
    factor: float

    @classmethod
    def of(cls, y: Array, weights: Array | None, shift: float | None) -> "Scale | None":
        if shift is None:
            return None
        if len(rows := np.flatnonzero(y <= shift)):
            raise InputError(
                f"lnlsq={shift:g} needs a response above {shift:g}, which it is not in {describe_rows(rows)}"
            )
        return cls(shift, float(np.exp(np.average(np.log(y - shift), weights=weights))))

    def __call__(self, values: Any) -> Any:
        shifted = values - self.shift
        return self.factor * (shifted.apply("ln") if isinstance(shifted, Term) else np.log(shifted))


class Regression(ABC):
    """Each block's data is a pair: the response on the scale of the fit, and what the function reads."""

    rows: Rows
    y: Array
    scale: Scale | None
    region: Region
    start: Array
    jit = "off: the derivatives are exact already"
    absorbed = 0  # the coefficients of G7's inner regressions, which are no parameters
    precision = EPS  # the relative rounding of the function's values

    @cached_property
    def target(self) -> Array:
        return self.scale(self.y) if self.scale else self.y

    @cached_property
    def linear(self) -> Array:
        """Which parameters the function is known to be jointly linear in."""
        return np.zeros(len(self.start), dtype=bool)

    @abstractmethod
    def fitted(self, x: Array, block: Block) -> Array:
        """On the scale of the fit. NaN where undefined."""

    @abstractmethod
    def predict(self, x: Array, data: Any, slopes: bool) -> tuple[Array, Array | None]:
        """The function itself on other data, or on the rows fitted for None; and its derivatives if asked."""

    @abstractmethod
    def objective(self, settings: Settings, variance: float, offset: float) -> Objective:
        """The log-likelihood ``offset - residual^2 / (2 variance)``."""

    @abstractmethod
    def loss_objective(self, settings: Settings, loss: Any) -> Objective: ...

    def as_objective(self, settings: Settings) -> Objective:
        """The fitted values in the role of log-likelihoods, as which they can be recorded."""
        objective = NumericalObjective(self.fitted, self.rows.with_weights(None), settings)
        objective.jit = self.jit
        return objective

    def linearise(self, x: Array, block: Block) -> tuple[Array, Array]:
        """Fitted values, and their derivatives with a row per parameter."""
        values = self.fitted(x, block)
        return values, self._differences(lambda point: self.fitted(point, block), x, values)

    def _mended(self, x: Array, block: Block, values: Array, slopes: Array) -> Array:
        """Exact derivatives can overflow where the function does not, as in 1/(1 + exp(800))."""
        if np.isfinite(slopes.sum()) or not np.isfinite(values.sum()):
            return slopes
        return np.where(np.isfinite(slopes), slopes, Regression.linearise(self, x, block)[1])

    def _differences(self, function: Callable[[Array], Array], x: Array, values: Array) -> Array:
        sizes = np.maximum(np.abs(x), np.minimum(first_lengths(self.start), _SHRUNK * first_lengths(x)))
        try:
            return jacobian(
                lambda points: np.array([function(p) for p in points]), x, values, sizes, self.region, self.precision
            ).T
        except NoRoom:
            return np.full((len(x), len(values)), np.nan)

    def _function_loss(self, settings: Settings, loss: Callable[..., Any]) -> Objective:
        loss = Guarded(loss, first=0)

        def values(x: Array, block: Block) -> Array:
            found = as_returned(call(loss, block.data[0], self.fitted(x, block), x.copy()), "loss")
            if found.shape != (block.size,):
                raise InputError(
                    f"loss must return one value per row ({block.size:,}), but returned shape {found.shape}"
                )
            return -found

        return NumericalObjective(values, self.rows, settings)


class TextRegression(Regression):
    def __init__(
        self,
        text: ModelText,
        left: Term,
        right: Term,
        table: Table,
        weights: Array | None,
        settings: Settings,
        shift: float | None,
    ) -> None:
        self._text, self._left, self._right, self._table = text, left, right, table
        self._settings, self.absorbed = settings, text.absorbed
        self._names, graph = text.parameters, text.graph
        self.y = evaluate(left, table)
        self.scale = Scale.of(self.y, weights, shift)
        self._function = text.expanded(right)
        fitted = self.scale(self._function) if self.scale else self._function
        self._value, self._linear = Program(graph, [fitted]), Program(graph, [fitted, *self._slopes(fitted)])
        columns, target = column_values(graph.symbols([fitted]), table.filled(text.columns(right))), self.target
        width = 4 * len(self._names) if graph.is_elementwise(right) else None
        self.rows = Rows.laid_out(
            lambda rows: (target[rows], take_rows(columns, rows)), table.count, width, weights, settings
        )

    @cached_property
    def linear(self) -> Array:
        chosen: set[str] = set()
        for name, slope in zip(self._names, self._slopes(self._function) if not self.scale else (), strict=False):
            if not (chosen | {name}) & set(slope.graph.symbols([slope])):
                chosen.add(name)
        return np.array([name in chosen for name in self._names])

    def _slopes(self, term: Term) -> list[Term]:
        return [term.graph.derivative(term, term.graph.symbol(name)) for name in self._names]

    def _run(self, program: Program, x: Array, block: Block) -> list[Any]:
        return program(block.data[1] | dict(zip(self._names, x, strict=True)))

    def fitted(self, x: Array, block: Block) -> Array:
        values = self._run(self._value, x, block)[0]
        return values if np.ndim(values) else np.full(block.size, values)

    def linearise(self, x: Array, block: Block) -> tuple[Array, Array]:
        found = np.empty((len(x) + 1, block.size))
        for row, part in enumerate(self._run(self._linear, x, block)):
            found[row] = part
        return found[0], self._mended(x, block, found[0], found[1:])

    def predict(self, x: Array, data: Any, slopes: bool) -> tuple[Array, Array | None]:
        if data is not None and self.absorbed:
            raise InputError("an r line would be run again on the new data; give its coefficients as parameters")
        table = self._table if data is None else Table(data, self._settings)
        values = dict(zip(self._names, x, strict=True))
        derivatives = (
            np.array([evaluate(term, table, values) for term in self._slopes(self._function)]) if slopes else None
        )
        return evaluate(self._function, table, values), derivatives

    def objective(self, settings: Settings, variance: float, offset: float) -> Objective:
        left, right = (self.scale(side) if self.scale else side for side in (self._left, self._right))
        return self._of_term(offset - (left - right) ** 2 * (0.5 / variance))

    def loss_objective(self, settings: Settings, loss: Any) -> Objective:
        return self._of_term(-loss) if isinstance(loss, Term) else self._function_loss(settings, loss)

    def _of_term(self, term: Term) -> Objective:
        objective = expression_objective(self._text, term, self._table, self.rows.weights, self._settings)
        return objective.as_chosen(self._settings)


class FunctionRegression(Regression):
    """``function(theta, data)`` returns the fitted values."""

    def __init__(
        self,
        function: Callable[..., Any],
        data: Any,
        y: Array,
        weights: Array | None,
        settings: Settings,
        shift: float | None,
    ) -> None:
        self._function, self._guarded, self._data, self.y = function, Guarded(function), data, y
        self._label = describe("the regression function", function)
        self.scale = Scale.of(y, weights, shift)
        target, separable = self.target, settings.separable or bool(settings.row)
        width = count_columns(data) if separable else None
        self.rows = Rows.laid_out(
            lambda rows: (target[rows], take_rows(data, rows) if separable else data), len(y), width, weights, settings
        )

    def _call(self, x: Array, data: Any, count: int | None) -> Array:
        try:
            returned = call(self._guarded, x.copy(), data)
            values, self.precision = as_returned(returned, self._label), max(self.precision, precision_of(returned))
        except Undefined:
            return np.full(count or 1, np.nan)
        if values.size not in (1, count or values.size) or values.size not in (*values.shape, 1):
            raise InputError(
                f"{self._label} must return one value per row ({count}), but returned shape {values.shape}"
            )
        return np.broadcast_to(values.reshape(-1), count or values.size).copy()

    def fitted(self, x: Array, block: Block) -> Array:
        values = self._call(x, block.data[1], block.size)
        return self.scale(values) if self.scale else values

    def predict(self, x: Array, data: Any, slopes: bool) -> tuple[Array, Array | None]:
        data, count = (self._data, len(self.y)) if data is None else (data, count_rows(data))
        values = self._call(x, data, count)
        return values, self._differences(lambda point: self._call(point, data, count), x, values) if slopes else None

    def objective(self, settings: Settings, variance: float, offset: float) -> Objective:
        def values(x: Array, block: Block) -> Array:
            return offset - (block.data[0] - self.fitted(x, block)) ** 2 * (0.5 / variance)

        objective = NumericalObjective(values, self.rows, settings)
        objective.jit = self.jit
        return objective

    def as_objective(self, settings: Settings) -> Objective:
        return self._recordable(super().as_objective(settings), None)

    def _recordable(self, objective: Objective, loss: Callable[..., Any] | None) -> Objective:
        function = functools.partial(_fitted_or_loss, self._function, self.scale, loss, self.target)
        objective.recordable = Recordable(function, lambda: [(lent(self._data),)], len(self.y))
        return objective

    def loss_objective(self, settings: Settings, loss: Any) -> Objective:
        if not callable(loss):
            raise InputError(
                "with a Python regression function, loss must be a function too: loss(observed, predicted, theta)"
            )
        return self._recordable(self._function_loss(settings, loss), loss)


def _fitted_or_loss(function: Any, scale: Scale | None, loss: Any, target: Array, x: Any, data: Any) -> Any:
    fitted = np.ravel(function(x.copy(), data)) * np.ones(len(target))
    fitted = scale(fitted) if scale else fitted
    return fitted if loss is None else -loss(target, fitted, x)
