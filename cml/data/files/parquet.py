"""Reading a Parquet file, or a folder of parts, as one table: whole, or by row groups."""

import base64
import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from cml.arrays import EXACT_BELOW
from cml.data.files.foreign import import_optional, reporting_damage
from cml.data.files.grid import distinct, fault, note_repeats
from cml.data.files.widening import exact_integers, widen
from cml.errors import listing

_ENDINGS = ("", ".parquet", ".parq", ".pq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


class Piece(NamedTuple):
    """A row group, which is the least that Parquet can read on its own. It starts at row ``first`` of its file."""

    file: int
    group: int
    first: int
    rows: int


class ParquetTable:
    """A Parquet file or folder, of which only the metadata is read at first.

    A named index is a column like any other, and so is each ``key=value`` in the names of folders.
    """

    def __init__(self, path: Path) -> None:
        self._parquet = import_optional("pyarrow.parquet", "reading Parquet")
        self._arrow = import_optional("pyarrow", "reading Parquet")
        self._files = _parts(path) if path.is_dir() else [path]
        self._labels = [f"Parquet ({file.relative_to(path)})" if path.is_dir() else "Parquet" for file in self._files]
        self._metadata, schemas = [], []
        for file, label in zip(self._files, self._labels, strict=True):
            with reporting_damage(label), self._parquet.ParquetFile(file) as opened:
                self._metadata.append(opened.metadata)
                schemas.append(opened.schema_arrow)
        with reporting_damage("Parquet"):
            self._given_names = [schema.names for schema in schemas]
            schemas = list(map(self._with_distinct_names, schemas))
            self._categories = dict(pair for one in self._metadata for pair in _categories(one.metadata or {}))
            self._schema = self._common_schema(schemas)
            keys = _partition_keys([file.relative_to(path).parts[:-1] for file in self._files]) if path.is_dir() else {}
            self._keys = {name: values for name, values in keys.items() if name not in self._schema.names}
            ranges = [_range_index(schema, one.num_rows) for schema, one in zip(schemas, self._metadata, strict=True)]
            self._ranges = {
                name: [found[name] for found in ranges]
                for name in ranges[0]
                if all(name in found for found in ranges) and name not in (*self._schema.names, *self._keys)
            }
            self.pieces = [piece for file in range(len(self._files)) for piece in self._pieces(file)]
        stored = [name for name in self._schema.names if not _UNNAMED_INDEX.fullmatch(name)]
        self.names = [*stored, *self._ranges, *self._keys]
        self.size = sum(file.stat().st_size for file in self._files)

    def _with_distinct_names(self, schema: Any) -> Any:
        return self._arrow.schema(map(self._arrow.Field.with_name, schema, distinct(schema.names)), schema.metadata)

    def _common_schema(self, schemas: list[Any]) -> Any:
        for file, schema in zip(self._files, schemas, strict=True):
            odd = set(schema.names) ^ set(schemas[0].names)
            if odd := {name for name in odd if not _UNNAMED_INDEX.fullmatch(name)}:
                raise fault(
                    f"the Parquet parts {self._files[0].name!r} and {file.name!r} differ in their columns: "
                    f"only one has {listing(map(repr, sorted(odd)))}"
                )
        if len(schemas) == 1:
            return schemas[0]
        try:
            return self._arrow.unify_schemas(schemas, promote_options="permissive")
        except self._arrow.ArrowException as error:
            raise fault(f"the Parquet parts differ in the type of a column: {error}") from None

    def _pieces(self, file: int) -> list[Piece]:
        metadata = self._metadata[file]
        counts = [metadata.row_group(group).num_rows for group in range(metadata.num_row_groups)]
        firsts = np.cumsum([0, *counts]).tolist()
        return [Piece(file, group, firsts[group], count) for group, count in enumerate(counts) if count]

    def read_all(self, least: int | None) -> Any:
        """Read all rows, or at least that many. An index without a name labels the rows of a single file."""
        if not self.pieces:
            with reporting_damage("Parquet"):
                return self._to_frame(self._schema.empty_table())
        unnamed = [name for name in self._schema.names if name not in self.names] if len(self._files) == 1 else []
        ends = np.cumsum([piece.rows for piece in self.pieces])
        pieces = self.pieces if least is None else self.pieces[: 1 + int((ends < least).sum())]
        frame = self._read(pieces, [*self.names, *unnamed], threads=True)
        return frame.set_index(unnamed).rename_axis([None] * len(unnamed)) if unnamed else frame

    def read(self, pieces: Sequence[Piece], columns: Sequence[str], most: int = 0) -> Any:
        """Read the columns that a model uses from a run of pieces, and raise their faults.

        With ``most``, only that many rows of each file are read, and no fault is raised.
        """
        frame = self._read(pieces, columns, most=most)
        for problem in () if most else frame.attrs.get("problems", {}).values():
            raise fault(problem)
        return frame

    def _read(self, pieces: Sequence[Piece], columns: Sequence[str], threads: bool = False, most: int = 0) -> Any:
        by_file: dict[int, list[Piece]] = {}
        for piece in pieces:
            by_file.setdefault(piece.file, []).append(piece)
        tables = [self._read_file(run, columns, threads, most) for run in by_file.values()]
        with reporting_damage("Parquet"):
            return self._to_frame(self._arrow.concat_tables(tables))

    def _read_file(self, run: list[Piece], columns: Sequence[str], threads: bool, most: int) -> Any:
        """Read consecutive row groups of one file as an Arrow table, with its partition keys and index as columns."""
        arrow, (file, _, first, _) = self._arrow, run[0]
        stored, groups = [name for name in columns if name in self._schema.names], [piece.group for piece in run]
        count = min(most, run[0].rows) if most else sum(piece.rows for piece in run)
        # Asked for a repeated name, Arrow gives every column that has it.
        given = dict(zip(distinct(self._given_names[file]), self._given_names[file], strict=True))
        wanted = list(dict.fromkeys(given.get(name, name) for name in stored))
        with (
            reporting_damage(self._labels[file]),
            self._parquet.ParquetFile(self._files[file], metadata=self._metadata[file]) as opened,
        ):
            if most and stored:
                table = arrow.Table.from_batches([next(opened.iter_batches(count, groups, wanted))])
            else:
                table = opened.read_row_groups(groups, wanted, use_threads=threads)
            table = table.rename_columns(distinct(table.column_names))

            def column(name: str) -> Any:
                if name in self._keys:
                    return arrow.repeat(self._keys[name][file], count)
                if name in self._ranges:
                    rows = self._ranges[name][file][first : first + count]
                    return arrow.array(np.arange(rows.start, rows.stop, rows.step))
                kind = self._schema.field(name).type
                return table[name] if table[name].type == kind else table[name].cast(kind)

            return arrow.table({name: column(name) for name in columns})

    def _to_frame(self, table: Any) -> Any:
        """Convert an Arrow table to a data frame, keeping categories and long ids, and widening the numbers."""
        arrow, exact = self._arrow, {}
        for at, (name, column) in enumerate(zip(table.column_names, table.columns, strict=True)):
            if arrow.types.is_decimal(column.type):
                column = self._from_decimals(column)
                table = table.set_column(at, name, column)
            if name in self._categories and not arrow.types.is_dictionary(column.type):
                exact[name] = _as_category(column, self._categories[name])
            # pandas would make floats of integers with gaps, and so merge long ids.
            elif arrow.types.is_integer(column.type) and 0 < column.null_count < len(column):
                values = column.drop_null().to_numpy()
                if max(int(values.max()), -int(values.min())) >= EXACT_BELOW:
                    exact[name] = exact_integers(column.to_pylist())
        # pandas' own notes restore its nullable types, but would also turn columns back into an index.
        notes = self._schema.pandas_metadata
        if notes:
            kept = [one for one in notes["columns"] if not str(one.get("numpy_type")).startswith("decimal")]
            kept = [one | {"name": one.get("field_name", one["name"])} for one in kept]
            notes = {"pandas": json.dumps(notes | {"index_columns": [], "column_indexes": [], "columns": kept})}
        frame = table.replace_schema_metadata(notes).to_pandas(date_as_object=False)
        for name, values in exact.items():
            if values is not None:
                frame[name] = values
        return note_repeats(widen(frame), self._given_names[0])

    def _from_decimals(self, column: Any) -> Any:
        """Convert decimals to floats through text, which rounds correctly.

        Those without a fraction become integers, or text if they are too long, since databases keep their ids so.
        """
        arrow = self._arrow
        if column.type.scale:
            return column.cast(arrow.string()).cast(arrow.float64())
        try:
            return column.cast(arrow.int64())
        except arrow.ArrowInvalid:
            return column.cast(arrow.string())


def _categories(notes: dict[bytes, bytes]) -> Iterator[tuple[str, bool]]:
    """Yield the columns saved as categories, and whether each is ordered. Arrow restores only those of text."""
    import pyarrow as pa

    if stored := notes.get(b"ARROW:schema"):
        fields = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(stored)))
        yield from ((field.name, field.type.ordered) for field in fields if pa.types.is_dictionary(field.type))
    for column in json.loads(notes.get(b"pandas", "{}")).get("columns", []):
        if column.get("pandas_type") == "categorical":
            yield column.get("field_name", column["name"]), bool((column.get("metadata") or {}).get("ordered"))


