"""Delimited and space-aligned text: its encoding, its delimiter and its rows."""

import codecs
import contextlib
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cml.data.files.cells import is_number
from cml.data.files.grid import Options, Row, column_names, fault, find_header, to_frame, usual_width, whole_if_possible
from cml.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DELIMITERS = ("\t", ";", "|", ",", " ")
_DECLARED = re.compile(r'"?sep=(.)"?[;,\t]*[ ]*$', re.IGNORECASE)


def decode(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:2000]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise fault(f"there is no encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding is not None or 0 in head:
            raise fault(f"it is not {encoding or 'a kind of file that can be read, nor UTF-8'} text: {error}") from None
        text = content.decode("cp1252", errors="replace")
        warn(
            "the file is not UTF-8, and is read as Windows-1252. "
            "If names or labels look wrong, pass read_table encoding="
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise fault("it is neither text nor a kind of file that can be read")
    return text


def read_text(content: bytes, options: Options) -> Any:
    lines = io.StringIO(decode(content, options.encoding), newline=None).readlines()
    delimiter = options.sep
    if lines and (declared := _DECLARED.match(lines[0].rstrip("\n"))):
        delimiter, lines[0] = delimiter or declared[1], "\n"
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise fault(f'sep must be one character, such as ";" or " " for aligned columns, not {delimiter!r}')
    delimiter = delimiter or _sniff(lines)
    if (frame := _read_plain_numbers(lines, delimiter, options)) is not None:
        return frame
    # Semicolons come from places where a point may part thousands.
    return to_frame(list(_rows(lines, delimiter)), options, None if delimiter == ";" else ".")


def _rows(lines: list[str], delimiter: str, whole: bool = True) -> Iterator[Row]:
    """The rows that are not empty, with their cells stripped."""
    source = (line.replace("\t", " ").strip() for line in lines) if delimiter == " " else lines
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=delimiter != "\t")
    line = 1
    try:
        for cells in reader:
            if any(stripped := [cell.strip() for cell in cells]):
                runs_to_end = whole and line < reader.line_num == len(lines)
                if runs_to_end and "".join(lines[line - 1 :]).count('"') % 2:
                    raise csv.Error("a quote is never closed")
                yield Row(line, stripped)
            line = reader.line_num + 1
    except csv.Error as error:
        raise fault(f"line {line} cannot be split into cells: {error}") from None


def _sniff(lines: list[str]) -> str:
    """The delimiter that gives the evenest rows with the most numbers."""
    head = list(itertools.islice((line for line in lines if line.strip()), 60))
    if sum(line.count('"') for line in head) % 2:  # an open quote would hide the later rows
        head = [line for line in head if not line.count('"') % 2] or head
    best, best_score = "\x1f", 0.0  # which makes one column
    for delimiter in _DELIMITERS:
        with contextlib.suppress(InputError):
            rows = list(_rows(head, delimiter, whole=False))
            if not rows or (width := usual_width(rows)) < 2:
                continue
            even = [row for row in rows if len(row.cells) == width]
            cells = [cell for row in even for cell in row.cells[:200]]
            numbers = sum(map(is_number, cells)) / len(cells)
            # Commas and spaces also occur inside numbers and words, so they must do clearly better.
            score = len(even) / len(rows) * (0.2 + numbers) * (1.0 if delimiter in ", " else 1.5)
            if score > best_score * 1.1:
                best, best_score = delimiter, score
    return best


def _read_plain_numbers(lines: list[str], delimiter: str, options: Options) -> Any:
    """A large table of nothing but plain numbers, at NumPy's speed; None for anything else."""
    import pandas as pd

    if len(lines) < 2000 or delimiter not in ",\t " or options.decimal == "," or options.missing or options.text:
        return None
    try:
        rows = list(_rows(lines[:300], delimiter, whole=False))
        names, first = find_header(rows, options.header)
        body = lines[rows[first].line - 1 :]
        values = np.loadtxt(body, delimiter=None if delimiter == " " else delimiter, comments=None, ndmin=2)
    except (ValueError, IndexError):
        return None
    if names is not None and len(names) != values.shape[1]:
        return None
    return pd.DataFrame(dict(zip(column_names(names, values.shape[1]), map(whole_if_possible, values.T), strict=True)))
