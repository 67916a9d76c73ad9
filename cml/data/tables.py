"""Named columns from whatever a user passes as data."""

import contextlib
import copy
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats
from cml.data.alignment import aligned, index_of
from cml.data.columns import Column, is_pandas, library_of
from cml.errors import Code, InputError, describe_rows, listing, unknown_name
from cml.settings import Settings


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def load(data: Any) -> Any:
    """Read a path; leave everything else as it is."""
    if not is_path(data):
        return data
    from cml.data.files.reader import read_table

    return read_table(data)


def count_rows(data: Any) -> int | None:
    """Return the number of observations, or None where the kind of data leaves it open."""
    if isinstance(data, Table):
        return data.count
    if isinstance(data, Mapping | tuple) or (isinstance(data, list) and data and hasattr(data[0], "__len__")):
        parts = data.values() if isinstance(data, Mapping) else data
        counts = {count_rows(part) for part in parts} - {None}
        # A list of lists may hold rows or columns, so it tells nothing.
        return counts.pop() if len(counts) == 1 and not isinstance(data, list) else None
    if isinstance(data, list):
        return len(data) or None
    shape = getattr(data, "shape", None)
    return int(shape[0]) if isinstance(shape, tuple) and shape else None


def count_columns(data: Any) -> int:
    if isinstance(data, Mapping | tuple):
        return sum(map(count_columns, data.values() if isinstance(data, Mapping) else data))
    return int(np.prod(getattr(data, "shape", (0,))[1:]))


def take_rows(data: Any, rows: slice | Array) -> Any:
    """Return some rows of the data, as the same kind of object."""
    if isinstance(data, Mapping):
        return {name: take_rows(part, rows) for name, part in data.items()}
    if isinstance(data, tuple):
        parts = [take_rows(part, rows) for part in data]
        return type(data)(*parts) if hasattr(data, "_fields") else tuple(parts)
    if count_rows(data) is None:
        return data
    if isinstance(data, list) and not isinstance(rows, slice):
        return [data[row] for row in rows]
    if library_of(data) == "pyarrow" and not isinstance(rows, slice):
        return _take_from_arrow(data, rows)
    return data.iloc[rows] if is_pandas(data) else data[rows]


def _take_from_arrow(data: Any, rows: Array) -> Any:
    import pyarrow as pa

    if hasattr(data, "column_names"):
        return type(data).from_arrays([_take_from_arrow(part, rows) for part in data.columns], data.column_names)
    try:
        return data.take(rows)
    except pa.ArrowNotImplementedError:  # a view of strings, even within a list or a dictionary
        cells = data.to_pylist()
        return pa.array([cells[row] for row in rows.tolist()], data.type)


def without_column(data: Any, name: str) -> Any:
    """Return the same kind of table without one column, or None for a kind that does not name its columns."""
    if isinstance(data, Mapping):
        return {key: part for key, part in data.items() if str(key) != name}
    if is_pandas(data) and data.ndim == 2:
        return data.loc[:, [str(key) != name for key in data.columns]]
    if library_of(data) in ("polars", "pyarrow") and hasattr(data, "columns"):
        return data.drop([name]) if library_of(data) == "polars" else data.drop_columns([name])
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return data[[field for field in fields if field != name]] if fields else None


