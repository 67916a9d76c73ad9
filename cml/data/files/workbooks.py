"""Loading the filled cells of one sheet of an .xlsx or .xls workbook."""

import datetime
import io
import zipfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from cml.data.files import formulas
from cml.data.files.archives import FREELY_UNPACKED_WORKBOOK, check_members
from cml.data.files.cells import UNCOMPUTED
from cml.data.files.foreign import import_optional, reporting_damage
from cml.data.files.grid import fault
from cml.errors import listing, unknown_name, warn

# Between A1 and the farthest value. A sheet with real data has far fewer, and a stray cell at XFD makes billions.
MOST_EMPTY_CELLS = 50_000_000
_LAST_ROW = 2**20  # of any sheet
_CORNER = 50  # rows and columns, in which a sheet that is in use has a value
_XLWT = b"\x5c\x00\x70\x00None    "  # the record of the author, as xlwt fills it

Sheet = dict[int, dict[int, Any]]  # values by line, counted from 1, and by column, counted from 0


def load_xlsx(path: Path, wanted: str | int | None) -> Sheet:
    """Load the filled cells of a sheet with openpyxl, marking the formulas that were never computed."""
    openpyxl = import_optional("openpyxl", "reading Excel")
    with reporting_damage("Excel"), open(path, "rb") as stream:
        check_members(archive := zipfile.ZipFile(stream), path, FREELY_UNPACKED_WORKBOOK)

        def sheets(computed: bool) -> list[Any]:
            return openpyxl.load_workbook(stream, read_only=True, data_only=computed, keep_links=False).worksheets

        found = sheets(True)
        chosen = _choose(
            [sheet.title for sheet in found],
            wanted,
            lambda at: any(map(any, found[at].iter_rows(max_row=_CORNER, max_col=_CORNER, values_only=True))),
        )
        absent = openpyxl.cell.read_only.EMPTY_CELL
        is_placeholder = formulas.placeholder_test(archive)
        doubtful: dict[int, set[int]] = {}

        def values() -> Iterator[dict[int, Any]]:
            for line, cells in enumerate(_rows(found[chosen]), 1):
                if not cells:  # there may be a million such rows
                    yield {}
                    continue
                present = [(at, cell) for at, cell in enumerate(cells) if cell is not absent]
                if is_placeholder and (places := {at for at, cell in present if is_placeholder(cell)}):
                    doubtful[line] = places
                yield {at: cell.value for at, cell in present if cell.value is not None or cell.data_type != "n"}

        typed = dict(_within_limit(values()))
        if doubtful:
            formulas.mark_uncomputed(typed, doubtful, _rows(sheets(False)[chosen]))
    return _filled(sorted(typed.items()))


def _rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # the stated size may be anything
    return sheet.iter_rows()


def load_xls(path: Path, wanted: str | int | None) -> Sheet:
    """Load the filled cells of a sheet with xlrd, marking the formulas that were never computed."""
    xlrd = import_optional("xlrd", "reading Excel's .xls format")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            is_time = 0 <= cell.value < 1
            return datetime.timedelta(cell.value) if is_time else xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.value == "":
            return UNCOMPUTED
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    with reporting_damage("Excel .xls"):
        book = xlrd.open_workbook(file_contents=(content := path.read_bytes()), ragged_rows=True, logfile=io.StringIO())
        sheet = book.sheet_by_index(_choose(book.sheet_names(), wanted, lambda at: book.sheet_by_index(at).nrows > 0))
        # xlwt stores empty text for a formula and for nothing else.
        formula = xlrd.XL_CELL_TEXT if _XLWT in content else None
        rows = (
            {at: value(cell) for at, cell in enumerate(row) if cell.value != "" or cell.ctype == formula}
            for row in sheet.get_rows()
        )
        return _filled(_within_limit(rows))


def _choose(names: Sequence[str], wanted: str | int | None, is_filled: Callable[[int], bool]) -> int:
    """Return the position of the wanted sheet, or else of the first that is filled."""
    if wanted is None:
        filled = [at for at in range(len(names)) if is_filled(at)]
        if len(filled) > 1:
            warn(
                f"the workbook has several sheets, and {names[filled[0]]!r} is read; pass read_table sheet= for another"
            )
        return filled[0] if filled else 0
    if wanted not in (*names, *range(len(names))):
        raise fault(unknown_name("sheet", wanted, names))
    return names.index(wanted) if isinstance(wanted, str) else wanted


def _within_limit(rows: Iterable[dict[int, Any]]) -> Iterator[tuple[int, dict[int, Any]]]:
    """Yield the filled rows with their line numbers, and raise InputError at a cell that lies far off the table."""
    filled, width, widest = 0, 0, 0
    for line, cells in enumerate(rows, 1):
        if line > _LAST_ROW:
            raise fault(f"the sheet has a far-off cell beyond row {_LAST_ROW:,}, which is Excel's last")
        if not cells:
            continue
        filled += len(cells)
        if max(cells) >= width:
            width, widest = max(cells) + 1, line
        if line * width - filled > MOST_EMPTY_CELLS:
            corners = listing(dict.fromkeys([_address(widest, width), _address(line, max(cells) + 1)]))
            raise fault(
                f"the sheet has a far-off cell: up to {corners} it spans more than {MOST_EMPTY_CELLS:,} empty cells, "
                "which is the limit. Delete what lies outside the table"
            )
        yield line, cells


def _address(line: int, column: int) -> str:
    """Return a cell's address, such as B7, from its line and column, both counted from 1."""
    letters = ""
    while column:
        column, last = divmod(column - 1, 26)
        letters = chr(ord("A") + last) + letters
    return f"{letters}{line}"


def _filled(rows: Iterable[tuple[int, dict[int, Any]]]) -> Sheet:
    def has_value(value: Any) -> bool:
        return bool(value.strip()) if isinstance(value, str) else value is not None

    kept = ((line, {at: value for at, value in cells.items() if has_value(value)}) for line, cells in rows)
    return {line: cells for line, cells in kept if cells}
