"""Classifying the rows below the column names as data, comments, notes or the start of another table."""

from collections.abc import Sequence
from typing import NamedTuple

from cml.data.files.cells import SHEET_ERRORS, are_years, is_name, is_number, is_word, split_mark
from cml.data.files.comments import commented_names
from cml.data.files.grid import Options, Row, column_names, distinct, fault, usual_width
from cml.data.files.header import Header, has_comment_mark, numeric_places
from cml.errors import InputError

_MOST_TITLE_ROWS = 20  # between two tables


class Progress(NamedTuple):
    """How many rows of data are read, and the line after the last of them."""

    rows: int
    next_line: int


class Body:
    """The shape of a table's rows, learnt from a sample, against which all rows are checked.

    A row has ``least`` cells or more, and none filled beyond ``width``. The two differ because lines may end in
    delimiters.
    """

    def __init__(self, header: Header, options: Options) -> None:
        self.header, self._options = header, options
        sample = [row for row in header.body if not has_comment_mark(row)] or header.body
        if not sample:
            raise fault("it has no rows of data")
        sample, names = sample[: options.nrows], header.names
        usual = usual_width(sample)
        self.width = usual if names is None else len(names)
        self.least = max(self.width, usual)
        while self.least > 1 and not any((names or [])[self.least - 1 :]):
            if any(row.cell(self.least - 1) for row in sample if len(row.cells) <= usual):
                break
            self.least -= 1
        if header.row and self.least > self.width:
            raise fault(
                f"the header in line {header.row.line} has {self.width} names for {self.least} columns; "
                "name every column, or pass read_table sep= or header="
            )
        self.numeric = [at for at in numeric_places(sample) if at < self.width]
        self.sample = [row for row in sample if self._fits(row)]
        self._may_have_notes = sample[0].filled > 1
        self.given_names = column_names(names, self.width if names else self.least)
        self.given_names += [f"V{number}" for number in range(len(self.given_names) + 1, self.width + 1)]
        self.names = distinct(self.given_names)

    def is_optional(self, place: int) -> bool:
        """Return whether this column is left out if it is empty."""
        return place >= self.least if self.header.names is None else not self.header.names[place]

    def data_rows(self, rows: Sequence[Row], before: Progress, is_last: bool) -> list[Row]:
        """Return the rows of data among ``rows``, up to ``nrows`` in all.

        Any other row raises InputError, unless it is a comment or a note.
        """
        kept: list[Row] = []
        next_line, end = before.next_line, self._start_of_notes(rows, before) if is_last else len(rows)
        for at, row in enumerate(rows[:end]):
            count = before.rows + len(kept)
            if count == self._options.nrows:
                break
            parted, next_line = row.line > next_line, row.next_line
            if count and (parted or self._may_be_names(row)) and self._begins_table(rows, at, parted):
                raise fault(
                    f"another table begins at line {row.line}. Pass read_table nrows={count} for the first table, "
                    f"or skip={row.line - 1} for the next"
                )
            if self._is_comment(row):
                continue
            if not self._fits(row):
                raise self._width_error(row, count, parted)
            kept.append(row)
        return kept

    def _fits(self, row: Row) -> bool:
        return len(row.cells) >= self.least and not any(row.cells[self.width :])

    def _width_error(self, row: Row, count: int, parted: bool) -> InputError:
        """Make the error for a row with the wrong number of cells. ``parted`` says that an empty line precedes it."""
        found = f"line {row.line} has {len(row.cells)} cells where the table has {self.least}"
        if len(marked := self._marked_apart(row)) == len(row.cells) - self.least > 0:
            return fault(
                f"{found}: {marked[0]!r} seems to be a number with a flag or unit. Give those a column of their own, "
                "filled in every row, or put the number and its flag in quotes"
            )
        ending = f". If the table ends above it, pass read_table nrows={count}" if count else ""
        is_apart = count and parted and not any(map(is_number, row.cells))
        return fault(f"{found}{'' if is_apart else ': it is cut short, or a cell holds the delimiter'}{ending}")

    def _marked_apart(self, row: Row) -> list[str]:
        """Return the numbers with a flag or unit, such as 11.8 b, that spaces have split into two cells.

        A word that may be the next column's label does not count.
        """
        marked: list[str] = []
        for at in self.numeric:
            cell = " ".join(row.cells[at + len(marked) :][:2])
            if (at + 1 in self.numeric or at + 1 == self.least) and split_mark(cell) and " " in cell:
                marked += [cell] * is_number(row.cell(at + len(marked)))
        return marked

    def _is_comment(self, row: Row) -> bool:
        if not has_comment_mark(row):
            return False
        return not self._fits(row) or (not any(map(is_number, row.cells)) and (bool(self.numeric) or row.filled == 1))

    def _start_of_notes(self, rows: Sequence[Row], before: Progress) -> int:
        """Return where the notes begin: final rows of one text cell each, below an empty line."""
        end, least = len(rows), 0 if before.rows else 1
        while end > least and self._may_have_notes and _is_lone_text(rows[end - 1]):
            end -= 1
        parted = end < len(rows) and rows[end].line > (rows[end - 1].next_line if end else before.next_line)
        return end if parted else len(rows)

    def _may_be_names(self, row: Row) -> bool:
        """Return whether a row may be the names of another table. This is a quick test, since every row gets it."""
        if len(row.cells) < self.least or (self.header.row and row.cells == self.header.row.cells):
            return True
        return (bool(self.numeric) and not row.cell(self.numeric[-1])[:1].isdigit()) or row.cells[0][:1] == "#"

    def _begins_table(self, rows: Sequence[Row], at: int, parted: bool) -> bool:
        """Return whether names and then data follow here, perhaps below a title."""
        for place in range(at, min(at + _MOST_TITLE_ROWS, len(rows))):
            row, below = rows[place], rows[place + 1] if place + 1 < len(rows) else None
            if self._are_names(row, below, parted or place > at):
                return True
            if self._fits(row) and (not _is_lone_text(row) or not parted or not self._may_have_notes):
                break
            if any(map(is_number, row.cells)) and not parted:
                break
        return False

    def _are_names(self, row: Row, below: Row | None, parted: bool) -> bool:
        """Return whether a row holds column names: the first header again, or distinct words above numbers."""
        first = self.header.row
        if first and row.cells == first.cells and (len(row.cells) > 1 or self.numeric):
            return True
        if below is None or not any(map(is_number, below.cells)):
            return False
        if has_comment_mark(row):
            return bool(first and has_comment_mark(first) and commented_names(row, self.least))
        if parted and first and are_years(first.cells) and are_years(row.cells) and not are_years(below.cells):
            return True
        fits = self._fits(row)
        places = self.numeric if fits else [at for at, cell in enumerate(below.cells) if is_number(cell)]
        cells = [cell for at in places if (cell := row.cell(at)) or at]  # the first column may go unnamed
        return (
            (fits or len(row.cells) == len(below.cells))
            and len(cells) == len(set(cells)) > (not parted)
            and all(is_word(cell, self._options.missing) and cell not in SHEET_ERRORS for cell in cells)
            and (parted or any(is_name(cell, self._options.missing) for cell in cells))
            and any(map(str.isalpha, "".join(cells)))
        )


def _is_lone_text(row: Row) -> bool:
    return row.filled == 1 and not is_number("".join(row.cells))
