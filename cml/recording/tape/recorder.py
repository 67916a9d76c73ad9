"""The recorder of a tape.

An operation on large arrays is written down at once. One on small arrays is deferred: it only gets its value and its
nodes' numbers. At the end, all deferred operations of the same form are stacked and written down together, so that
recording a loop costs little more than running it.
"""

import contextlib
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from threading import get_ident
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.recording.costs import Budget, Work
from cml.recording.recorder import COMPARISONS, Recorder, Traced, lift, needs_pivots, shape_of
from cml.recording.refusal import Unrecordable, users_line
from cml.recording.tape.builder import MOST_NODES, TapeBuilder
from cml.recording.tape.codes import CODES, SPECIAL
from cml.recording.tape.values import FUNCTIONS, TapeArray, TapeScalar, cells_of

TOO_COSTLY = "a tape would not pay for this function"
_SMALL = 256  # entries
_NODE_POOL = 2**15  # numbers of nodes that are kept ready as cells
_FAN_IN = 32  # terms of one sum; a tree of them rounds about as well as NumPy's sum
_BOTH_WAYS = 5  # times that a branch has gone each way, after which every step would need a new tape
_FOLDS = {"+": np.add, "*": np.multiply, "min": np.minimum, "max": np.maximum}


class TapeRecorder(Recorder):
    """Records a function as scalar nodes. With a ``budget``, it aborts as soon as the tape is far too costly."""

    def __init__(self, x: Array, budget: Budget | None) -> None:
        super().__init__()
        self.builder = TapeBuilder(len(x))
        self.count = len(x) + 1
        self.constants = self.builder.constants
        self._calls = self._specials = self._products = 0
        self._budget, self._priced_at = budget, 0
        self._algebra_since: int | None = None  # the count when a large matrix operation began
        self._branches: Counter[tuple[int, bool]] = Counter()
        self.numbers = self.builder.numbers
        self._guards: list[tuple[Any, Any]] = []
        self._deferred: dict[tuple[Any, ...], list[Any]] = defaultdict(list)
        self._small = _SMALL
        self._node_pool, self._node_pool_start = np.zeros(0, complex), 0
        self.theta = TapeArray(self, x + 1j * np.arange(1, self.count))

    @property
    def work(self) -> Work:
        """What the call has done so far, for the cost model."""
        numbers = len(self.numbers) // 4
        products = self._products + (0 if self._algebra_since is None else self.count - self._algebra_since)
        entries = max(self.count - numbers - products, 0)
        return Work(numbers, self._calls, entries, self._specials, self.builder.terms, products)

    def count_distribution(self, values: Any) -> None:
        self._specials += np.size(cells_of(values))

    def wrap(self, cells: Any, is_boolean: bool = False) -> Any:
        """Return the tracer for an array of cells. A single constant comes back as a plain float."""
        if cells.ndim:
            return TapeArray(self, cells, is_boolean)
        cell = complex(cells)
        return TapeScalar(self, int(cell.imag), cell.real, is_boolean) if cell.imag else np.float64(cell.real)

    def constant(self, values: Any) -> Any:
        return self.wrap(np.array(values, complex))

    def number(self, code: int, value: float, first: int, second: int) -> TapeScalar:
        """Record one scalar operation on the nodes ``first`` and ``second``, whose result has this value."""
        node = self.count
        self.count = node + 1
        if node > MOST_NODES:
            self.reserve(0)
        self.numbers += (node, code, first, second)
        return TapeScalar(self, node, value)

    def reserve(self, size: int) -> int:
        """Take ``size`` node numbers and return the first, after checking the tape's length and its cost."""
        first = self.count
        self.count += size
        if (length := self.count + self.builder.terms) > MOST_NODES:
            self.abort(f"the tape would be longer than {MOST_NODES:,} operations")
        if self._budget and length > self._priced_at + _NODE_POOL:
            self._priced_at = length
            if self._budget.is_far_too_costly(self.work):
                self.abort_with(Unrecordable(TOO_COSTLY))
        return first

    @contextlib.contextmanager
    def _algebra(self, nodes: int = 0) -> Iterator[None]:
        """Count the nodes made within as work that BLAS does in the user's own call.

        So many ``nodes`` are checked against the budget before any is allocated.
        """
        outermost = self._algebra_since is None
        first = self._algebra_since = self.count if self._algebra_since is None else self._algebra_since
        self.count = self.reserve(nodes)
        yield
        if outermost:
            self._products, self._algebra_since = self._products + self.count - first, None

    def _new_nodes(self, values: Any, is_boolean: bool = False) -> Any:
        """Return a tracer of new nodes with these values. The caller defines their operations."""
        if not values.ndim:
            return TapeScalar(self, self.reserve(1), float(values), is_boolean)
        first, size = self.count, values.size
        at = first - self._node_pool_start
        if at + size > len(self._node_pool):
            self.reserve(size)
            self._node_pool, self._node_pool_start, at = np.zeros(max(size, _NODE_POOL), complex), first, 0
            self._node_pool.imag = np.arange(first, first + len(self._node_pool))
        self.count = first + size
        cells = (
            self._node_pool[at : at + size]
            if values.ndim == 1
            else self._node_pool[at : at + size].reshape(values.shape)
        )
        cells.real = values
        return TapeArray(self, cells, is_boolean)

    def _defer(self, key: tuple[Any, ...], values: Any, operands: Sequence[Any], is_boolean: bool = False) -> Any:
        """Return a tracer for the result of a small operation, which ``_write_deferred`` will write down.

        ``key`` holds a function that does the same to stacked operands, and its further arguments.
        """
        self._calls += 1
        entry: list[Any] = [self.count]
        for operand in operands:
            kind = type(operand)
            if kind is TapeArray or kind is np.ndarray:
                array = operand.cells if kind is TapeArray else operand
                key += (array.shape, array.dtype)
                entry.append(array.tobytes())
            else:
                key += ((), None)
                entry.append(complex(operand.value, operand.node) if kind is TapeScalar else operand)
        self._deferred[key].append(tuple(entry))  # which the garbage collector soon stops visiting
        return self._new_nodes(values, is_boolean)

    def _write_deferred(self) -> None:
        """Write the deferred operations down, all those of one form in one call on stacked operands."""
        self._small = -1
        for (function, extra, *forms), entries in self._deferred.items():
            firsts, *columns = zip(*entries, strict=True)
            rank, operands = max(2, *map(len, forms[::2])), []
            for shape, dtype, column in zip(forms[::2], forms[1::2], columns, strict=True):
                array = np.array(column) if dtype is None else np.frombuffer(b"".join(column), dtype)
                array = array.reshape(len(firsts), *[1] * (rank - len(shape)), *shape)
                operands.append(TapeArray(self, array) if array.dtype.kind == "c" else array)
            cells = function(self, extra, *operands).cells.reshape(len(firsts), -1)
            self.builder.copy(np.add.outer(firsts, np.arange(cells.shape[1])), cells)

    def finish(self, result: Any) -> TapeBuilder:
        """Complete the recording, with the entries of ``result`` as its outputs."""
        self.owner, self._budget = get_ident(), None
        try:
            self._write_deferred()
        finally:
            self.owner = None
        outputs = np.ravel(np.asarray(cells_of(result), complex))
        tests, outcomes = (
            np.concatenate([np.zeros(0), *map(np.ravel, part)]) for part in zip(([], []), *self._guards, strict=True)
        )
        self.builder.close(self.count, outputs, tests, outcomes)
        return self.builder

    def apply(self, operation: str, *operands: Any) -> Any:
        if operation == "cond":
            return self._choose(*operands)
        if all(type(operand) is TapeScalar or isinstance(operand, float) for operand in operands):
            nodes = [one.node if type(one) is TapeScalar else self.builder.constant(one) for one in operands]
            value = FUNCTIONS[operation](*(np.float64(getattr(one, "value", one)) for one in operands))
            result = self.number(CODES[operation], float(value), nodes[0], nodes[-1] * (len(nodes) - 1))
            result.is_boolean = operation in COMPARISONS
            return result
        return self.elementwise(operation, *operands)

    def elementwise(self, operation: str, *operands: Any) -> Any:
        """Record an elementwise primitive, with at least one array among the operands."""
        values = FUNCTIONS[operation](*map(_value_of, operands))
        if operation in SPECIAL:
            self._specials += values.size
        if values.size <= self._small:
            return self._defer((_elementwise, operation), values, operands, operation in COMPARISONS)
        self._calls += 1
        first, result = self.count, self._new_nodes(values, operation in COMPARISONS)
        self.builder.operation(first, CODES[operation], values.shape, *map(cells_of, operands))
        return result

    def _choose(self, test: Any, yes: Any, no: Any) -> Any:
        """Record ``np.where``, as a sum of guarded products if the test is traced."""
        if not isinstance(test, Traced):
            return self.wrap(np.where(test, cells_of(yes), cells_of(no)).astype(complex, copy=False))
        test = test if test.is_boolean else self.apply("!=", test, 0.0)
        return self.apply("+", self.apply("guarded", test, yes), self.apply("guarded", self.apply("!", test), no))

    def rearrange(self, function: Callable[..., Any], *operands: Any) -> Any:
        self._calls += 1
        cells = (np.complex128(one.cells) if type(one) is TapeScalar else cells_of(one) for one in operands)
        return self.wrap(function(*cells), all(getattr(one, "is_boolean", False) for one in operands))

    def fold(self, operation: str, array: Any, axis: int) -> Any:
        if array.cells.size <= self._small:
            return self._defer((_fold, (operation, axis)), _FOLDS[operation].reduce(array.cells.real, axis), (array,))
        cells = np.moveaxis(array.cells, axis, -1)
        if operation == "+":
            return self.wrap(self._combine(np.float64(1), cells))
        while (length := cells.shape[-1]) > 1:
            pairs = (TapeArray(self, cells[..., first : length - length % 2 : 2]) for first in (0, 1))
            cells = np.concatenate([self.elementwise(operation, *pairs).cells, cells[..., length - length % 2 :]], -1)
        return self.wrap(cells[..., 0].copy())

    def _combine(self, weights: Any, cells: Array, values: Any = None) -> Array:
        """Record weighted sums along the last axis, and return their cells. A long plain sum becomes a tree."""
        shape = np.broadcast_shapes(weights.shape, cells.shape)
        if shape[-1] > _FAN_IN and not weights.ndim:
            padded = np.concatenate([cells, np.zeros((*shape[:-1], -shape[-1] % _FAN_IN))], -1)
            return self._combine(weights, self._combine(weights, padded.reshape(*shape[:-1], -1, _FAN_IN)))
        self._add_terms(int(np.count_nonzero(weights)) * (math.prod(shape) // max(weights.size, 1)))
        values = np.add.reduce(weights * cells.real, -1) if values is None else values
        first, result = self.count, self._new_nodes(np.asarray(values))
        self.builder.sums(first, shape, weights, cells)
        return np.asarray(result.cells)

    def matmul(self, left: Any, right: Any) -> Any:
        first, second = _value_of(left), _value_of(right)
        values = first @ second
        if first.size <= self._small and second.size <= self._small:
            return self._defer((_matmul, second.ndim == 1), values, (left, right))
        rows, columns = cells_of(left), cells_of(right)
        rows = (rows[None] if first.ndim == 1 else rows)[..., :, None, :]
        columns = (columns[:, None] if second.ndim == 1 else columns).swapaxes(-1, -2)[..., None, :, :]
        if type(left) is not TapeArray or type(right) is not TapeArray:
            weights, cells = (rows, columns) if type(right) is TapeArray else (columns, rows)
        else:  # a constant factor becomes a weight, and a constant 0 drops out
            rows, columns = np.broadcast_arrays(rows, columns)
            with self._algebra(rows.size):
                fixed, both = rows.imag == 0, (rows.imag != 0) & (columns.imag != 0)
                weights, cells = np.where(fixed, rows.real, columns.real), np.where(fixed, columns, rows)
                weights[both] = 1.0
                cells[both] = self.elementwise("*", TapeArray(self, rows[both]), TapeArray(self, columns[both])).cells
        return self.wrap(self._combine(weights, cells, values))

    def matrix_function(self, steps: Callable[..., Any], real: Callable[..., Any], *operands: Any) -> Any:
        values = real(*map(_value_of, operands))  # which raises as it does in the user's own call
        if all(math.prod(shape_of(one)) <= self._small and one.ndim == 2 for one in operands):
            return self._defer((_matrix_function, steps), values, operands)
        if operands[0].ndim > 2:  # LAPACK gains nothing on a stack of small matrices
            return _matrix_function(self, steps, *operands)
        with self._algebra():
            return _matrix_function(self, steps, *operands)

    def guard(self, flags: Any) -> Any:
        """Return the present truth values of a boolean tracer, and record that the replay must check them."""
        self._guards.append((np.copy(flags.cells), outcome := flags.plain()))
        return outcome

    def branch_on(self, flags: Any) -> Any:
        outcome = self.guard(flags)
        if self._budget:
            line, taken = users_line(), int(np.count_nonzero(outcome))
            self._branches.update({(line, True): taken, (line, False): np.size(outcome) - taken})
            if min(self._branches[line, True], self._branches[line, False]) > _BOTH_WAYS:
                self.abort("a branch on a parameter goes either way by observation, which np.where would avoid")
        return outcome

    def any_true(self, flags: Any) -> Any:
        return self.apply("!=", flags if not flags.ndim else self.fold("+", flags.reshape(-1), -1), 0.0)

    def recurrence(self, values: Array, rule: Callable[[Any], Any]) -> Any:
        first, result = self.count, self._new_nodes(values)
        self.builder.copy(np.arange(first, first + values.size), rule(result).cells)
        return result

    def accumulate(self, operation: str, array: Any) -> Any:
        def rule(running: Any) -> Any:
            return self.concatenate([array[:1], self.apply(operation, running[:-1], array[1:])], 0)

        return self.recurrence(_FOLDS[operation].accumulate(array.cells.real), rule)

    def weighted_sums(self, array: Any, lengths: Array, places: Array, weights: Array) -> Any:
        columns, count = array.cells.reshape(len(array), -1).T, len(lengths)
        self._add_terms(len(columns) * len(places))
        rows, cells = np.repeat(np.arange(count), lengths), columns[:, places]
        values = np.array([np.bincount(rows, weights * column.real, count) for column in cells])
        first, result = self.count, self._new_nodes(values)
        self.builder.runs(
            first, np.tile(lengths, len(columns)), np.tile(weights, len(columns)), self.builder.nodes(cells)
        )
        return TapeArray(self, result.cells.T.reshape(count, *array.shape[1:]))

    def _add_terms(self, count: int) -> None:
        self._calls += 1
        self.builder.terms += count
        self.reserve(0)


def _value_of(operand: Any) -> Any:
    kind = type(operand)
    return operand.cells.real if kind is TapeArray else operand.value if kind is TapeScalar else operand


def _elementwise(recorder: TapeRecorder, operation: str, *operands: Any) -> Any:
    return recorder.elementwise(operation, *operands)


def _fold(recorder: TapeRecorder, how: tuple[str, int], array: Any) -> Any:
    return recorder.fold(how[0], array, how[1])


def _matmul(recorder: TapeRecorder, by_vector: bool, left: Any, right: Any) -> Any:
    return recorder.matmul(left, lift(right.swapaxes(-1, -2)) if by_vector else right)


def _matrix_function(recorder: TapeRecorder, steps: Callable[..., Any], *operands: Any) -> Any:
    matrix = _value_of(operands[0])
    return steps(*operands, needs_pivots(matrix))
