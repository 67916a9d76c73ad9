"""What one cell of text says: a number, however it is spelt, or that the value is missing."""

import re
from collections.abc import Collection, Sequence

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
UNCOMPUTED = "#FORMULA!"  # stands for a formula whose result the workbook does not hold
SHEET_ERRORS = {"#DIV/0!", "#NAME?", "#NULL!", "#NUM!", "#REF!", "#VALUE!", "#SPILL!", "#CALC!", UNCOMPUTED}
YEARS = range(1500, 2201)  # from long-run series to projections
_LONGEST_NUMBER = 400  # characters: the largest float has 309 digits
_SIGNS = str.maketrans(
    {"\u2212": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"} | dict.fromkeys("$€£¥₹")
)
_EXPONENT = r"(?:[eEdD][-+]?[0-9]{1,4})?"
_INDIAN_GROUPS = r"(?:,[0-9]{2})+,[0-9]{3}"
# A flag or a unit is one short word, which may end in a power: b, (p), **, %, kg, km/h, m2.
_MARKED = re.compile(
    r"([<>≤≥~≈]=? ?)?([\u2212$€£¥₹]?[-+.,'\d\s]*\d)(\s*(?:[^\d\s.,:/_-][^\d\s]{0,7}(?:(?<=[mt])[23])?)?)"
)
_WHOLE = re.compile(r"([-+]?[0-9]+)(?:\.0*)?")


def _spelling(decimal: str, group: str) -> re.Pattern[str]:
    groups = [rf"(?:{mark}[0-9]{{3}})+" for mark in (f"[{group}]", " ", "'")] + [_INDIAN_GROUPS] * (group == ",")
    whole = rf"[1-9][0-9]{{0,2}}(?:{'|'.join(groups)})|[0-9]+"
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
    cell = _tidy(cell) if len(cell) < _LONGEST_NUMBER else ""
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def exact_integer(cell: str, mark: str) -> int | None:
    """The value of a number that is written out as a whole one."""
    found = _WHOLE.fullmatch(_tidy(cell).translate(_TO_PYTHON[mark]))
    return int(found[1]) if found else None


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and bool(_SPELLINGS["."].fullmatch(cell) or readings(cell))


def split_mark(cell: str) -> tuple[str, str] | None:
    """The number and its flag or unit in a cell such as 11.8 b, 72% or <0.5. A space before the unit is kept."""
    found = _MARKED.fullmatch(cell) if len(cell) < _LONGEST_NUMBER else None
    if not found or not is_number(found[2]) or is_number(cell):
        return None
    return found[2], (found[1] or "") + found[3]


def is_missing(cell: str, codes: Collection[str]) -> bool:
    return cell.lower() in MISSING or cell in codes


def is_word(cell: str, codes: Collection[str]) -> bool:
    return not is_missing(cell, codes) and not is_number(cell)


def is_name(cell: str, codes: Collection[str]) -> bool:
    """A word that is no value gone wrong, as a flagged number or a spreadsheet's error is."""
    return is_word(cell, codes) and cell not in SHEET_ERRORS and not split_mark(cell)


def code_value(code: str, mark: str | None) -> float | None:
    """The number that a missing-value code stands for. A code such as 00 means that spelling alone, not every 0."""
    found = {} if re.match(r"[-+]?0[0-9]", code) else readings(code)
    return next(iter(found.values())) if len(set(found.values())) == 1 else found.get(mark or "")


def are_years(cells: Sequence[str]) -> bool:
    """Whether the numbers among these cells are several years, in order."""
    steps = np.diff(years_in(cells))
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def years_in(cells: Sequence[str]) -> list[int]:
    counts = counts_in(cells)
    return counts if all(count in YEARS for count in counts) else []


def counts_in(cells: Sequence[str]) -> list[int]:
    """The numbers among the cells, if they are all plain digits."""
    numbers = [cell for cell in cells if is_number(cell)]
    return [int(cell) for cell in numbers] if all(map(str.isdecimal, numbers)) else []
