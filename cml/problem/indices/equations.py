"""The indices of a fitted model, as they are formed from any rows of data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array
from cml.data.design import Design
from cml.data.formulas.formula import Formula
from cml.data.tables import Table

_STEP = 1e-4  # of an index, or of its size if that is below 1
OfIndices = Callable[[Sequence[Array]], Array]


@dataclass(frozen=True)
class Equations:
    """A Design is a scalar index, or a matrix that holds for the fitted rows only; so does an offset that is an array.

    ``places`` gives the parameter of each coefficient, or -1 for one that is 0. By default they follow each other.
    """

    names: Sequence[str]
    parts: Sequence[Formula | Design]
    offsets: Sequence[str | Array | None]
    places: Sequence[Array] | None = None

    @property
    def formulas(self) -> list[Formula]:
        return [part for part in self.parts if isinstance(part, Formula)]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for formula in self.formulas for name in formula.columns))

    @property
    def has_matrices(self) -> bool:
        return any(isinstance(part, Design) and not part.is_scalar for part in self.parts)


class Applied:
    """The indices of every row of a table."""

    def __init__(self, equations: Equations, x: Array, table: Table) -> None:
        self._size = len(x)
        self._matrices: list[Array] = []
        self._places: list[Array] = []
        self.indices: list[Array] = []
        designs = {id(part): part if isinstance(part, Design) else part.design(table) for part in equations.parts}
        for number, (part, offset) in enumerate(zip(equations.parts, equations.offsets, strict=True)):
            matrix = designs[id(part)].take(slice(None))
            self._matrices.append(matrix := np.ones((table.count, 1)) if matrix is None else matrix)
            following = sum(map(len, self._places)) + np.arange(matrix.shape[1])
            self._places.append(following if equations.places is None else equations.places[number])
            shift = table.numbers(offset) if isinstance(offset, str) else 0.0 if offset is None else offset
            self.indices.append(matrix @ np.append(x, 0.0)[self._places[-1]] + shift)

    def values(self, function: OfIndices, moved: int = 0, step: float = 0.0) -> Array:
        """A row for each of the function's outcomes."""
        indices = [index + step * (number == moved) for number, index in enumerate(self.indices)]
        return function(indices).reshape(len(indices[0]), -1).T

    def gradients(self, function: OfIndices, weights: Array | None = None) -> Array:
        """By outcome: of the weighted sum over the rows, or without weights of each row."""
        total: Array | None = None
        for number, (index, matrix, places) in enumerate(zip(self.indices, self._matrices, self._places, strict=True)):
            step = _STEP * min(float(np.sqrt(np.mean(index**2))) or 1.0, 1.0)
            slopes = (self.values(function, number, step) - self.values(function, number, -step)) / (2 * step)
            part = slopes[:, :, None] * matrix if weights is None else slopes * weights @ matrix
            total = np.zeros((*part.shape[:-1], self._size + 1)) if total is None else total
            total[..., places] += part
        assert total is not None
        return total[..., :-1]
