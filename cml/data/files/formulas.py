"""Finding the formulas of an .xlsx sheet that were never computed, for which a library stored 0 or nothing."""

import datetime
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from cml.data.files.cells import UNCOMPUTED
from cml.errors import listing, warn

_FORMULA = re.compile(rb"<(?:\w+:)?f[\s/>]")
# Libraries ask for all formulas to be computed on opening, and a spreadsheet drops the request when it saves.
# In its manual mode XlsxWriter does not ask, but shows by the engine that it claims.
_NEVER_COMPUTED = re.compile(rb'fullCalcOnLoad=.(?:1|true)|calcId="124519" calcMode="manual" calcOnSave="0"')
_ZEROS = (0, datetime.time(), datetime.timedelta())  # as the cell's format makes it
_CHUNK, _OVERLAP = 2**20, 100  # bytes; the second is more than either pattern spans


def placeholder_test(archive: zipfile.ZipFile) -> Callable[[Any], bool] | None:
    """Return a test for cells whose value may be a placeholder for a result, or None if there are no formulas."""
    parts = [name for name in archive.namelist() if name.endswith(".xml")]
    if not any(_holds(archive, name, _FORMULA) for name in parts):
        return None
    if any(_holds(archive, name, _NEVER_COMPUTED) for name in parts if "workbook" in name):
        return lambda cell: cell.value is None or (cell.value in _ZEROS and cell.data_type != "b")
    return lambda cell: cell.value is None and cell.data_type == "n"  # empty text is a result


def _holds(archive: zipfile.ZipFile, name: str, pattern: re.Pattern[bytes]) -> bool:
    """Return whether a member of the archive contains the pattern, reading it in chunks."""
    with archive.open(name) as part:
        before = b""
        while chunk := part.read(_CHUNK):
            if pattern.search(before + chunk):
                return True
            before = chunk[-_OVERLAP:]
    return False


def mark_uncomputed(sheet: dict[int, dict[int, Any]], doubtful: dict[int, set[int]], rows: Iterable[Any]) -> None:
    """Put UNCOMPUTED, in place, into the cells whose formulas have no result.

    ``doubtful`` has the places of possible placeholders by line, and ``rows`` are the sheet's cells with their
    formulas.
    """
    from openpyxl.utils import get_column_letter

    with_results, suspects = set(), []
    width = 1 + max(at for places in (*sheet.values(), *doubtful.values()) for at in places)
    for line, at in _formula_places(rows, max(*sheet, *doubtful, 0), width):
        cells = sheet.get(line, {})
        if at in cells and at not in doubtful.get(line, ()):
            with_results.add(at)
        else:
            suspects.append((line, at, cells.get(at)))
    zeros = []
    for line, at, value in suspects:
        # A program that stored the results of other formulas in the column may well have meant its 0.
        if value is not None and at in with_results:
            zeros.append(f"{get_column_letter(at + 1)}{line}")
        else:
            sheet.setdefault(line, {})[at] = UNCOMPUTED
    if zeros:
        warn(
            f"no spreadsheet has computed this workbook, so the 0 that it holds for the formula in {listing(zeros)} "
            "may be no result. Compute it anew in a spreadsheet program, and save it"
        )


def _formula_places(rows: Iterable[Any], last_line: int, width: int) -> Iterator[tuple[int, int]]:
    """Yield the line and column of each formula. An array formula is written in its first cell, and fills a range."""
    from openpyxl.utils import range_boundaries

    ends: dict[int, int] = {}  # the last line of the array formula in each column
    for line, cells in zip(range(1, last_line + 1), rows, strict=False):
        own = {at for at, cell in enumerate(cells) if cell.data_type == "f"}
        for at in own:
            if extent := getattr(cells[at].value, "ref", None):
                *_, right, bottom = range_boundaries(extent)
                ends |= dict.fromkeys(range(at, min(right, width)), bottom)
        ends = {at: end for at, end in ends.items() if end >= line}
        yield from ((line, at) for at in sorted(own | ends.keys()))
