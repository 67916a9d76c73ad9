"""The indices of a fitted model, as they are formed from any rows of data: the one way to a prediction."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cml.arrays import Array, Matrix
from cml.data.derived import source_of, with_derived
from cml.data.design import Design
from cml.data.formulas.formula import Formula
from cml.data.sparse import as_dense
from cml.data.tables import Table
from cml.errors import InputError, describe_rows
from cml.expressions.evaluation import evaluate
from cml.expressions.graph import Term
from cml.expressions.symbols import Column

_STEP = 1e-4  # of an index, or of its size if that is below 1
OfIndices = Callable[[Sequence[Array]], Array]
_CHECKED_ROWS = 64
_PER_CACHE_LINE = 8  # doubles
_BLOCK_CELLS = 2**21


class Offset(NamedTuple):
    """A column, or values that hold for the fitted rows only. An ``exposure`` enters by its logarithm."""

    source: str | Array
    exposure: bool = False

    @property
    def columns(self) -> list[str]:
        return [self.source] if isinstance(self.source, str) else []

    @property
    def variables(self) -> list[str]:
        return []

    def at(self, table: Table, x: Array) -> tuple[Array, Array | None]:
        values = table.numbers(self.source) if isinstance(self.source, str) else self.source
        if self.exposure and len(rows := np.flatnonzero(~(values > 0))):
            raise InputError(f"the exposure must be positive, but is not in {describe_rows(rows)}")
        return np.log(values) if self.exposure else values, None


class AddedTerms(NamedTuple):
    """What a text adds to a linear combination. The ``variables`` are the columns of its terms with a parameter."""

    term: Term
    parameters: Sequence[str]
    variables: list[str]

    @property
    def columns(self) -> list[str]:
        return [key.column for key in self.term.graph.symbols([self.term]) if isinstance(key, Column)]

    def at(self, table: Table, x: Array) -> tuple[Array, Array | None]:
        """The values, and their slopes with a column per parameter."""
        graph, values = self.term.graph, dict(zip(self.parameters, x, strict=True))
        slopes = [evaluate(graph.derivative(self.term, graph.symbol(name)), table, values) for name in values]
        return evaluate(self.term, table, values), np.column_stack(slopes)


@dataclass(frozen=True)
class Equations:
    """A Design is a scalar index, or a matrix that holds for the fitted rows only.

    ``places`` gives the parameter of each coefficient, or -1 for one that is 0. By default they follow each other.
    """

    names: Sequence[str]
    parts: Sequence[Formula | Design]
    offsets: Sequence[Offset | AddedTerms | None]
    places: Sequence[Array] | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [part for part in self.parts if isinstance(part, Formula)]

    @property
    def variables(self) -> list[str]:
        """The columns that have an effect of their own."""
        lists = [formula.columns for formula in self.formulas] + [one.variables for one in self.offsets if one]
        return list(dict.fromkeys(name for names in lists for name in names))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(self.variables + [name for one in self.offsets if one for name in one.columns]))

    @property
    def has_matrices(self) -> bool:
        return any(isinstance(part, Design) and not part.is_scalar for part in self.parts)

    def completed(self, table: Table) -> Table:
        """New data with its lags, which are NaN where they reach beyond it."""
        if self.has_matrices or any(
            isinstance(one, Offset) and not (one.columns or one.exposure) for one in self.offsets
        ):
            raise InputError("new data needs a model whose equations and offsets name columns, not arrays")
        extended = with_derived(table, self.columns)
        stored = [name for name in self.columns if table.find(name) is not None or extended.find(name) is None]
        table.refuse_missing([source_of(name, table) for name in stored], "Drop or fill those rows first")
        return extended

    def owned(self, table: Table) -> Table:
        """With copies of the columns that the fit has turned into others, so that no check of it sees them change."""
        names = [name for formula in self.formulas if not formula.is_plain for name in formula.columns]
        names += [name for one in self.offsets if isinstance(one, Offset) and one.exposure for name in one.columns]
        return table.owning(names) if names else table

    def checksum(self, table: Table) -> bytes:
        """Of the plain columns, which are not copied: their sums, and some rows for their order."""
        names = [name for formula in self.formulas if formula.is_plain for name in formula.columns]
        matrix, step = table.matrix, 1 + table.count // _CHECKED_ROWS
        if matrix is not None and matrix.dtype == float and len(names) * _PER_CACHE_LINE >= matrix.shape[1]:
            places = list(map(table.position, names))  # one pass, where each column would take as long
            return bytes(np.einsum("ij->j", matrix)[places].tobytes() + matrix[::step, places].tobytes())
        return b"".join(column.sum().tobytes() + column[::step].tobytes() for column in map(table.numbers, names))


class Applied:
    """The indices of every row of a table."""

    def __init__(self, equations: Equations, x: Array, table: Table) -> None:
        self._size = len(x)
        self._slopes: list[tuple[int, Matrix, Array]] = []  # of an index, in the parameters at some places
        self.indices: list[Array] = []
        designs = {id(part): part if isinstance(part, Design) else part.design(table) for part in equations.parts}
        first = 0
        for number, (part, offset) in enumerate(zip(equations.parts, equations.offsets, strict=True)):
            matrix = designs[id(part)].take(slice(None))
            matrix = np.ones((table.count, 1)) if matrix is None else matrix
            places = first + np.arange(matrix.shape[1]) if equations.places is None else equations.places[number]
            first, (shift, slopes) = first + len(places), offset.at(table, x) if offset else (0.0, None)
            self._slopes += [(number, matrix, places)]
            self._slopes += [] if slopes is None else [(number, slopes, np.arange(len(x)))]
            self.indices.append(matrix @ np.append(x, 0.0)[places] + shift)

    def in_blocks(self) -> Iterator["Applied"]:
        """Of so few rows each that a gradient for every row takes little memory."""
        count = max(_BLOCK_CELLS // self._size, 1)
        for first in range(0, len(self.indices[0]), count):
            part, rows = copy.copy(self), slice(first, first + count)
            part.indices = [index[rows] for index in self.indices]
            part._slopes = [(number, matrix[rows], places) for number, matrix, places in self._slopes]
            yield part

    def values(self, function: OfIndices, shifts: Sequence[Array | float] | None = None) -> Array:
        """A row for each of the function's outcomes."""
        indices = self.indices if shifts is None else list(map(np.add, self.indices, shifts))
        return function([index.copy() for index in indices]).reshape(len(indices[0]), -1).T

    def shifts(self, steps: Array) -> list[Array | float]:
        """How the indices move when the parameters take a step of each row's own."""
        shifts: list[Array | float] = [0.0] * len(self.indices)
        padded = np.column_stack([steps, np.zeros(len(steps))])
        for number, matrix, places in self._slopes:
            shifts[number] = shifts[number] + np.einsum("ij,ij->i", as_dense(matrix), padded[:, places])
        return shifts

    def gradients(self, function: OfIndices, weights: Array | None = None) -> Array:
        """By outcome: of the weighted sum over the rows, or without weights of each row."""
        total: Array | None = None
        for number, matrix, places in self._slopes:
            step = _STEP * min(float(np.sqrt(np.mean(np.nan_to_num(self.indices[number]) ** 2))) or 1.0, 1.0)
            moved = step * np.eye(len(self.indices))[number]
            slopes = (self.values(function, list(moved)) - self.values(function, list(-moved))) / (2 * step)
            part = slopes[:, :, None] * as_dense(matrix) if weights is None else slopes * weights @ matrix
            total = np.zeros((*part.shape[:-1], self._size + 1)) if total is None else total
            total[..., places] += part
        assert total is not None
        return total[..., :-1]