def _as_category(column: Any, ordered: bool) -> Any:
    """Convert a column to a category with sorted levels, since the file keeps no order for them."""
    values = column.dictionary_encode().to_pandas(date_as_object=False).array
    return values.reorder_categories(values.categories.sort_values(), ordered)


def _parts(folder: Path) -> list[Path]:
    """List the Parquet files in a folder in the order of their numbers, so that part 10 follows part 9."""
    if (folder / "_delta_log").exists() or any(folder.glob("metadata/*.metadata.json")):
        raise fault("it is a Delta or Iceberg table, whose files hold deleted rows too; export it as plain Parquet")
    files = [
        file
        for file in folder.rglob("*")
        if not any(part[0] in "._" and "=" not in part for part in file.relative_to(folder).parts)
        and file.is_file()
        and (file.suffix.lower() in _ENDINGS or _begins_as_parquet(file))
    ]
    if not any(file.suffix or _begins_as_parquet(file) for file in files):
        raise fault("it is a folder without Parquet parts, and not a regular file")
    return sorted(files, key=_natural_order)


def _begins_as_parquet(file: Path) -> bool:
    with open(file, "rb") as stream:
        return stream.read(4) == b"PAR1"


def _natural_order(file: Path) -> list[Any]:
    return [int(part) if at % 2 else part for at, part in enumerate(re.split(r"([0-9]+)", file.as_posix()))]


