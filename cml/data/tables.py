"""Named columns from whatever a user passes as data."""

import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats, as_vector
from cml.errors import Code, InputError, describe_rows, listing, unknown_name
from cml.settings import Settings


def is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def load(data: Any) -> Any:
    """Read a path; leave everything else as it is."""
    if not is_path(data):
        return data
    from cml.data.files.reader import read_table

    return read_table(data)


def count_rows(data: Any) -> int | None:
    """The number of observations, where the kind of data makes it plain."""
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
    """Some rows, as the same kind of object."""
    if isinstance(data, Mapping):
        return {name: take_rows(part, rows) for name, part in data.items()}
    if isinstance(data, tuple):
        parts = [take_rows(part, rows) for part in data]
        return type(data)(*parts) if hasattr(data, "_fields") else tuple(parts)
    if count_rows(data) is None:
        return data
    if isinstance(data, list) and not isinstance(rows, slice):
        return [data[row] for row in rows]
    if hasattr(data, "column_names") and not isinstance(rows, slice):
        return data.take(rows)
    return data.iloc[rows] if is_pandas(data) else data[rows]


class Table:
    """A data frame, a dict of arrays or a matrix, seen as named columns. Nothing is copied."""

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
        data = _from_other_frames(data)
        if is_pandas(data) and data.ndim == 1:
            data = data.to_frame()
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if is_pandas(data):
            self.names = [str(name) for name in data.columns]
            self._columns = [column for _, column in data.items()]
        elif isinstance(data, Mapping):
            self.names = [str(name) for name in data]
            self._columns = [part if is_pandas(part) else np.asarray(part) for part in data.values()]
        elif data is None:
            raise InputError("data is needed here, but none was given", Code.BAD_DATA_SET)
        else:
            self.matrix = _as_matrix(data)
            self.names = _matrix_names(self.matrix.shape[1], settings or Settings())
            self._columns = list(self.matrix.T)
        self.index = data.index if is_pandas(data) else None
        lengths = {name: len(part) if part.ndim else 1 for name, part in zip(self.names, self._columns, strict=True)}
        if len(set(lengths.values())) > 1:
            found = listing(f"{name} has {length:,}" for name, length in lengths.items())
            raise InputError(f"the columns of the data differ in length: {found}", Code.BAD_DATA_SET)
        self.count = max(lengths.values(), default=0)
        if not self.count:
            raise InputError("the data has no rows", Code.BAD_DATA_SET)

    def find(self, name: str) -> int | None:
        """The position of a column: the exact name, or else the only one that matches in any case."""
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
        if not isinstance(column, str):
            return column
        place = self.find(column)
        if place is None:
            raise InputError(unknown_name("column", column, self.names))
        return place

    def raw(self, column: str | int) -> Any:
        return self._columns[self.position(column)]

    def is_numeric(self, column: str | int) -> bool:
        return self.raw(column).dtype.kind in "fiub"

    def numbers(self, column: str | int, retcode: Code = Code.UNKNOWN) -> Array:
        """A column as floats, with NaN for missing values."""
        raw = self.raw(column)
        name = f"column {self.names[self.position(column)]!r}"
        self._raise_problem(column)
        if raw.dtype.kind in "mM":
            raise InputError(f"{name} holds dates or times; convert them to numbers first", retcode)
        if not self.is_numeric(column):
            return _parse_numbers(raw, name, retcode)
        return as_vector(raw if isinstance(raw.dtype, np.dtype) else raw.to_numpy(float, na_value=np.nan), name)

    def refuse_stray_words(self, column: str) -> None:
        """A column of numbers with a few words in it must not pass for a category."""
        self._raise_problem(column)
        raw = self.raw(column)
        if self.is_numeric(column) or str(raw.dtype) == "category" or raw.dtype.kind in "mM":
            return
        import pandas as pd

        cells = pd.Series(np.asarray(raw[:1000], dtype=object)).dropna()
        if (
            len(cells)
            and pd.to_numeric(cells, errors="coerce").notna().mean() >= 0.5
            and not cells.isin([True, False]).all()
        ):
            self.numbers(column)
            raise InputError(
                f"column {column!r} holds numbers as text; convert it, or write C({column}) for a category"
            )

    def _raise_problem(self, column: str | int) -> None:
        if problem := self.problems.get(self.names[self.position(column)]):
            raise InputError(problem, Code.BAD_DATA_SET)

    def missing(self, column: str | int) -> Array:
        return missing_cells(self.raw(column))

    def select(self, columns: Sequence[str | int]) -> Array:
        """Several columns as a float matrix."""
        places = [self.position(column) for column in columns]
        if self.matrix is not None and places == list(range(len(self.names))):
            return self.matrix
        return np.array([self.numbers(place) for place in places]).T

    def frame(self, columns: Sequence[str]) -> Any:
        """Several columns as a data frame, under the names by which they were asked for."""
        import pandas as pd

        parts = {name: getattr(self.raw(name), "array", self.raw(name)) for name in columns}
        return pd.DataFrame(parts, index=pd.RangeIndex(self.count), copy=False)

    def subset(self, rows: Array) -> "Table":
        part = object.__new__(Table)
        part.names, part.problems = self.names, self.problems
        part.matrix = None if self.matrix is None else self.matrix[rows]
        part._columns = (
            [take_rows(column, rows) for column in self._columns] if part.matrix is None else list(part.matrix.T)
        )
        part.index = rows if self.index is None else self.index[rows]
        part.count = len(rows)
        return part

    def with_column(self, name: str, values: Array) -> "Table":
        """With a column replaced, or added."""
        columns, place = dict(zip(self.names, self._columns, strict=True)), self.find(name)
        return Table(columns | {name if place is None else self.names[place]: values})

    def incomplete_rows(self, columns: Sequence[str | int]) -> Array:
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
    """Tables with the same columns, one below the other."""
    first = tables[0]
    if first.matrix is not None:
        return Table(
            np.vstack([table.select(range(len(first.names))) for table in tables]), Settings(altnam=first.names)
        )
    import pandas as pd

    return Table(pd.concat([table.frame(first.names) for table in tables], ignore_index=True))


