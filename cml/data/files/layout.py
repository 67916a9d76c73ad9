"""Detecting the layout of delimited or aligned text from its first lines: the delimiter, the names and the data."""

import contextlib
import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import BinaryIO, NamedTuple

from cml.data.files.body import Body
from cml.data.files.cells import is_number, split_mark
from cml.data.files.grid import SAMPLE_ROWS, Options, Row, fault, usual_width
from cml.data.files.header import find_header
from cml.errors import InputError

ALIGNED = " "
_ONE_COLUMN = "\x1f"  # a delimiter that no file holds
_DELIMITERS = ("\t", ";", "|", ",", ALIGNED)
_DECLARED = re.compile(r'"?sep=(.)"?[;,\t]*[ ]*$', re.IGNORECASE)
_NIST_NAMES = re.compile(r"Data:(\s+[A-Za-z]\w*)+\s*$")
_SNIFFED_LINES = 60
_SNIFFED_CELLS = 200  # of each line


class Layout(NamedTuple):
    """The layout of a text file. The data begin in line ``line``, at byte ``offset``."""

    delimiter: str
    body: Body
    line: int
    offset: int


class OpenQuote(InputError):
    """Raised when the lines end inside a quoted cell, which later lines may close."""


def find_layout(stream: BinaryIO, options: Options) -> Layout:
    """Detect whatever the options leave open of the layout, from a sample of lines."""
    delimiter = options.sep
    if declared := _DECLARED.match(stream.readline().decode("utf-8-sig").rstrip("\r\n")):
        delimiter = delimiter or declared[1]
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n\0'):
        raise fault(f'sep must be one character, such as ";" or " " for aligned columns, not {delimiter!r}')
    first = max(options.header or 1, (options.skip or 0) + 1, 2 if declared else 1)
    lines, offsets = _sample(stream, first)
    if options.header is None and delimiter in (None, ALIGNED) and (above := _nist_preamble(lines)):
        first, delimiter = first + above, ALIGNED
        lines, offsets = _sample(stream, first)
        options = replace(options, header=first)
    delimiter = delimiter or _sniff(lines)
    rows = _sample_rows(lines, delimiter, first)

    def has_row_names(body: Sequence[Row]) -> bool:
        return _has_row_names(body, [lines[row.line - first] for row in body], delimiter)

    header = find_header(rows, options, has_row_names)
    body = Body(header, options)
    return Layout(delimiter, body, header.body[0].line, offsets[header.body[0].line - first])


def _sample(stream: BinaryIO, first: int) -> tuple[list[str], list[int]]:
    """Return a sample of lines from ``first`` on, and the offset of each. Comments at the top may be any number."""
    stream.seek(0)
    offset = sum(map(len, itertools.islice(stream, min(first - 1, 2**62))))
    lines, offsets, count, quotes = [], [], 0, 0
    for raw in stream:
        line = raw.decode().lstrip("\ufeff")
        lines.append(line)
        offsets.append(offset + len(raw) - len(line.encode()))
        offset += len(raw)
        if count or not line.startswith("#"):
            count += bool(line.strip(" \t\r\n,;"))
            quotes += line.count('"')
        # A sample may end inside a quoted cell, but not in the first one.
        if count >= SAMPLE_ROWS * (1 + quotes % 2):
            break
    return lines, offsets


def _sample_rows(lines: list[str], delimiter: str, first: int) -> list[Row]:
    rows: list[Row] = []
    top = sum(1 for _ in itertools.takewhile(lambda line: line.startswith("#") or not line.strip(), lines))
    for at, line in enumerate(lines[:top]):  # a quote in a comment opens nothing
        rows += split_rows([line.replace('"', "") if line.count('"') % 2 else line], delimiter, first + at, False)
    try:
        for row in split_rows(lines[top:], delimiter, first + top):
            rows.append(row)
    except InputError:
        if len(rows) < 2:  # else the fault is met again where the data are read, unless they end above it
            raise
    return [row._replace(written=lines[row.line - first].rstrip()) for row in rows]


def split_rows(lines: Sequence[str], delimiter: str, first: int, whole: bool = True) -> Iterator[Row]:
    """Split lines into rows of stripped cells, and yield those that are not empty.

    ``first`` is the number of the first line. Unless ``whole``, a quote may stay open.
    """
    ended = False

    def source() -> Iterator[str]:
        nonlocal ended
        yield from (line.replace("\t", " ").strip() + "\n" for line in lines) if delimiter == ALIGNED else lines
        ended = True

    reader = csv.reader(source(), delimiter=delimiter, skipinitialspace=delimiter != "\t")
    done = 0
    try:
        for cells in reader:
            line, span = first + done, reader.line_num - done
            if whole and (ended or (span > 1 and not _closes_well(lines[done : reader.line_num], delimiter))):
                reason = f"line {line} cannot be split into cells: a quote is never closed"
                raise OpenQuote(reason, fault(reason).retcode) if ended else fault(reason)
            # In a table of one column, "" is how a missing value is written.
            if any(stripped := [cell.strip() for cell in cells]) or (delimiter == _ONE_COLUMN and '"' in lines[done]):
                yield Row(line, stripped, span)
            done = reader.line_num
    except csv.Error as error:
        raise fault(f"line {first + done} cannot be split into cells: a quote is never closed, or {error}") from None