def _partition_keys(folders: list[tuple[str, ...]]) -> dict[str, Any]:
    """Return the value of each ``key=value`` folder for each file: numbers or booleans if all are, and else text."""
    import pyarrow as pa

    found = [
        {unquote(key): unquote(value) for key, sign, value in (name.partition("=") for name in names) if sign}
        for names in folders
    ]
    if any(set(keys) != set(found[0]) for keys in found):
        raise fault("its Parquet parts lie in folders that are partitioned by different keys")

    def typed(texts: Any) -> Any:
        is_whole = all(re.fullmatch(r"-?[0-9]+", text) for text in texts.drop_null().to_pylist())
        for kind in (pa.int64(),) if is_whole else (pa.float64(), pa.bool_()):
            try:
                values = texts.cast(kind)
            except pa.ArrowInvalid:
                continue
            if len(values.unique()) == len(texts.unique()):  # "01" and "1" are two labels
                return values
        return texts

    return {
        name: typed(pa.array([None if keys[name] == _NO_VALUE else keys[name] for keys in found], pa.string()))
        for name in found[0]
    }


def _range_index(schema: Any, count: int) -> dict[str, range]:
    """Return the named, evenly spaced indices, which pandas stores in the metadata and not as columns."""
    notes = [one for one in (schema.pandas_metadata or {}).get("index_columns", []) if isinstance(one, dict)]
    found = {str(one["name"]): range(one["start"], one["stop"], one["step"]) for one in notes if one.get("name")}
    return {name: rows for name, rows in found.items() if len(rows) == count}
