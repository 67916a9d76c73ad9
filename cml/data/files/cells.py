"""Columns of text cells as numbers, however they are spelt; and the diagnosis where they are not."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

MISSING = {
    "",
    ".",
    "na",
    "n/a",
    "nan",
    "#n/a",
    "null",
    "<na>",
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
}
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"} | dict.fromkeys("$€£¥")
)
_EXPONENT = r"(?:[eEdD][-+]?[0-9]{1,4})?"


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    threes = "|".join(rf"(?:{mark}[0-9]{{3}})+" for mark in (f"[{group}]", " ", "'"))
    whole = rf"[1-9][0-9]{{0,2}}(?:{threes}|(?:,[0-9]{{2}})+,[0-9]{{3}})|[0-9]+"
    return re.compile(
        rf"[-+]? ?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+){_EXPONENT}|[-+]?(?i:inf|infinity)"
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}
_TO_PYTHON = {
    ".": str.maketrans({"d": "e", "D": "e"} | dict.fromkeys(", '")),
    ",": str.maketrans({"d": "e", "D": "e", ",": "."} | dict.fromkeys(". '")),
}


def _tidy(cell: str) -> str:
    cell = cell.translate(_SIGNS).strip()
    if cell[-1:] == "-" and cell[:1] != "-" and len(cell) > 1:
        return f"-{cell[:-1]}"  # as ledgers write it
    return f"-{cell[1:-1]}" if cell[:1] == "(" and cell[-1:] == ")" else cell  # as accountants write it


def readings(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that can explain it."""
    cell = _tidy(cell) if len(cell) < 400 else ""
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def is_number(cell: str) -> bool:
    return bool(readings(cell))


class Column(NamedTuple):
    """The distinct cells of a column that are not missing, each with its readings."""

    name: str
    cells: Sequence[str]
    distinct: dict[str, dict[str, float]]

    @classmethod
    def of(cls, name: str, cells: Sequence[str], missing: Collection[str]) -> "Column":
        present = (cell for cell in dict.fromkeys(cells) if cell.lower() not in MISSING and cell not in missing)
        return cls(name, cells, {cell: readings(cell) for cell in present})

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some cell leaves no doubt about."""
        return {next(iter(found)) for found in self.distinct.values() if len(found) == 1} if self.is_numeric else set()

    @property
    def is_numeric(self) -> bool:
        return all(self.distinct.values())

    def as_text(self) -> Any:
        if self.distinct and {cell.lower() for cell in self.distinct} <= {"true", "false"}:
            values = np.array(
                [cell.lower() == "true" if cell in self.distinct else np.nan for cell in self.cells], dtype=float
            )
            return values if np.isnan(values).any() else values.astype(bool)
        labels = {cell: unicodedata.normalize("NFC", cell) for cell in self.distinct}
        return [labels.get(cell) for cell in self.cells]

    def convert(self, mark: str | None, lines: Sequence[int]) -> tuple[Any, str | None]:
        """Numbers, or text; and what is wrong, if it should be numbers but is not. ``mark`` is None if unknown."""
        found = self.distinct
        words = {cell for cell, values in found.items() if not values}
        if words:
            numbers = sum(cell in found and cell not in words for cell in self.cells)
            # Many distinct numbers are no category either, however many words stand beside them.
            if numbers >= sum(cell in words for cell in self.cells) or len(found) - len(words) >= max(
                10, len(words) / 4
            ):
                advice = f"Correct it, or pass read_table missing=[{self._first(words)!r}] or text=[{self.name!r}]"
                return self.as_text(), self._blame(words, lines, "is not a number, unlike others in the column", advice)
            if all(cell.endswith("%") and is_number(cell[:-1]) for cell in words):
                advice = f"Save plain numbers, or pass read_table text=[{self.name!r}]"
                return self.as_text(), self._blame(words, lines, "is a percentage, which may mean two numbers", advice)
            return self.as_text(), None
        if mark is None:
            unclear = {cell for cell, values in found.items() if len(set(values.values())) > 1}
            unclear |= {cell for cell, values in found.items() if "." not in values} if len(self.marks) > 1 else set()
        else:
            unclear = {cell for cell, values in found.items() if mark not in values}
        if unclear:
            advice = 'Pass read_table decimal="." or decimal=",", or spell all numbers alike'
            return self.as_text(), self._blame(unclear, lines, "leaves open which sign is the decimal mark", advice)
        numbers_by_cell = {cell: values[mark or next(iter(values))] for cell, values in found.items()}
        return np.array([numbers_by_cell.get(cell, np.nan) for cell in self.cells]), None

    def _first(self, cells: Collection[str]) -> str:
        return next(cell for cell in self.cells if cell in cells)

    def _blame(self, cells: Collection[str], lines: Sequence[int], fault: str, advice: str) -> str:
        row = self.cells.index(self._first(cells))
        place = f"column {self.name!r}, line {lines[row]} (data row {row}, counting from 0)"
        return f"{place}: {self.cells[row][:60]!r} {fault}. {advice}"
