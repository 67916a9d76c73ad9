"""Stata, Excel and Parquet files, through their libraries."""

import importlib
import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from cml.data.files.grid import Options, Row, fault, to_frame
from cml.errors import InputError, unknown_name, warn

_MOST_INFLATION = 500


def optional(module: str, purpose: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise fault(
            f'{purpose} needs {module.partition(".")[0]}: install this package with its "files" extra'
        ) from None


@contextmanager
def damage(kind: str) -> Iterator[None]:
    """These libraries answer a damaged file with any exception at all."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise fault(f"it is a truncated or damaged {kind} file ({type(error).__name__}: {str(error)[:200]})") from None


def read_stata(path: Path) -> Any:
    """Labelled values stay numbers, as they are in Stata."""
    import pandas as pd

    # From memory, where a read never takes more than there is, whatever the header claims.
    with damage("Stata"):
        frame = pd.read_stata(io.BytesIO(path.read_bytes()), convert_categoricals=False, convert_dates=False)
    return frame.replace({name: {"": None} for name in frame if frame[name].dtype.kind not in "fiub"})


def open_parquet(path: Path) -> Any:
    parquet = optional("pyarrow.parquet", "reading Parquet")
    with damage("Parquet"):
        return parquet.ParquetFile(path)


def read_parquet(path: Path) -> Any:
    with damage("Parquet"), open_parquet(path) as opened:
        return opened.read().to_pandas()


def read_excel(path: Path, options: Options) -> Any:
    openpyxl = optional("openpyxl", "reading Excel")
    with damage("Excel"), open(path, "rb") as stream:
        if (
            sum(part.file_size for part in zipfile.ZipFile(stream).infolist())
            > _MOST_INFLATION * path.stat().st_size + 1e7
        ):
            raise fault("it claims to unpack to an absurd size")
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        sheet = _choose_sheet(book, options.sheet)
        sheet.reset_dimensions()  # the stated size may be anything
        found = (
            Row(line, list(map(_cell_text, cells))) for line, cells in enumerate(sheet.iter_rows(values_only=True), 1)
        )
        rows = [row for row in found if row.filled]
    width = max((len(row.cells) for row in rows), default=0)
    return to_frame([Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows], options, ".")


def _choose_sheet(book: Any, wanted: str | int | None) -> Any:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is None:
        filled = [
            sheet
            for sheet in book.worksheets
            if any(map(any, sheet.iter_rows(max_row=50, max_col=50, values_only=True)))
        ]
        if len(filled) > 1:
            warn(
                f"the workbook has several sheets, and {filled[0].title!r} is read; pass read_table sheet= for another"
            )
        return (filled or book.worksheets)[0]
    if wanted not in (*names, *range(len(names))):
        raise fault(unknown_name("sheet", wanted, names))
    return book[wanted] if isinstance(wanted, str) else book.worksheets[wanted]


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.17e}"  # a spelling that leaves no doubt
    return "" if value is None else str(value).strip()
