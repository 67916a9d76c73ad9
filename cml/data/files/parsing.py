"""Parsing the rows of a text file with pandas' C parser, a block of lines at a time.

That parser pads short rows, and knows nothing of notes or second tables. So its result counts only if the block is seen
to be regular. Any other block is split by our own parser, which names the fault or else hands its rows of data back to
pandas.
"""

import contextlib
import csv
import io
import itertools
import os
from collections import deque
from collections.abc import Collection, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from cml.data.files.body import Progress
from cml.data.files.cells import is_missing, is_number, is_word
from cml.data.files.grid import Options, Row
from cml.data.files.layout import ALIGNED, Layout, OpenQuote, split_rows
from cml.errors import InputError

_BLOCK_BYTES = 2**22  # which hides the cost of a call to pandas, and keeps its work space small
_BYTES_PER_COLUMN = 2**15  # the same for wide tables, since that cost is by column
_LAST_BLOCK_BYTES = 2**16  # at least, so that it holds all notes below the table
_MOST_THREADS = 4  # more gain little, and each holds a block
_USUAL_GAPS = {"", ".", "NA", "NaN", "nan", "N/A", "#N/A", "NULL", "null"}


class Block(NamedTuple):
    """Whole lines of the file, as bytes."""

    content: bytes
    is_last: bool


class Parsed(NamedTuple):
    """A block's columns, each an array of numbers or else a Series; and the line of each row."""

    columns: list[Any]
    lines: Sequence[int]