class Table:
    """A data frame, a dict of arrays or a matrix, seen as named columns. Nothing is copied.

    ``problems`` holds, by column, the faults that were found in reading a file. Each is raised only if that column is
    used.
    """

    def __init__(self, data: Any, settings: Settings | None = None) -> None:
        if is_path(data):
            from cml.data.files.reader import read_leniently

            data = read_leniently(data)
        if hasattr(data, "__dask_graph__"):
            raise InputError(
                "this needs the data in memory; call .compute() on the Dask collection first", Code.BAD_DATA_SET
            )
        self.matrix: Array | None = None
        self.problems: dict[str, str] = data.attrs.get("problems", {}) if is_pandas(data) else {}
        data = _as_mapping(data)
        self.index = index_of(data)
        if is_pandas(data) and data.ndim == 1:
            data = data.to_frame()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if is_pandas(data):
            self.names = [str(name) for name in data.columns]
            stored = [column for _, column in data.items()]
        elif isinstance(data, Mapping):
            self.names = [str(name) for name in data]
            stored = [aligned(part, self.index, f"column {name!r}") for name, part in data.items()]
        elif data is None:
            raise InputError("data is needed here, but none was given", Code.BAD_DATA_SET)
        else:
            self.matrix = _as_matrix(data)
            self.names = _matrix_names(self.matrix.shape[1], settings or Settings())
            stored = list(self.matrix.T)
        self._hold(stored)
        lengths = list(map(_length, stored)) if self.matrix is None else [len(self.matrix)] * len(stored)
        if len(set(lengths)) > 1:
            found = listing(f"{name} has {length:,}" for name, length in zip(self.names, lengths, strict=True))
            raise InputError(f"the columns of the data differ in length: {found}", Code.BAD_DATA_SET)
        self.count = max(lengths, default=0)
        if not self.count:
            raise InputError("the data has no rows", Code.BAD_DATA_SET)

    def _hold(self, stored: list[Any]) -> None:
        self._columns = [Column(part, f"column {name!r}") for name, part in zip(self.names, stored, strict=True)]

    def find(self, name: str) -> int | None:
        """Return the position of the column of this exact name, or of the only one in any letter case, or None."""
        if self.names.count(name) == 1:
            return self.names.index(name)
        matches = [place for place, known in enumerate(self.names) if known == name] or [
            place for place, known in enumerate(self.names) if known.casefold() == name.casefold()
        ]
        if len(matches) > 1:
            found = listing(repr(self.names[place]) for place in matches)
            raise InputError(f"the column name {name!r} is ambiguous: the data has {found}")
        return matches[0] if matches else None

    def position(self, column: str | int) -> int:
        """Return the position of a column, or raise InputError if there is none of that name."""
        if not isinstance(column, str):
            return column
        place = self.find(column)
        if place is None:
            raise InputError(unknown_name("column", column, self.names))
        return place

    def column(self, column: str | int, retcode: Code = Code.UNKNOWN) -> Column:
        """Return a column, or raise the fault that its file has in it."""
        place = self.position(column)
        if problem := self.problems.get(self.names[place]):
            raise InputError(problem, Code.BAD_DATA_SET)
        found = self._columns[place]
        return found if retcode == Code.UNKNOWN else Column(found.stored, found.label, retcode)

    def is_numeric(self, column: str | int) -> bool:
        return self._columns[self.position(column)].is_numeric

    def numbers(self, column: str | int, retcode: Code = Code.UNKNOWN) -> Array:
        return self.column(column, retcode).numbers()

    def missing(self, column: str | int) -> Array:
        return self._columns[self.position(column)].missing

    def select(self, columns: Sequence[str | int]) -> Array:
        """Return several columns as a float matrix."""
        places = [self.position(column) for column in columns]
        if self.matrix is not None and places == list(range(len(self.names))):
            return self.matrix
        return np.array([self.numbers(place) for place in places]).T

    def frame(self, columns: Sequence[str], copy: bool = False) -> Any:
        """Return several columns in a data frame, as they are stored, under the names by which they were asked for."""
        import pandas as pd

        parts = {name: self._columns[self.position(name)].for_pandas() for name in columns}
        return pd.DataFrame(parts, index=pd.RangeIndex(self.count) if self.index is None else self.index, copy=copy)

    def subset(self, rows: Array) -> "Table":
        """Return the table of the rows at these positions."""
        part = object.__new__(Table)
        part.names, part.problems, part.count = self.names, self.problems, len(rows)
        part.matrix = None if self.matrix is None else self.matrix[rows]
        part.index = None if self.index is None else self.index[rows]
        part._hold([_take(column, rows) for column in self._columns] if part.matrix is None else list(part.matrix.T))
        return part

    def with_column(self, name: str, values: Array) -> "Table":
        """Return the table with a column replaced, or added."""
        if (place := self.find(name)) is None:
            return self.extended({name: values})
        other = self.extended({})
        other._columns[place] = Column(values, f"column {name!r}")
        return other

    def extended(self, columns: Mapping[str, Array]) -> "Table":
        """Return the table with these columns added at the end."""
        other = copy.copy(self)
        other.matrix, other.names = None, [*self.names, *columns]
        other._columns = self._columns + [Column(values, f"column {name!r}") for name, values in columns.items()]
        return other

    def owning(self, columns: Sequence[str]) -> "Table":
        """Return the table with its own copies of those of these columns that the caller could change in place."""
        other = self.extended({})
        for place in map(self.position, columns):
            stored = self._columns[place].stored
            if isinstance(stored, np.ndarray | list) or is_pandas(stored):
                other._columns[place] = self._columns[place].copy()
        return other

    def filled(self, columns: Sequence[str]) -> "Table":
        """Fill the gaps in these columns with a value of the same column, for a model that uses none of them."""
        table = self
        for name in columns:
            if (gaps := self.missing(name)).any():
                values = self.numbers(name)
                table = table.with_column(name, np.where(gaps, np.append(values[~gaps], 1.0)[0], values))
        return table

    def incomplete_rows(self, columns: Sequence[str | int]) -> Array:
        """Return a mask of the rows that lack a value in any of these columns."""
        gaps = np.zeros(self.count, dtype=bool)
        for column in columns:
            gaps |= self.missing(column)
        return gaps

    def refuse_missing(self, columns: Sequence[str | int], advice: str, among: Array | bool = True) -> None:
        """Raise an error that names the columns and rows with missing values, if there are any."""
        if not (self.incomplete_rows(columns) & among).any():
            return
        gaps = {self.names[self.position(column)]: np.flatnonzero(self.missing(column) & among) for column in columns}
        found = [f"column {name!r} in {describe_rows(rows)}" for name, rows in gaps.items() if len(rows)]
        raise InputError(f"missing values (NaN): {'; '.join(found)}. {advice}", Code.UNDEFINED_AT_START)