def _from_other_frames(data: Any) -> Any:
    """Polars and Arrow tables as dicts of columns. Categories keep the order of their levels."""
    library = type(data).__module__.partition(".")[0]
    if library == "pyarrow" and hasattr(data, "column_names"):
        return {
            name: column.to_pandas() if hasattr(column.type, "index_type") else column.to_numpy(zero_copy_only=False)
            for name, column in zip(data.column_names, data.columns, strict=True)
        }
    if library == "polars":
        data = data.collect() if hasattr(data, "collect") else data
        return {
            column.name: _from_polars(column) for column in (data.get_columns() if hasattr(data, "columns") else [data])
        }
    return data


def _from_polars(column: Any) -> Any:
    if (levels := getattr(column.dtype, "categories", None)) is None or not hasattr(levels, "to_list"):
        return column.to_numpy()
    import pandas as pd

    return pd.Series(pd.Categorical(column.to_numpy(), levels.to_list()))


def missing_cells(values: Any) -> Array:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiub":
        return np.isnan(np.asarray(values))
    import pandas as pd

    return np.asarray(pd.isna(values))


def _parse_numbers(raw: Any, name: str, retcode: Code) -> Array:
    import pandas as pd

    cells = pd.Series(np.asarray(raw, dtype=object))
    values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    words = np.flatnonzero(np.isnan(values) & cells.notna().to_numpy())
    if len(words):
        raise InputError(
            f"{name} must be numeric, but holds text such as {cells[words[0]]!r} in {describe_rows(words)}",
            retcode,
        )
    return values


def _as_matrix(data: Any) -> Array:
    matrix = as_floats(data, "data", Code.BAD_DATA_SET)
    if matrix.ndim not in (1, 2):
        raise InputError(f"data must be a table or a matrix, but has shape {matrix.shape}", Code.BAD_DATA_SET)
    return matrix[:, None] if matrix.ndim == 1 else matrix


def _matrix_names(width: int, settings: Settings) -> list[str]:
    if settings.altnam is None:
        digits = len(str(width)) if settings.vpad else 1
        return [f"V{column:0{digits}}" for column in range(1, width + 1)]
    if len(settings.altnam) != width:
        raise InputError(f"altnam has {len(settings.altnam)} names, but the data has {width} columns")
    return list(settings.altnam)
