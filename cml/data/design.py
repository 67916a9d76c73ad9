"""The design matrix of one equation, handed out block by block so that the data is never copied whole."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array, Matrix, as_floats
from cml.data.columns import is_pandas, library_of
from cml.data.sparse import SparseRegressors
from cml.data.tables import Table
from cml.errors import InputError

INTERCEPT = "Intercept"
_NARROW = 12  # columns
_TILE_CELLS = 2**14  # a transposing copy must stay in the inner caches


class InPlace(NamedTuple):
    """Rows of the user's own matrix, perhaps after a constant, that are used without a copy.

    Copying them would cost as much as using them.
    """

    matrix: Array
    constant: bool

    def gathered(self) -> Array:
        return np.column_stack([np.ones(len(self.matrix)), self.matrix]) if self.constant else self.matrix.copy()


@dataclass(frozen=True)
class Design:
    """A design matrix: an optional constant, followed by matrices and columns that stay where the user keeps them."""

    names: tuple[str, ...]
    parts: tuple[Any, ...] = ()  # arrays, or one SparseRegressors without a constant
    constant: bool = False

    @classmethod
    def from_matrix(cls, matrix: Any, label: str) -> "Design":
        if is_pandas(matrix) or (library_of(matrix) in ("polars", "pyarrow") and hasattr(matrix, "columns")):
            table = Table(matrix)
            return cls.from_columns(table, range(len(table.names)), constant=False)
        values = as_floats(matrix, label)
        if values.ndim not in (1, 2) or not values.size:
            raise InputError(f"{label} must be a matrix with a row per observation, but has shape {values.shape}")
        values = values.reshape(len(values), -1)
        return cls(tuple(f"x{column}" for column in range(1, values.shape[1] + 1)), (values,))

    @classmethod
    def from_columns(cls, table: Table, columns: Sequence[str | int], constant: bool = True) -> "Design":
        places = [table.position(column) for column in columns]
        names = (INTERCEPT,) * constant + tuple(table.names[place] for place in places)
        if table.matrix is None or not places:
            return cls(names, tuple(table.numbers(place)[:, None] for place in places), constant)
        # Neighbouring columns of a matrix are gathered much faster together.
        runs = [list(run) for _, run in itertools.groupby(enumerate(places), lambda pair: pair[1] - pair[0])]
        return cls(names, tuple(table.matrix[:, run[0][1] : run[-1][1] + 1] for run in runs), constant)

    @property
    def is_scalar(self) -> bool:
        """Whether the index is one parameter, without regressors."""
        return not self.parts

    @property
    def is_sparse(self) -> bool:
        return len(self.parts) == 1 and isinstance(self.parts[0], SparseRegressors)

    @property
    def cells(self) -> int:
        """About how many numbers a row holds."""
        if not self.is_sparse:
            return len(self.names)
        return self.parts[0].dense.shape[1] + 1 + self.parts[0].sparse.nnz // len(self.parts[0])

    def view(self, rows: slice | Array) -> Array | InPlace | SparseRegressors | None:
        """Return the regressors of some rows as ``take`` does, but without a copy where BLAS can read them in place."""
        if self.is_sparse:
            return self.parts[0][rows]
        whole = self.parts[0] if len(self.parts) == 1 and len(self.names) > _NARROW else None
        if not (isinstance(whole, np.ndarray) and whole.dtype.char == "d" and min(whole.strides) == whole.itemsize):
            return self.take(rows)
        piece = whole[rows]
        return InPlace(piece, self.constant) if self.constant or not piece.flags.forc else piece

    def take(self, rows: slice | Array) -> Matrix | None:
        """Return the regressors of some rows as one matrix, or None where the index is one scalar."""
        if self.is_scalar:
            return None
        pieces = [part[rows] for part in self.parts]
        if self.is_sparse:
            return pieces[0].gathered()
        if len(pieces) == 1 and not self.constant and pieces[0].flags.forc:
            return pieces[0]
        # A wide block is copied fastest in the source's own order; a narrow one is then used fastest by columns.
        by_rows = len(pieces) < len(self.names) / 3 and pieces[0].strides[0] > pieces[0].strides[1]
        narrow = len(self.names) <= _NARROW
        block = np.empty((len(pieces[0]), len(self.names)), order="C" if by_rows and not narrow else "F")
        block[:, 0] = 1.0
        tile = _TILE_CELLS // len(self.names) if by_rows and narrow else max(len(block), 1)
        for first in range(0, len(block), tile):
            column, part = int(self.constant), slice(first, first + tile)
            for piece in pieces:
                block[part, column : column + piece.shape[1]] = piece[part]
                column += piece.shape[1]
        return block


SCALAR = Design((INTERCEPT,), constant=True)