class Parser:
    """Parses the data of a text file: the columns at ``as_text`` as written, and the others as numbers if it can."""

    def __init__(self, layout: Layout, options: Options, mark: str, as_text: Collection[int]) -> None:
        import pandas as pd

        self._layout, self._body, self._nrows, self._mark = layout, layout.body, options.nrows, mark
        self._as_text = as_text
        self._rounds_well = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
        sample = self._body.sample
        self._labels = {at for at in as_text if any(_is_label(row.cell(at)) for row in sample)}
        seen = {cell for row in sample for cell in row.cells if is_missing(cell, ())}
        gaps = {cell for cell in {*_USUAL_GAPS, *options.missing, *seen} if not _is_numeral(cell)}
        # Between spaces, an empty cell can only be the padding of a short row.
        self._gaps = [gap for gap in gaps if layout.delimiter not in gap and (gap or layout.delimiter != ALIGNED)]
        names = self._body.header.names or self._body.names
        self._worded = [at for at in self._body.numeric if at not in as_text and is_word(names[at], options.missing)]

    def read(self, stream: BinaryIO) -> list[Parsed]:
        """Parse all blocks in order. One that ends inside a quoted cell is carried over, and parsed with the next."""
        parts: list[Parsed] = []
        line, carried = self._layout.line, b""
        progress = Progress(0, line)
        with contextlib.closing(self._attempts(stream)) as attempts:
            for block, columns in attempts:
                if columns is None or carried or progress.next_line < line:
                    block = block._replace(content=carried + block.content)
                    try:
                        part, progress = self._irregular(block, line, progress)
                    except OpenQuote:
                        if block.is_last:
                            raise
                        carried = block.content
                        continue
                    line, carried = line + block.content.count(b"\n"), b""
                else:
                    count = len(columns[0])
                    wanted = count if self._nrows is None else min(count, self._nrows - progress.rows)
                    part = Parsed([column[:wanted] for column in columns], range(line, line + wanted))
                    line += count
                    progress = Progress(progress.rows + wanted, line)
                if part.lines:
                    parts.append(part)
                if progress.rows == self._nrows:
                    break
        return parts

    def _attempts(self, stream: BinaryIO) -> Any:
        """Yield each block in order, with its columns if it is regular. Threads work a few blocks ahead."""
        blocks = self._blocks(stream)
        first = next(blocks)
        # The exact conversion of older versions takes the interpreter's lock for every number.
        threads = min(os.cpu_count() or 1, _MOST_THREADS) if self._rounds_well else 1
        if first.is_last or threads == 1 or self._nrows is not None:
            yield from ((block, self._regular(block)) for block in itertools.chain([first], blocks))
            return
        waiting: deque[tuple[Block, Future[list[Any] | None]]] = deque()
        with ThreadPoolExecutor(threads) as pool:
            for block in itertools.chain([first], blocks):
                waiting.append((block, pool.submit(self._regular, block)))
                while len(waiting) > (0 if block.is_last else threads):
                    done, outcome = waiting.popleft()
                    yield done, outcome.result()

    def _blocks(self, stream: BinaryIO) -> Iterator[Block]:
        size, end = max(_BLOCK_BYTES, _BYTES_PER_COLUMN * self._body.width), stream.seek(0, os.SEEK_END)
        start = self._layout.offset
        while True:
            stream.seek(start + size)
            stop = start + size + len(stream.readline())
            stream.seek(start)
            if stop + _LAST_BLOCK_BYTES > end:
                yield Block(stream.read().rstrip(b"\r\n") + b"\n", True)
                return
            yield Block(stream.read(stop - start), False)
            start = stop

    def _regular(self, block: Block) -> list[Any] | None:
        """Parse a block with pandas, and return its columns if every line is one whole row of data; or else None."""
        content, delimiter, body = block.content, self._layout.delimiter, self._body
        if not delimiter.isascii() or (b"#" in content and _has_comment(content)):
            return None
        try:
            columns = self._parse(content, delimiter)
        except (ValueError, OverflowError):
            return None
        count, codes = len(columns[0]), np.frombuffer(content, np.uint8)
        if len(columns) < body.least or count != np.count_nonzero(codes == ord("\n")):
            return None
        if delimiter == ALIGNED:
            if _is_blank(columns[-1], gaps_count=False).any():
                return None
        else:
            texts = [column for column in columns if not isinstance(column, np.ndarray)] if b'"' in content else []
            quoted = sum(_occurrences(delimiter, column) for column in texts)
            if np.count_nonzero(codes == ord(delimiter)) - quoted != count * (len(columns) - 1):
                return None
        if not all(_is_blank(column, gaps_count=False).all() for column in columns[body.width :]):
            return None
        if self._may_hold_names(content, columns) or _has_empty_row(content, columns, delimiter):
            return None
        if block.is_last and sum(not _is_blank(column[-1:])[0] for column in columns) == 1 < len(columns):
            return None  # perhaps a note
        return self._padded(columns)

    def _may_hold_names(self, content: bytes, columns: list[Any]) -> bool:
        """Return whether the header of a second table may lie within a block."""
        if self._worded:
            return not any(isinstance(columns[at], np.ndarray) for at in self._worded)
        row = self._body.header.row
        return row is not None and all(name.encode() in content for name in row.cells)

    def _irregular(self, block: Block, line: int, before: Progress) -> tuple[Parsed, Progress]:
        """Split a block with our own parser, check each row, and let pandas convert the rows of data."""
        rows: list[Row] = []
        failure = None
        try:
            for row in split_rows(io.StringIO(block.content.decode()).readlines(), self._layout.delimiter, line):
                rows.append(row)
        except InputError as error:
            failure = error
        kept = self._body.data_rows(rows, before, block.is_last and not failure)
        if failure and before.rows + len(kept) != self._nrows:
            raise failure
        if not kept:
            return Parsed([], []), before
        width, text = self._body.width, io.StringIO()
        # The extra cell keeps a row of empty cells from being skipped as an empty line.
        csv.writer(text, delimiter="\t", lineterminator="\n").writerows(
            [*(row.cells + [""] * (width - len(row.cells)))[:width], "0"] for row in kept
        )
        columns = self._parse(text.getvalue().encode(), "\t")[:width]
        return Parsed(columns, [row.line for row in kept]), Progress(before.rows + len(kept), rows[-1].next_line)

    def _parse(self, content: bytes, delimiter: str) -> list[Any]:
        """Parse lines into columns.

        pandas is faster at text that it finds for itself, so columns of labels are declared as text only if it does
        not.
        """
        import pandas as pd

        frame = self._read_csv(content, delimiter, set(self._as_text) - self._labels)
        if not all(pd.api.types.is_string_dtype(frame[at]) for at in self._labels if at in frame):
            frame = self._read_csv(content, delimiter, self._as_text)
        return [column.to_numpy() if column.dtype.kind in "fi" else column for _, column in frame.items()]

    def _read_csv(self, content: bytes, delimiter: str, as_text: Collection[int]) -> Any:
        import pandas as pd

        # With a decimal comma, the exact conversion of older versions would take a point for one too.
        exact = not self._rounds_well and (self._mark == "." or b"." not in content)
        return pd.read_csv(
            io.BytesIO(content),
            sep=r"\s+" if delimiter == ALIGNED else delimiter,
            skipinitialspace=delimiter not in ("\t", ALIGNED) and _has_padding(content, delimiter),
            header=None,
            dtype=dict.fromkeys(as_text, str) or None,
            keep_default_na=False,
            na_values={at: self._gaps for at in range(self._body.width) if at not in self._as_text},
            decimal=self._mark,
            low_memory=False,
            engine="c",
            **({"float_precision": "round_trip"} if exact else {}),
        )

    def _padded(self, columns: list[Any]) -> list[Any]:
        import pandas as pd

        lacking = self._body.width - len(columns)
        return columns[: self._body.width] + [pd.Series([""] * len(columns[0])) for _ in range(lacking)]


