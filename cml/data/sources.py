"""Opening data that is too large for memory as a sequence of tables: a file read in parts, or a Dask collection."""

import itertools
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.base_source import Mapper, Part, Source
from cml.data.blocks import map_blocks
from cml.data.clusters import ways_of
from cml.data.tables import Table, is_path
from cml.settings import Settings

if TYPE_CHECKING:
    from cml.data.files.parquet import ParquetTable, Piece

Outcome = TypeVar("Outcome")
STREAM_FROM = 2**27  # bytes of data; a smaller file is simply read
_PART_CELLS = 2**21
_HEAD_ROWS = 100


class FileSource(Source):
    """A Source that reads each part from its file anew in every pass."""

    sample_cells = 2**21

    @abstractmethod
    def load(self, number: int, columns: Sequence[str]) -> Table:
        """Read one part, with at least these columns."""

    def prepare(self, columns: Sequence[str], build: Callable[[int, Table], Part], threads: int | None) -> Mapper:
        def mapper(function: Callable[[int, Part], Outcome]) -> Iterator[Outcome]:
            return map_blocks(lambda at: function(at, build(at, self.load(at, columns))), range(self.parts), threads)

        return mapper


class MappedSource(FileSource):
    """A Source for a matrix that is memory-mapped from a GAUSS or NumPy file."""

    def __init__(
        self,
        values: Array,
        names: list[str] | None,
        settings: Settings,
        as_frames: bool,
        text_columns: Sequence[int] = (),
    ) -> None:
        self._text_columns = list(text_columns)
        self._values = values.reshape(len(values), -1)
        self._settings = settings if names is None else settings.replace(altnam=names)
        self._length = _part_length(self._values.shape[1], settings)
        self.parts = -(-len(values) // self._length)
        self.as_frames = as_frames

    def head(self) -> Table:
        return self._table(slice(_HEAD_ROWS))

    def load(self, number: int, columns: Sequence[str]) -> Table:
        return self._table(slice(number * self._length, (number + 1) * self._length))

    def _table(self, rows: slice) -> Table:
        if self.as_frames and self._values.dtype.kind in "iu":  # as floats, long ids would merge
            import pandas as pd

            from cml.data.files.widening import widen

            values = self._values[rows].astype(self._values.dtype.newbyteorder("="))
            return Table(widen(pd.DataFrame(values, columns=Table(values[:1], self._settings).names)))
        if not self._text_columns:
            return Table(self._values[rows], self._settings)
        from cml.data.files.gauss import GaussFile

        return Table(GaussFile(self._values[rows], None, self._text_columns).frame(list(self._settings.altnam or ())))


class ParquetSource(FileSource):
    """A Source for Parquet. Its parts are runs of row groups, which are the least that Parquet can read alone."""

    as_frames = True

    def __init__(self, path: Path, table: "ParquetTable", settings: Settings) -> None:
        self._path, self._table = path, table
        firsts = np.cumsum([0, *(piece.rows for piece in table.pieces[:-1])])
        stretches = zip(firsts // _part_length(len(table.names), settings), table.pieces, strict=True)
        self._runs = [[piece for _, piece in run] for _, run in itertools.groupby(stretches, lambda pair: pair[0])]
        self.parts = len(self._runs)

    def head(self) -> Table:
        return self._read(self._runs[0][:1], self._table.names, _HEAD_ROWS)

    def load(self, number: int, columns: Sequence[str]) -> Table:
        return self._read(self._runs[number], columns)

    def _read(self, pieces: Sequence["Piece"], columns: Sequence[str], most: int = 0) -> Table:
        from cml.data.files.reader import naming_file

        with naming_file(self._path):
            return Table(self._table.read(pieces, columns, most=most))


def _part_length(width: int, settings: Settings) -> int:
    """Return the number of rows in a part, which is a multiple of ``row`` if that is set."""
    automatic = max(1, int(_PART_CELLS / width * settings.rowfac))
    return -(-automatic // settings.row) * settings.row if settings.row else automatic


def as_table(data: Any, settings: Settings) -> Table:
    """Return the data as a Table. Of a Source, that is only its first few rows."""
    return data.head() if isinstance(data, Source) else data if isinstance(data, Table) else Table(data, settings)


def open_table(data: Any, settings: Settings) -> Source | Table:
    """Return the data as a Source if it is to be streamed, and else as a Table."""
    return open_source(data, settings) or as_table(data, settings)


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "to_delayed")


def open_source(data: Any, settings: Settings) -> Source | None:
    """Return the data as a Source if it should not, or cannot, be held in memory; and else None."""
    if isinstance(data, Source):
        return data
    if is_dask(data):
        from cml.data.dask_source import DaskSource

        return DaskSource(data, settings)
    per_row = [getattr(settings, name, None) for name in ("weight", "censor", "fix")] + ways_of(settings.cluster)
    if (
        not (is_path(data) or isinstance(data, np.memmap))
        or settings.lag
        or any(value is not None and np.size(value) > 1 for value in per_row)
    ):
        return None
    asked = bool(settings.row) or settings.rowfac != 1
    if isinstance(data, np.memmap):
        large = (asked or data.nbytes >= STREAM_FROM) and data.ndim == 2
        return MappedSource(data, None, settings, as_frames=False) if large else None
    from cml.data.files import gauss, parquet, reader

    with reader.naming_file(data):
        path, kind = reader.identify(data)
        large = asked or path.stat().st_size >= STREAM_FROM
        if kind == "Parquet":
            table = parquet.ParquetTable(path)
            cells = sum(piece.rows for piece in table.pieces) * len(table.names)
            large = asked or max(table.size, 8 * cells) >= STREAM_FROM
            return ParquetSource(path, table, settings) if cells and large else None
        if kind == "GAUSS" and large:
            found = gauss.open_gauss(path)
            return MappedSource(found.values, found.names, settings, True, found.text_columns)
        if kind == "NumPy" and large and not (values := reader.open_numpy(path)).dtype.names:
            return MappedSource(values, None, settings, as_frames=True)
    return None