def stack(tables: Sequence[Table]) -> Table:
    """Stack tables with the same columns, one below the other."""
    first = tables[0]
    if first.matrix is not None:
        return Table(
            np.vstack([table.select(range(len(first.names))) for table in tables]), Settings(altnam=first.names)
        )
    import pandas as pd

    frames = [table.frame(first.names) for table in tables]
    for name, kind in frames[0].dtypes.items():
        if kind.name == "category" and any(frame[name].dtype.name == "category" for frame in frames[1:]):
            shared = _shared_levels([list(frame[name].astype("category").cat.categories) for frame in frames])
            frames = [frame.astype({name: pd.CategoricalDtype(shared, kind.ordered)}) for frame in frames]
    return Table(pd.concat(frames, ignore_index=first.index is None))


def _shared_levels(lists: list[list[Any]]) -> list[Any]:
    """Merge the levels of a category from several parts. If each part's are sorted, so is the result."""
    levels = list(dict.fromkeys(level for part in lists for level in part))
    with contextlib.suppress(TypeError):
        return sorted(levels) if all(part == sorted(part) for part in lists) else levels
    return levels


def _as_mapping(data: Any) -> Any:
    """Convert a Polars or Arrow table to a dict of its columns. Anything else stays as it is."""
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return dict(zip(data.column_names, data.columns, strict=True))
    if library_of(data) == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return {column.name: column for column in (data.get_columns() if hasattr(data, "columns") else [data])}
    return data


def _length(stored: Any) -> int:
    return 1 if np.isscalar(stored) or getattr(stored, "ndim", None) == 0 or stored is None else len(stored)


def _take(column: Column, rows: Array) -> Any:
    """Take rows from a column as it is stored, without conversion, so that this works even if no model could use it."""
    stored = column.stored
    if library_of(stored) == "pyarrow":
        return _take_from_arrow(stored, rows)
    return (
        take_rows(stored, rows) if getattr(stored, "shape", ()) else np.atleast_1d(np.array(stored, dtype=object))[rows]
    )


def _as_matrix(data: Any) -> Array:
    matrix = as_floats(data, "data", Code.BAD_DATA_SET)
    if matrix.ndim not in (1, 2):
        raise InputError(f"data must be a table or a matrix, but has shape {matrix.shape}", Code.BAD_DATA_SET)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _matrix_names(width: int, settings: Settings) -> list[str]:
    """Return the names of a matrix's columns: ``altnam``, or else V1, V2 and so on."""
    if settings.altnam is None:
        digits = len(str(width)) if settings.vpad else 1
        return [f"V{column:0{digits}}" for column in range(1, width + 1)]
    if len(settings.altnam) != width:
        raise InputError(f"altnam has {len(settings.altnam)} names, but the data has {width} columns")
    return list(settings.altnam)
