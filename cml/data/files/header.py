"""Finding the names of the columns among comments and titles, from a sample of rows."""

import itertools
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from cml.data.files.cells import (
    YEARS,
    are_years,
    counts_in,
    is_missing,
    is_name,
    is_number,
    is_word,
    readings,
    split_mark,
    years_in,
)
from cml.data.files.comments import heading_names
from cml.data.files.grid import SAMPLE_ROWS, Options, Row, fault, usual_width
from cml.errors import warn

_NEAR_YEARS = (1000, 4000)  # among such values a year does not stand out
_MOST_SETTINGS = 30  # lines of "key,value" above a table; more are a table of their own
_ENOUGH_ROWS, _ENOUGH_CELLS = 10, 2000  # to tell which columns hold numbers, however wide the table
_LEAST_TABLE = 3  # rows: the names and two of data

HasRowNames = Callable[[Sequence[Row]], bool]


class Header(NamedTuple):
    """The column names, if there are any. ``row`` holds them as written, and ``body`` is the sample's rows below it."""

    names: list[str] | None
    row: Row | None
    body: Sequence[Row]


def numeric_places(rows: Sequence[Row]) -> list[int]:
    """Return the columns that hold numbers in most of these rows."""
    width = usual_width(rows) if rows else 0
    rows = rows[:: 1 + len(rows) // (_ENOUGH_ROWS + _ENOUGH_CELLS // max(width, 1))]
    return [at for at in range(width) if 2 * sum(is_number(row.cell(at)) for row in rows) > len(rows)]


def find_header(rows: Sequence[Row], options: Options, has_row_names: HasRowNames = lambda _: False) -> Header:
    """Find the column names and the first rows of data.

    ``rows`` are those that are not empty, from the first that is not skipped.
    """
    if not rows:
        raise fault(f"nothing is left after skip={options.skip}" if options.skip else "it is empty")
    if options.header:
        at = next((at for at, row in enumerate(rows) if row.line == options.header), None)
        if at is None:
            raise fault(f"header={options.header}, but that line is empty or past the end")
        return _named(rows[at], _first_table(rows[at:], options)[1:], has_row_names)
    comments = list(itertools.takewhile(_is_comment, rows))
    if len(comments) == len(rows):
        comments = []
    rest = rows[len(comments) :]
    while comments and _is_data(comments[-1], rest):
        rest = [comments.pop(), *rest]
    rest = [row for row in rest if not has_comment_mark(row) or any(map(is_number, row.cells))] or rest
    if options.header == 0:
        return Header(None, None, _first_table(rest, options))
    if len(comments) == 1 and not has_comment_mark(comments[0]) and not numeric_places(rest[1:] or rest):
        (row,) = comments  # as in "#name,city" above nothing but text
        if len(row.cells) == usual_width(rest) > 1 and row.next_line == rest[0].line:
            return Header(row.cells, row, rest)
    rest = _first_table(rest[:SAMPLE_ROWS], options)
    if len(rest) > 1 and _lacks_first_name(rest[0], rest[1:], options.missing) and has_row_names(rest[1:]):
        return _named(rest[0], rest[1:], has_row_names)
    at = _names_row(rest, options.missing)
    if at is not None:
        return _named(rest[at], rest[at + 1 :], has_row_names)
    return Header(*heading_names(comments, rest), rest)


def has_comment_mark(row: Row) -> bool:
    """Return whether a row is surely a comment: its # stands alone, or before a space or another #."""
    return row.cells[0][:2] in ("#", "# ", "##")


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#")


def _is_data(row: Row, below: Sequence[Row]) -> bool:
    """Return whether a row that begins with # is data nevertheless, as one with #N/A or #12 may be."""
    return (
        not has_comment_mark(row)
        and len(row.cells) == usual_width(below)
        and any(is_number(row.cell(at)) and is_number(below[0].cell(at)) for at in range(len(row.cells)))
        and not are_years(row.cells)
    )


def _named(row: Row, body: Sequence[Row], has_row_names: HasRowNames) -> Header:
    """Make the header from a row of names, which may have a label before them or lack a name for R's row names."""
    names, width = row.cells, usual_width(body or [row])
    if len(names) == width + 1 and names[-1] and (names[0].endswith(":") or not names[0].strip("#%")):
        names = names[1:]  # a label of the line, as in "Data:  y  x"
    elif len(names) == width - 1 and any(one.cell(width - 1) for one in body) and has_row_names(body):
        names = ["", *names]
    return Header(names, row, body)


def _lacks_first_name(row: Row, body: Sequence[Row], codes: Collection[str]) -> bool:
    """Return whether a row may name all columns but the first, as R's ``write.table`` writes it."""
    return (
        len(row.cells) == row.filled == usual_width(body) - 1
        and body[0].line == row.next_line
        and not any(is_word(body[0].cell(at), codes) for at in numeric_places(body[1:]))
        and not are_years(body[0].cells)
    )


def _first_table(rows: Sequence[Row], options: Options) -> Sequence[Row]:
    """Cut off a second table, which would else outvote the first and make it pass for a title."""
    end = 0
    for _, group in itertools.groupby(_runs(rows), lambda pair: pair[0]):
        run = [row for _, row in group]
        end += len(run)
        if end == len(rows) or run[0].filled < 2 or not (numeric := numeric_places(run[1:])):
            continue
        if rows[end].line == run[-1].next_line and any(map(is_number, rows[end].cells)):
            continue  # a ragged row
        is_settings = numeric == [1] and max(row.filled for row in run) == 2 and len(run) <= _MOST_SETTINGS
        if options.header or (len(run) >= _LEAST_TABLE and not is_settings):
            return rows[:end]
        is_regular = len(run) + len(numeric) > _LEAST_TABLE and all(is_number(row.cell(numeric[0])) for row in run[1:])
        if is_regular and not any(map(is_number, run[0].cells)) and len(run[0].cells) + 1 < usual_width(rows):
            warn(
                f"lines {run[0].line} to {run[-1].line} are passed over, but may be a table of their own. Pass "
                f"read_table header={run[0].line} and nrows={len(run) - 1} for that, or skip={run[-1].line}"
            )
    return rows


def _runs(rows: Sequence[Row]) -> list[tuple[tuple[int, int], Row]]:
    """Pair each row with a key that changes with the width, and at words that follow an empty line."""
    keyed, stretch = [], 0
    for before, row in zip([*rows[:1], *rows], rows, strict=False):
        stretch += row.line > before.next_line and (not any(map(is_number, row.cells)) or are_years(row.cells))
        keyed.append(((stretch, len(row.cells)), row))
    return keyed


def _names_row(head: Sequence[Row], codes: Collection[str]) -> int | None:
    """Return the position of the row of names below any titles, or None if the table has no names."""
    width = usual_width(head)
    used = sum(any(row.cell(at) for row in head[len(head) // 2 :]) for at in range(width))
    # A title has fewer cells than the table, or is padded out with empty ones.
    wide = [
        at
        for at, row in enumerate(head)
        if abs(len(row.cells) - width) <= 1 and row.filled >= max(used - 1, min(used, 2))
    ]
    wide = [at for at in wide if not _is_comment(head[at]) or _is_data(head[at], head[at + 1 :] or head)] or wide
    if not wide:
        raise fault("no row is as wide as the table; pass read_table header= with the line of the names")
    below = head[wide[0] + 1 :]
    numeric = [at for at in numeric_places(below[len(head) // 2 - 1 :] or below) if at < width]
    if not numeric:
        return wide[0] if below or not all(map(is_number, head[wide[0]].cells)) else None

    def is_wording(at: int) -> bool:
        row = head[at]
        words = [row.cell(place) for place in numeric if is_word(row.cell(place), codes)]
        if at != wide[0] and not any(is_name(word, codes) for word in words):
            return False  # a first row of data, with flags or errors
        if at == wide[0] and len(words) < len(numeric):  # beside numbers, "?" is a stray mark and no name
            return any(map(str.isalnum, "".join(words)))
        return bool(words) and len(words) >= len(numeric) - (len(row.cells) < width)

    worded = list(itertools.takewhile(is_wording, wide))
    if len(worded) < len(wide) and all(head[at].filled < head[wide[len(worded)]].filled for at in worded):
        at = wide[len(worded)]
        if _numbers_are_names(head[at], head[at + 1 :], codes, quietly=bool(worded or wide[0])):
            return at
    if worded:
        return _choose(head, worded, used, numeric)
    if any(map(is_number, head[0].cells)) and len(head[0].cells) == width and not is_word(head[0].cells[0], codes):
        return None  # a first row of data with gaps in it
    if wide[0]:
        raise fault(
            f"line {head[wide[0] - 1].line} has fewer cells than the data, so it may be a title or the names. "
            "Pass read_table sep=, or header= with the line of the names, or skip= with the lines above the data"
        )
    return None


def _choose(head: Sequence[Row], worded: list[int], used: int, numeric: list[int]) -> int:
    """Choose the row of names among the ``worded`` rows above the data, or raise InputError if it is ambiguous."""
    full = [at for at in worded if head[at].filled >= used] or worded
    if len(full) > 1 and (len(numeric) > 1 or len(worded) > 2 or head[full[1]].line - head[full[0]].line > 1):
        if head[full[-1]].line - head[full[-2]].line == 1:
            lines = " or ".join(str(head[at].line) for at in full)
            raise fault(f"the names may be in line {lines}; remove the other, or pass read_table header= with the line")
        full = full[-1:]  # an empty line parts a title from the table
    row = head[full[0]]
    numbers = [cell for at in numeric if is_number(cell := row.cell(at))]
    begins_as_data = is_number(row.cells[0]) or split_mark(row.cells[0])
    if 2 * len(numbers) >= len(numeric) and begins_as_data and not are_years(numbers):
        warn(
            f"line {row.line} is read as the names, though it holds numbers. "
            f"Pass read_table header=0 if it is data, or header={row.line}"
        )
    return full[0]


def _numbers_are_names(row: Row, below: Sequence[Row], codes: Collection[str], quietly: bool) -> bool:
    """Return whether a row of numbers holds names: years, or 0, 1, 2, ..., over columns that hold something else.

    A doubtful row stays data, with a warning unless ``quietly``.
    """
    counts = counts_in(row.cells)
    if not counts or not below:
        return False
    places = [at for at, cell in enumerate(row.cells) if is_number(cell)]
    cells = [cell for other in below for at in places if not is_missing(cell := other.cell(at), codes)]
    sizes = [abs(min(found.values())) for cell in cells if (found := readings(cell))]
    steps, labelled = set(np.diff(counts).tolist()), not is_number(row.cells[0])
    if years_in(row.cells) and (len(counts) == 1 or are_years(row.cells)):
        if 2 * sum(are_years(other.cells) for other in below) > len(below):
            return False
        stands_out = not any(_NEAR_YEARS[0] < size < _NEAR_YEARS[1] for size in sizes)
        all_years = all(size in YEARS for size in map(round, np.nan_to_num(sizes).tolist()))
        successive = steps in ({1}, {-1})
        sure = (len(steps) == 1 and len(counts) > 2) or (successive and not all_years)
        sure = sure or (labelled and stands_out and len(counts) > 1)
        doubtful = (stands_out or labelled) and (successive or not all_years)
    else:
        counting = steps == {1} and counts[0] <= 1 and len(counts) + labelled > 2
        fractional = 2 * sum(not size.is_integer() for size in sizes) > len(sizes)
        sure, doubtful = counting and not row.cells[0] and fractional, counting and fractional
    if doubtful and not sure and not quietly:
        warn(
            f"line {row.line} is read as data, but may hold the names. "
            f"Pass read_table header={row.line} if it does, or header=0"
        )
    return sure