def _closes_well(lines: Sequence[str], delimiter: str) -> bool:
    """Return whether a quoted cell of several lines ends at a delimiter. If not, one stray quote has met another."""
    inside = "".join(lines[1:]).replace('""', "")
    after = inside.partition('"')[2]
    return after.lstrip(" " if delimiter != ALIGNED else "")[:1] in ("", "\r", "\n", "\t", delimiter)


def _nist_preamble(lines: Sequence[str]) -> int:
    """Count the lines above "Data:  y  x", as in NIST's files, if a row of as many numbers follows it."""
    for at, line in enumerate(lines):
        if _NIST_NAMES.match(line):
            below = next((other.split() for other in lines[at + 1 :] if other.strip()), [])
            if len(below) == len(line.split()) - 1 and all(map(is_number, below)):
                return at
    return 0


def _has_row_names(body: Sequence[Row], lines: Sequence[str], delimiter: str) -> bool:
    """Return whether the first column holds R's row names, and is no sign of a delimiter inside cells."""
    labels = [row.cells[0] for row in body]
    if len(set(labels)) < len(labels):
        return False
    if all(line.startswith('"') for line in lines):
        return True
    if delimiter == "," or usual_width(body) < 3:
        return False
    if all(label.isdecimal() and is_number(label) for label in labels):
        return list(map(int, labels)) == sorted(map(int, labels))
    # Between spaces, two words may as well be one label.
    return not any(map(is_number, labels)) and (delimiter != ALIGNED or is_number(body[0].cell(1)))


def _sniff(lines: Sequence[str]) -> str:
    """Return the delimiter that gives the most even rows with the most numbers."""
    filled = [line for line in lines if line.strip()]
    filled = [line for line in filled if not line.startswith("#")] or filled
    if sum(line.count('"') for line in filled[:_SNIFFED_LINES]) % 2:  # an open quote would hide the later rows
        filled = [line for line in filled if not line.count('"') % 2] or filled
    # The top may be all prose, and the table begin below it.
    parts = [filled[:_SNIFFED_LINES], filled[max(len(filled) // 2, len(filled) - _SNIFFED_LINES) :]]
    (top, top_score), (lower, lower_score) = map(_best_delimiter, parts)
    if top == _ONE_COLUMN and all(map(is_number, parts[0][1:])):
        return top
    if top == ALIGNED and _is_marked_column([line.strip() for line in parts[0]]):
        return _ONE_COLUMN
    return lower if len(parts[1]) > 2 and lower_score > 2 * max(top_score, 0.2) else top


def _is_marked_column(lines: Sequence[str]) -> bool:
    """Return whether the lines are one name above cells such as 11.8 b. Whole numbers may as well be R's row names."""
    name, *cells = lines
    return (
        len(name.split()) == 1
        and not is_number(name)
        and all(is_number(cell) or _has_spaced_mark(cell) for cell in cells)
        and not all(cell.split()[0].isdecimal() for cell in cells)
    )


def _has_spaced_mark(cell: str) -> bool:
    parts = split_mark(cell)
    return parts is not None and parts[1][0].isspace()


def _best_delimiter(lines: Sequence[str]) -> tuple[str, float]:
    """Return the delimiter that scores best on these lines, and its score."""
    best, best_score = _ONE_COLUMN, 0.0
    for delimiter in _DELIMITERS:
        with contextlib.suppress(InputError):
            rows = list(split_rows(lines, delimiter, 1, whole=False))
            if not rows or (width := usual_width(rows)) < 2:
                continue
            even = [row for row in rows if len(row.cells) == width]
            cells = [cell for row in even for cell in row.cells[:_SNIFFED_CELLS]]
            # A number with a flag counts too, or the space before the flag would pass for the delimiter.
            numbers = sum(is_number(cell) or _has_spaced_mark(cell) for cell in cells) / len(cells)
            # Commas and spaces also occur inside numbers and words, so they must do clearly better;
            # but not against a sign that parts neither numbers nor the first line.
            is_favoured = delimiter not in ", " and (numbers or len(rows[0].cells) > 1)
            score = len(even) / len(rows) * (0.2 + numbers) * (1.5 if is_favoured else 1.0)
            if score > best_score * 1.1:
                best, best_score = delimiter, score
    return best, best_score