def _is_label(cell: str) -> bool:
    return is_word(cell, ()) and cell.lower() not in ("true", "false")


def _is_numeral(cell: str) -> bool:
    """Return whether a missing-value mark looks like a number, which pandas would match by value, not by spelling."""
    return is_number(cell) or cell.replace("_", "").isdecimal()


def _occurrences(sign: str, column: Any) -> int:
    """Count how often a sign occurs within the text cells of a column."""
    counts = column.value_counts(sort=False)
    holding = counts[counts.index.astype(str).str.contains(sign, regex=False)]
    return sum(
        cell.count(sign) * times
        for cell, times in zip(holding.index.tolist(), holding.tolist(), strict=True)
        if isinstance(cell, str)
    )


def _has_padding(content: bytes, delimiter: str) -> bool:
    """Return whether some cell begins with a space. pandas is slower when it has to look out for that."""
    if b" " not in content:
        return False
    codes = np.frombuffer(content, np.uint8)
    before = codes[np.flatnonzero(codes == ord(" ")) - 1]  # the block's first byte follows its last, a line end
    return bool(((before == ord(delimiter)) | (before == ord("\n"))).any())


def _has_comment(content: bytes) -> bool:
    codes = np.frombuffer(content, np.uint8)
    marks = np.flatnonzero(codes[:-1] == ord("#"))
    lone = marks[np.isin(codes[marks + 1], list(b"# \t\r\n,;|"))]
    starts = (content[content.rfind(b"\n", 0, at) + 1 : at] for at in lone.tolist())
    return any(not start.strip(b' \t"') for start in starts)


def _is_blank(column: Any, gaps_count: bool = True) -> Any:
    """Return which cells are empty, or also missing if ``gaps_count``.

    Among numbers, an empty cell cannot be told from a mark such as NA.
    """
    if isinstance(column, np.ndarray):
        return np.isnan(column) & gaps_count
    blank = column.astype(str).str.strip().eq("").to_numpy(bool)
    return blank | column.isna().to_numpy() if gaps_count else blank


def _has_empty_row(content: bytes, columns: list[Any], delimiter: str) -> bool:
    rows = np.arange(len(columns[0]))
    for column in sorted(columns, key=lambda column: not isinstance(column, np.ndarray)):
        rows = rows[_is_blank(column if len(rows) == len(column) else column.take(rows))]
        if not len(rows):
            return False
    lines = content.split(b"\n")
    return any(not lines[row].decode().replace(delimiter, "").replace('"', "").strip() for row in rows.tolist())
