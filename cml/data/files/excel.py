"""Reading the table in a sheet. Its numbers and dates are typed already, so only its text is parsed."""

import datetime
import itertools
from typing import Any

import numpy as np

from cml.arrays import EXACT_BELOW
from cml.data.files.body import Body, Progress
from cml.data.files.cells import is_missing
from cml.data.files.columns import Cells, LineOf, check_text_names, place, stray_advice, to_frame
from cml.data.files.grid import SAMPLE_ROWS, Options, Row, column_names, distinct, fault, note_repeats
from cml.data.files.header import find_header
from cml.data.files.workbooks import Sheet

_NEAR_COLUMNS = 256  # further right, an empty column is no part of the table but the way to a stray cell
_DATES = (datetime.date,)
_TIMES = (datetime.time, datetime.timedelta)


def read_sheet(sheet: Sheet, options: Options) -> Any:
    """Find the names and the rows of data among a sheet's cells, and return them as a data frame."""
    first = max(options.header or 1, (options.skip or 0) + 1)
    sheet = {line: cells for line, cells in sheet.items() if line >= first}
    used = sorted(set(itertools.chain.from_iterable(sheet.values())))
    rows = [Row(line, [_text(cells[at]) if at in cells else "" for at in used]) for line, cells in sheet.items()]
    comments = sum(1 for _ in itertools.takewhile(lambda row: row.cells[0].startswith("#"), rows))
    header = find_header(rows[: comments + SAMPLE_ROWS], options)
    body = Body(header, options)
    below = [row for row in rows if row.line >= header.body[0].line]
    lines = [row.line for row in body.data_rows(below, Progress(0, below[0].line), is_last=True)]
    if not lines:
        raise fault("it has no rows of data")
    # Columns without a name are numbered as in the sheet.
    if header.names is None:
        last = max(max(sheet[line]) for line in lines)
        labels = column_names(None, last + 1)
        names = {at: labels[at] for at in sorted({*used, *range(_NEAR_COLUMNS)}) if at <= last}
    else:
        given = dict(zip(used, header.names, strict=False))
        labels = column_names([given.get(at, "") for at in range(used[-1] + 1)], used[-1] + 1)
        unique = distinct(labels)
        names = {at: unique[at] for at in used if given.get(at) or any(at in sheet[line] for line in lines)}
    check_text_names(options, list(names.values()))
    columns, dates, problems = [], {}, {}
    for at, name in names.items():
        values = [sheet[line].get(at, "") for line in lines]
        columns.append(Cells(name, np.array([_cell(value) for value in values], dtype=object), options))
        if name not in options.text and any(isinstance(value, _DATES + _TIMES) for value in values):
            found, problem = _as_dates(name, values, options, lines.__getitem__)
            if problem:
                problems[name] = problem
            else:
                dates[name] = found
    frame = to_frame(columns, lines.__getitem__, options, ".")
    for name, found in dates.items():
        frame[name] = found
    frame.attrs["problems"] = problems | frame.attrs["problems"]
    return note_repeats(frame, labels)


def _cell(value: Any) -> str | float:
    if isinstance(value, float):
        return int(value) if value.is_integer() and abs(value) < EXACT_BELOW else value
    return value if type(value) is int and abs(value) < EXACT_BELOW else _text(value)


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(_cell(value)) if isinstance(value, float) else str(value).strip()


def _as_dates(name: str, values: list[Any], options: Options, line_of: LineOf) -> tuple[Any, str | None]:
    """Return a column as dates or durations; or else its fault, where some cells are such and others are not."""
    import pandas as pd

    values = [
        None if isinstance(value, str) and is_missing(value.strip(), options.missing) else value for value in values
    ]
    kind = _DATES if any(isinstance(value, _DATES) for value in values) else _TIMES
    if others := [row for row, value in enumerate(values) if value is not None and not isinstance(value, kind)]:
        shown = _text(values[others[0]])[:60]
        return None, (
            f"{place(name, others[0], line_of)}: {shown!r} is not a date or time, unlike others in the column. "
            f"{stray_advice(name, shown)}"
        )
    if kind is _DATES:
        return np.array(values, dtype="datetime64[us]"), None
    return pd.to_timedelta([str(value) if isinstance(value, datetime.time) else value for value in values]), None
