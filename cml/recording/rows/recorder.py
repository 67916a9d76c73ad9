"""The recorder by rows, which does each operation once, on a term that represents all rows."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.expressions.graph import Term
from cml.recording.recorder import COMPARISONS, Recorder, Traced, needs_pivots, shape_of, unwrapped
from cml.recording.rows.terms import Terms
from cml.recording.rows.values import RowArray

LONG = 129  # entries of an axis from which it counts as the rows; quadrature seldom has more nodes
_MOST_SINGLE_ROWS = 4  # a first observation or two; more are a loop
_MOST_PERIODS = 24  # rows of a balanced panel that become the cells of one
_MOST_CALLS = 1500  # of NumPy, counting each constant; more are a loop too
_FEW_CALLS, _CALLS_PER_PARAMETER = 60, 8  # before any rows have shown; a small model that needs more is a loop
_FEW_NODES, _MOST_NODES, _NODES_PER_ROW, _NODES_PER_PARAMETER = 200, 20_000, 2, 4  # Python builds them all
_ROWS_PER_CELL = 10  # each cell costs Python as much as so many rows cost a tape
_LONGEST_CHAIN = 16
_ROW_TAGS = 4


class RowRecorder(Recorder):
    """Records a function as a graph of terms, in which one node represents a value for every row.

    It aborts where rows interact, or where the graph grows so large that the function must be a loop. With
    ``any_rows``, the recording must hold for whichever rows it is given, as an IndexModel's function does.
    """

    def __init__(self, x: Array, rows: int, any_rows: bool = False) -> None:
        """Prepare to record at x. ``rows`` is about how many observations there are, and sets the limits on size."""
        super().__init__()
        most_nodes = min(max(_NODES_PER_ROW * rows, _FEW_NODES), _MOST_NODES) + _NODES_PER_PARAMETER * len(x)
        self.terms = Terms(x)
        self.graph = self.terms.graph
        self.guards: list[tuple[Term, int]] = []  # tests that must fail, on this many rows
        self._any_rows, self._single_rows, self._calls = any_rows, 0, 0
        self._most_nodes, self._most_cells = most_nodes, max(rows // _ROWS_PER_CELL, _FEW_NODES)
        self._most_calls = min(_MOST_CALLS, _FEW_CALLS + _CALLS_PER_PARAMETER * len(x) + rows // _ROWS_PER_CELL)
        if any_rows:
            self._most_nodes, self._most_cells, self._most_calls = _MOST_NODES, _MOST_NODES, _MOST_CALLS
        self.theta = RowArray(self, [term.index for term in self.terms.parameters])

    def terms_of(self, cells: Array) -> list[Term]:
        return [Term(self.graph, node) for node in cells.ravel().tolist()]

    def _cells(self, shape: tuple[int, ...], terms: Any) -> Array:
        """Return the terms' node numbers in this shape, after checking the limits on the size of the recording."""
        self._calls += 1
        size = math.prod(shape)
        if size > self._most_cells or len(self.graph.nodes) + size > self._most_nodes or self._calls > self._most_calls:
            self.abort("a row takes too many operations")
        return np.array([term.index for term in terms], int).reshape(shape)

    def _note_rows(self, count: int, shape: tuple[int, ...]) -> None:
        """Note an array of ``count`` rows, each of this shape, and abort if a row is too large.

        Once rows have been seen, more calls are allowed.
        """
        self._most_calls = _MOST_CALLS
        if math.prod(shape) >= max(LONG, count // _ROWS_PER_CELL):
            self.abort("a row takes too many operations")

    def need_positions(self, array: RowArray | None = None) -> None:
        """Abort unless rows may be addressed by position, which ``any_rows`` and a traced mask both rule out."""
        if self._any_rows or (array is not None and array.within is not None):
            self.abort("the function depends on which rows it is given")

    def one_row(self, terms: list[Term], row: int) -> list[Term]:
        """Return the terms at a single row. Only a few such calls are allowed, since more are a loop."""
        self.need_positions()
        self._single_rows += 1
        if self._single_rows > _MOST_SINGLE_ROWS:
            self.abort("a loop over the rows")
        return self.terms.in_row(terms, row)

    def _long_axis(self, shape: tuple[int, ...], count: int = 0) -> int | None:
        """Return the axis that holds the rows: one of length ``count``, or else the longest if it is long."""
        if count in shape and count:
            return shape.index(count)
        return shape.index(max(shape)) if max(shape, default=0) >= LONG else None

    def constant(self, values: Any, count: int = 0) -> RowArray:
        return self._constant(np.asarray(values), self._long_axis(np.shape(values), count))

    def _constant(self, values: Array, axis: int | None) -> RowArray:
        """Return a tracer for plain values, whose rows lie along ``axis`` if that is not None."""
        if axis is None:
            return RowArray(self, self._cells(values.shape, map(self.graph.constant, values.flat)))
        shape, by_cell = (*values.shape[:axis], 1, *values.shape[axis + 1 :]), np.moveaxis(values, axis, -1)
        self._note_rows(values.shape[axis], shape)
        cells = self._cells(shape, (self.terms.column(by_cell[place]) for place in np.ndindex(by_cell.shape[:-1])))
        if self._any_rows and self.graph.symbols(self.terms_of(cells)):
            self.need_positions()
        return RowArray(self, cells, axis, values.shape[axis])

    def small_cells(self, operand: Any) -> Array:
        """Return the node numbers of an operand that must have no rows."""
        array = operand if isinstance(operand, RowArray) else self._constant(np.asarray(operand), None)
        if array.axis is not None:
            self.abort("rows go into an array that has none")
        return array.cells

    def _with_rows(self, operand: Any, axis: int, count: int) -> RowArray:
        """Return the operand as a tracer, with rows along this axis (counted from the end) if it is that long there."""
        if isinstance(operand, RowArray) and operand.axis is not None:
            if (operand.axis - operand.ndim, operand.count) != (axis, count):
                self.abort("long arrays of different shapes meet")
            return operand
        shape = shape_of(operand)
        at = len(shape) + axis if len(shape) >= -axis and (shape[axis] != 1 or count == 1) else None
        if at is not None and shape[at] != count:
            raise ValueError("the shapes do not match")
        if not isinstance(operand, RowArray):
            return self._constant(np.asarray(operand), at)
        return operand if at is None else self._looked_up(operand, np.arange(operand.size).reshape(shape), at)

    def _aligned(self, operands: Sequence[Any]) -> tuple[list[RowArray], RowArray | None]:
        """Return all operands as tracers whose rows line up, and one of them that has rows, if any has."""
        lead = next((one for one in operands if isinstance(one, RowArray) and one.axis is not None), None)
        if lead is None:
            plain = max((shape_of(one) for one in operands if not isinstance(one, Traced)), key=math.prod, default=())
            where = (axis - len(plain), plain[axis]) if (axis := self._long_axis(plain)) is not None else (0, 0)
            # A long vector of parameters has no rows.
            if not where[1] or any(isinstance(one, Traced) and where[1] in one.shape for one in operands):
                return [RowArray(self, self.small_cells(one)) for one in operands], None
        else:
            where = (lead.axis or 0) - lead.ndim, lead.count
        arrays = [self._with_rows(one, *where) for one in operands]
        long = [array for array in arrays if array.axis is not None]
        if len({array.within for array in long}) > 1:
            self.abort("rows under different masks meet")
        return arrays, long[0]

    def _result(self, cells: Array, lead: RowArray | None, is_boolean: bool) -> RowArray:
        result = RowArray(self, cells) if lead is None else lead.like(cells, cells.ndim - lead.ndim + (lead.axis or 0))
        result.is_boolean = is_boolean
        return result

    def apply(self, operation: str, *operands: Any) -> RowArray:
        arrays, lead = self._aligned(operands)
        graph, together = self.graph, np.broadcast(*(array.cells for array in arrays))
        terms = (graph.apply(operation, *(Term(graph, int(node)) for node in nodes)) for nodes in together)
        return self._result(self._cells(together.shape, terms), lead, operation in COMPARISONS)

    def broadcast_to(self, target: RowArray, value: Any) -> RowArray:
        """Return the value, broadcast to the target's shape."""
        return target.like(np.broadcast_to(self._aligned([target, value])[0][1].cells, target.cells.shape), target.axis)

    def look_up(self, array: RowArray, key: tuple[Any, ...]) -> RowArray:
        """Index an array without rows. The result has rows if the key is long, as in ``alpha[group]``."""
        if not any(isinstance(part, np.ndarray) and part.dtype != bool and max(part.shape) >= LONG for part in key):
            return array.like(
                array.cells[(*key, ...)] if any(type(part) is not int for part in key) else array.cells[key], None
            )
        places = np.arange(array.size).reshape(array.shape)[key]
        return self._looked_up(array, places, places.shape.index(max(places.shape)))

    def _looked_up(self, array: RowArray, places: Array, axis: int) -> RowArray:
        """Return the entries of a small array at these flat ``places``, whose rows lie along ``axis``."""
        self.need_positions()
        shape, by_cell = (*places.shape[:axis], 1, *places.shape[axis + 1 :]), np.moveaxis(places, axis, -1)
        self._note_rows(places.shape[axis], shape)
        terms = (self.terms.look_up(array.cells.ravel(), by_cell[cell]) for cell in np.ndindex(by_cell.shape[:-1]))
        return RowArray(self, self._cells(shape, terms), axis, places.shape[axis], array.is_boolean)

    def rearrange(self, function: Callable[..., Any], *operands: Any) -> RowArray:
        first = operands[0]
        if len(operands) > 1 or first.axis is None:
            cells = function(*map(self.small_cells, operands))
            return RowArray(self, cells, is_boolean=all(getattr(one, "is_boolean", False) for one in operands))
        # Two trials with rows of different number show where the rows go, and that they stay in order.
        few, more = (function(first.cells * _ROW_TAGS + _row_tags(first.ndim, first.axis, count)) for count in (2, 3))
        grown = [at for at in range(more.ndim) if few.shape[at] != more.shape[at]]
        if len(grown) == 1 and (few.shape[grown[0]], more.shape[grown[0]]) == (2, 3):
            cells = more.take([0], grown[0]) // _ROW_TAGS
            if ((more == cells * _ROW_TAGS + _row_tags(more.ndim, grown[0], 3)) | (cells == 0)).all():
                return first.like(cells, grown[0])
        self.abort("the rows are mixed with another axis")

    def reshape(self, array: Any, shape: tuple[int, ...], order: Any) -> Any:
        if array.axis is None:
            return super().reshape(array, shape, order)
        shape = np.broadcast_to(0, array.full_shape).reshape(shape).shape
        before = math.prod(array.cells.shape[: array.axis])
        for at, length in enumerate(shape):
            if length == array.count and math.prod(shape[:at]) == before:
                return array.like(array.cells.reshape((*shape[:at], 1, *shape[at + 1 :]), order=order), at)
        periods = array.count // shape[0]
        if array.axis or order != "C" or array.count % shape[0] or periods > _MOST_PERIODS:
            self.abort("the rows are mixed with another axis")
        return np.stack([array[period::periods] for period in range(periods)], 1).reshape(shape)

    def concatenate(self, parts: Sequence[Any], axis: int) -> RowArray:
        shapes = [shape_of(part) for part in parts]
        known = [(part.axis, part.count) for part in parts if isinstance(part, RowArray) and part.axis is not None]
        known += [
            (at, shape[at])
            for part, shape in zip(parts, shapes, strict=True)
            if not isinstance(part, Traced) and (at := self._long_axis(shape)) is not None
        ]
        if not known:
            return super().concatenate(parts, axis)
        at, count = known[0]
        if at != axis:
            arrays = [self._with_rows(part, at - len(shapes[0]), count) for part in parts]
            return arrays[0].like(np.concatenate([array.cells for array in arrays], axis), at)
        self.need_positions()
        ends = np.cumsum([shape[axis] for shape in shapes])
        result = self._constant(np.zeros((*shapes[0][:axis], ends[-1], *shapes[0][axis + 1 :])), axis)
        for part, shape, end in zip(parts, shapes, ends.tolist(), strict=True):
            if shape[axis]:
                result[(*[slice(None)] * axis, slice(end - shape[axis], end))] = part
        return result

    def fold(self, operation: str, array: Any, axis: int) -> RowArray:
        at = array.ndim + axis
        if at != array.axis:
            lines = np.moveaxis(array.cells, at, -1)
            terms = (
                _folded(operation, self.terms_of(lines[place])) if lines.size else self.graph.constant(operation == "*")
                for place in np.ndindex(lines.shape[:-1])
            )
            result = array.like(self._cells(lines.shape[:-1], terms), array.axis and array.axis - (at < array.axis))
            result.is_boolean = False
            return result
        if operation != "+" or self._any_rows:
            self.abort("a reduction over the rows")
        totals = (self.terms.total(term, array.count) for term in self._where_selected(array))
        return RowArray(self, self._cells(array.cells.squeeze(at).shape, totals))

    def accumulate(self, operation: str, array: Any) -> Any:
        if array.axis == 0:
            self.abort("a running sum or product over the rows")
        return np.stack(list(itertools.accumulate(array, functools.partial(self.apply, operation))))

    def _where_selected(self, array: RowArray) -> list[Term]:
        """Return the array's terms, set to 0 outside the traced mask that selected it, if there is one."""
        if array.within is None:
            return array.terms()
        return [Term(self.graph, array.within).apply("cond", term, 0) for term in array.terms()]

    def matmul(self, left: Any, right: Any) -> Any:
        if left.ndim == 1 or right.ndim == 1:
            product = self.matmul(left[None] if left.ndim == 1 else left, right[:, None] if right.ndim == 1 else right)
            return product[(..., 0 if left.ndim == 1 else slice(None), 0 if right.ndim == 1 else slice(None))]
        if not isinstance(right, Traced) and self._is_design(right.mT, left):
            return self.matmul(right.mT, left.mT).mT
        if isinstance(left, Traced) or not self._is_design(left, right):
            return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)
        self.need_positions()
        axis = left.shape.index(max(left.shape[:-1]))
        self._note_rows(left.shape[axis], ())
        by_cell, columns = np.moveaxis(np.asarray(left, float), axis, -2), [self.terms_of(one) for one in right.cells.T]
        terms = (self.terms.index(by_cell[place], one) for place in np.ndindex(by_cell.shape[:-2]) for one in columns)
        cells = self._cells((*left.shape[:axis], 1, *left.shape[axis + 1 : -1], len(columns)), terms)
        return RowArray(self, cells, axis, left.shape[axis])

    def _is_design(self, matrix: Array, coefficients: Any) -> bool:
        """Return whether a product is a matrix of regressors times coefficients, and so a linear index."""
        return bool(max(matrix.shape[:-1]) >= LONG and coefficients.axis is None and coefficients.ndim == 2)

    def matrix_function(self, steps: Callable[..., Any], real: Callable[..., Any], *operands: Any) -> Any:
        return steps(*operands, needs_pivots(unwrapped(operands[0])))

    def branch_on(self, flags: Any) -> Any:
        if flags.axis is not None or self._any_rows:
            self.abort("a branch on each row")
        outcome = flags.plain()
        tests = zip(flags.terms(), np.ravel(outcome), strict=True)
        self.guards += [(term.apply("!") if holds else term, 0) for term, holds in tests if term.number is None]
        return outcome

    def any_true(self, flags: Any) -> Any:
        if flags.axis is None:
            return flags.sum() != 0
        if flags.plain().any():
            self.abort("a branch on some row")
        self.guards += [(term, flags.count) for term in self._where_selected(flags)]
        return np.False_


def _folded(operation: str, terms: list[Term]) -> Term:
    """Reduce the terms by an operation.

    Many terms are reduced as a balanced tree, since each link of a chain would carry the derivatives of all before it.
    """
    if len(terms) > _LONGEST_CHAIN:
        terms = [_folded(operation, half) for half in (terms[: len(terms) // 2], terms[len(terms) // 2 :])]
    return functools.reduce(lambda a, b: a.apply(operation, b), terms)


def _row_tags(rank: int, axis: int, count: int) -> Array:
    """Return the numbers of ``count`` trial rows, laid along this axis."""
    return np.arange(count).reshape([count if at == axis else 1 for at in range(rank)])
