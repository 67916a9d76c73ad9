"""Reading delimited and aligned text.

Columns of plain numbers are left to pandas. The others are read as text, and parsed cell by cell.
"""

import bisect
import itertools
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from cml.arrays import EXACT_BELOW
from cml.data.files.body import Body
from cml.data.files.cells import code_value, is_missing, is_number, readings
from cml.data.files.columns import Cells, LineOf, Numbers, check_text_names, to_frame
from cml.data.files.encoding import open_text
from cml.data.files.grid import Options, fault, note_repeats
from cml.data.files.layout import find_layout
from cml.data.files.parsing import Parsed, Parser
from cml.data.files.widening import may_be_long_ids

_PLAIN_NUMBER = {
    mark: re.compile(rf"[-+]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf))")
    for mark in ".,"
}
_JOINING_THREADS = 2  # each holds one column twice
_TYPED_CELLS = 20_000  # of the sample: enough for a first guess, which the whole file then confirms


def read_text(path: Path, options: Options) -> Any:
    """Read a text file into a data frame, with a further pass if a column proves not to be as the sample suggested."""
    with open_text(path, options.encoding) as stream:
        layout = find_layout(stream, options)
        body = layout.body
        check_text_names(options, body.names)
        # Semicolons come from places where a point may part thousands.
        likely_mark = None if layout.delimiter == ";" else "."
        mark, shown, as_text = _plan(body, options)
        while True:  # a column that contradicts the sample is read again, as text
            parts = Parser(layout, options, mark, as_text).read(stream)
            if not parts:
                raise fault("it has no rows of data")
            columns = _joined(parts, body, options, mark, shown, as_text)
            again = set(range(body.width)) - set(columns)
            if not (again := again or (set() if options.decimal else _unsettled(columns, mark, likely_mark))):
                break
            as_text |= again
    kept = [
        column
        for at, column in columns.items()
        if not (body.is_optional(at) and isinstance(column, Cells) and column.is_empty)
    ]
    return note_repeats(to_frame(kept, _line_finder(parts), options, likely_mark), body.given_names)


def _plan(body: Body, options: Options) -> tuple[str, set[int], set[int]]:
    """Return the decimal mark to read with, the columns that show it beyond doubt, and the columns to read as text."""
    sample = body.sample[: max(2, _TYPED_CELLS // body.width)]
    present = [
        {cell for row in sample if not is_missing(cell := row.cell(at), options.missing)} for at in range(body.width)
    ]
    marks = [_sure_marks(cells) for cells in present]
    mark = options.decimal or max(".,", key=lambda one: marks.count({one}))
    by_spelling = any(is_number(code) and code_value(code, mark) is None for code in options.missing)
    as_text = {
        at
        for at, cells in enumerate(present)
        if by_spelling
        or body.names[at] in options.text
        or (not cells and body.is_optional(at))
        or not all(map(_PLAIN_NUMBER[mark].fullmatch, cells))
    }
    return mark, {at for at, found in enumerate(marks) if found == {mark}}, as_text


def _sure_marks(cells: set[str]) -> set[str]:
    """Return the decimal marks that some cell shows beyond doubt, if all the cells are numbers."""
    found = list(map(readings, cells))
    return {mark for one in found if len(one) == 1 for mark in one} if all(found) else set()


def _joined(
    parts: list[Parsed], body: Body, options: Options, mark: str, shown: set[int], as_text: set[int]
) -> dict[int, Cells | Numbers]:
    """Join the blocks into whole columns, leaving out those that were planned as numbers but are not.

    Columns of text take longest, so they go first.
    """

    def join(at: int) -> Cells | Numbers | None:
        pieces = [_take(part, at) for part in parts]
        if at in as_text:
            return Cells(body.names[at], _joined_text(pieces), options)
        values = _joined_numbers(pieces, options)
        return None if values is None else Numbers(body.names[at], values, mark, {mark} if at in shown else set())

    order = sorted(range(len(body.names)), key=lambda at: at not in as_text)
    with ThreadPoolExecutor(_JOINING_THREADS) as pool:
        found = dict(zip(order, (pool.map if len(parts) > 1 else map)(join, order), strict=True))
    return {at: column for at in sorted(found) if (column := found[at]) is not None}


def _take(part: Parsed, place: int) -> Any:
    """Remove a column from a block and return it, so that the table is never in memory twice."""
    piece, part.columns[place] = part.columns[place], None
    return piece


def _joined_text(pieces: list[Any]) -> Any:
    import pandas as pd

    return pd.concat(pieces, ignore_index=True).fillna("")


def _joined_numbers(pieces: list[Any], options: Options) -> Any:
    """Join the pieces of a column, or return None if pandas found more than numbers or ids may have lost digits."""
    if not all(isinstance(piece, np.ndarray) for piece in pieces):
        return None
    values = np.concatenate(pieces)
    if values.dtype.kind == "f":
        return None if may_be_long_ids(values) else values
    if values.min() > -EXACT_BELOW and values.max() < EXACT_BELOW:
        return values
    are_ids = any(float(value) != value for value in values[:_TYPED_CELLS].tolist())
    return values if are_ids and not any(map(is_number, options.missing)) else None


def _unsettled(columns: dict[int, Any], mark: str, likely_mark: str | None) -> set[int]:
    """Return the columns read as floats whose spelling still matters, because the decimal mark is in doubt."""
    marks = set().union(*(column.marks for column in columns.values()))
    has_commas = any(isinstance(one, Cells) and one.is_numeric and one.has_commas for one in columns.values())
    if marks == {mark} or (not marks and mark == likely_mark and not has_commas):
        return set()
    return {
        at
        for at, column in columns.items()
        if isinstance(column, Numbers) and not column.marks and column.values.dtype.kind == "f"
    }


def _line_finder(parts: Sequence[Parsed]) -> LineOf:
    """Return a function that gives the line of the file for a row of data."""
    firsts = [0, *itertools.accumulate(len(part.lines) for part in parts)]

    def line_of(row: int) -> int:
        at = bisect.bisect_right(firsts, row) - 1
        return parts[at].lines[row - firsts[at]]

    return line_of
