"""The leaves of a recording by rows, which are the keys of its graph's symbols. A parameter's key is its position."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.expressions.graph import Term

_SAMPLE = 16  # entries that tell most arrays apart


@dataclass(eq=False)
class Column:
    """A leaf that holds data, with one value for each row."""

    values: Array


@dataclass(eq=False)
class Dummies:
    """A matrix of dummy variables, stored as codes: a row has a 1 in the column of its code, or none if that is -1.

    Only blocks of its rows are ever made dense.
    """

    codes: Array
    levels: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.codes), self.levels

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: Any) -> Array:
        return (np.arange(self.levels)[:, None] == self.codes[rows]).astype(float).T

    def __matmul__(self, coefficients: Array) -> Array:
        return np.append(coefficients, 0.0)[self.codes]


@dataclass(eq=False)
class Index:
    """A leaf that is a linear index, ``(matrix @ coefficients)[picks]``.

    A pick of -1 marks a row on which the value is not used.
    """

    matrix: Any
    coefficients: tuple[Term, ...]
    picks: Array | None = None

    def picked_matrix(self) -> Any:
        if self.picks is None:
            return self.matrix
        if isinstance(self.matrix, Dummies):
            return Dummies(self.matrix.codes[self.picks], self.matrix.levels)
        return self.matrix.take(self.picks, 0)


@dataclass(eq=False)
class Total:
    """A leaf that is the sum of a term over its ``count`` rows."""

    term: Term
    count: int


class ArrayInterner:
    """Hands out one object for equal arrays, so that what the function computes twice becomes one symbol."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], list[Array]] = {}

    def find(self, array: Array) -> Array | None:
        for known in self._known.get(_fingerprint(array), ()):
            if known.__array_interface__ == array.__array_interface__ or np.array_equal(known, array):
                return known
        return None

    def intern(self, array: Array, copy: bool = False) -> Array:
        """Return the known array that equals this one, after storing it or a copy if there is none."""
        if (known := self.find(array)) is None:
            self._known.setdefault(_fingerprint(array), []).append(known := array.copy() if copy else array)
        return known


def sample(array: Array) -> Array:
    """Return a few evenly spaced rows, for a quick comparison."""
    return array[:: max(len(array) // _SAMPLE, 1)]


def _fingerprint(array: Array) -> tuple[Any, ...]:
    return array.shape, array.dtype, sample(array).tobytes()
