"""From rows of text cells to a data frame: finding the header among titles, and typing the columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cml.data.files.cells import MISSING, Column, is_number
from cml.errors import Code, InputError, unknown_name

_LOOK = 200  # rows in which the layout must show


@dataclass(frozen=True)
class Options:
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")


def fault(reason: str) -> InputError:
    return InputError(reason, Code.BAD_DATA_SET)


def usual_width(rows: Sequence[Row]) -> int:
    """The most common number of cells; of equally common ones, that of the later rows."""
    return Counter(len(row.cells) for row in reversed(rows[:_LOOK])).most_common(1)[0][0]


def find_header(rows: Sequence[Row], header: int | None) -> tuple[list[str] | None, int]:
    """The names (None if there are none) and the position of the first row of data, among rows that are not empty."""
    if header == 0:
        return None, 0
    if header is not None:
        place = next((at for at, row in enumerate(rows[: header + 1]) if row.line == header), None)
        if place is None:
            raise fault(f"header={header}, but that line is empty or past the end")
        return rows[place].cells, place + 1
    head, width = rows[:_LOOK], usual_width(rows)
    used = sum(any(at < len(row.cells) and row.cells[at] for row in head[len(head) // 2 :]) for at in range(width))
    # A title has fewer cells than the table, or is padded out with empty ones.
    wide = [
        at
        for at, row in enumerate(head)
        if abs(len(row.cells) - width) <= 1 and row.filled >= max(used - 1, min(used, 2))
    ]
    wide = [at for at in wide if not head[at].cells[0].startswith("#")] or wide
    if not wide:
        raise fault("no row is as wide as the table; pass read_table header= with the line of the names")
    later = head[wide[0] + 1 :][len(head) // 2 - 1 :] or head[wide[0] + 1 :]
    numeric = [
        at
        for at in range(width)
        if 2 * sum(at < len(row.cells) and is_number(row.cells[at]) for row in later) > len(later)
    ]

    def is_wording(row: Row) -> bool:
        words = [
            cell
            for at, cell in enumerate(row.cells)
            if at in numeric and cell.lower() not in MISSING and not is_number(cell)
        ]
        return bool(words) and (row is head[wide[0]] or len(words) >= len(numeric) - (len(row.cells) < width))

    worded = []
    for at in wide:
        if not is_wording(head[at]):
            break
        worded.append(at)
    if not numeric:
        return head[wide[0]].cells, wide[0] + 1
    if not worded:
        if wide[0]:
            raise fault(
                f"line {head[wide[0] - 1].line} has fewer cells than the data, so it may be a title or the names. "
                "Pass read_table sep=, or header= with the line of the names"
            )
        return None, 0
    full = [at for at in worded if head[at].filled >= used] or worded
    if len(full) > 1 and (len(numeric) > 1 or len(worded) > 2 or head[full[1]].line - head[full[0]].line > 1):
        if head[full[-1]].line - head[full[-2]].line == 1:
            lines = " or ".join(str(head[at].line) for at in full)
            raise fault(f"the names may be in line {lines}; remove the other, or pass read_table header= with the line")
        full = full[-1:]  # an empty line parts a title from the table
    return head[full[0]].cells, full[0] + 1


def column_names(names: list[str] | None, width: int) -> list[str]:
    if names is None:
        return [f"V{number:0{len(str(width))}}" for number in range(1, width + 1)]
    names = [name or f"V{number}" for number, name in enumerate([names[0].lstrip("# "), *names[1:]], 1)]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise fault(f"the column name {repeated[0]!r} appears twice")
    return names


def to_frame(rows: list[Row], options: Options, likely_mark: str | None) -> Any:
    """``attrs["problems"]`` says, by column, why one that looks numeric was left as text."""
    import pandas as pd

    if not rows:
        raise fault("it is empty")
    names, first = find_header(rows, options.header)
    body = _without_notes(rows[first:])
    if not body:
        raise fault("it has no rows of data")
    width = max(len(names or ()), usual_width(body))
    while (
        width > 1
        and not any(row.cells[width - 1 : width] > [""] for row in body)
        and not any((names or [])[width - 1 :])
    ):
        width -= 1  # delimiters at the ends of lines
    if names is not None and len(names) == width - 1 and width > 2 and not any(is_number(name) for name in names):
        raise fault(
            f"the header has {len(names)} names for {width} columns; name the first column too, or pass read_table sep="
        )
    for row in [*([] if names is None else [rows[first - 1]]), *body]:
        if len(row.cells) < width or any(row.cells[width:]):
            raise fault(
                f"line {row.line} has {len(row.cells)} cells where the table has {width}: "
                "it is cut short, or a cell holds the delimiter"
            )
    labels, lines = column_names(None if names is None else names[:width], width), [row.line for row in body]
    for name in set(options.text) - set(labels):
        raise fault(f"text: {unknown_name('column', name, labels)}")
    columns = [Column.of(label, [row.cells[at] for row in body], options.missing) for at, label in enumerate(labels)]
    columns = [column for at, column in enumerate(columns) if names is None or names[at] or any(column.cells)]
    marks = set().union(*(column.marks for column in columns if column.name not in options.text))
    common = next(iter(marks)) if len(marks) == 1 else None if marks else likely_mark
    values = {}
    problems: dict[str, str] = {}
    for column in columns:
        own = next(iter(column.marks)) if len(column.marks) == 1 else None if column.marks else common
        # In a file without commas in its numbers a point is a decimal point, but "1,234" alone says nothing.
        own = None if own == "." and not marks and any("," in cell for cell in column.distinct) else own
        found, problem = (
            (column.as_text(), None) if column.name in options.text else column.convert(options.decimal or own, lines)
        )
        values[column.name] = whole_if_possible(found)
        problems |= {column.name: problem} if problem else {}
    frame = pd.DataFrame(values)
    frame.attrs["problems"] = problems
    return frame


def whole_if_possible(values: Any) -> Any:
    """Whole numbers as integers, so that categories are named as people expect."""
    if (
        isinstance(values, np.ndarray)
        and values.dtype.kind == "f"
        and (np.abs(values) < 2**53).all()
        and not (values % 1).any()
    ):
        return values.astype(np.int64)
    return values


def _without_notes(body: list[Row]) -> list[Row]:
    """Drop comment lines, and notes at the end that an empty line parts from the table."""
    body = [row for row in body if not (row.cells[0].startswith("# ") and row.filled < max(usual_width(body[:9]), 2))]
    end = len(body)
    while end > 1 and body[end - 1].filled == 1 < body[0].filled and not is_number("".join(body[end - 1].cells)):
        end -= 1
    return body[:end] if end < len(body) and body[end].line > body[end - 1].line + 1 else body
