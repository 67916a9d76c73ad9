"""Parsing one cell of text as a number, in any of the usual spellings, or as a missing value."""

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
    """Return the pattern of a number with this decimal mark and this thousands separator."""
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
    """Drop currency signs, normalise spaces and minus signs, and rewrite 12- and (12) as -12."""
    cell = cell.translate(_SIGNS).strip()
    if cell[-1:] == "-" and cell[:1] != "-" and len(cell) > 1:
        return f"-{cell[:-1]}"  # as ledgers write it
    return f"-{cell[1:-1]}" if cell[:1] == "(" and cell[-1:] == ")" else cell  # as accountants write it


def readings(cell: str) -> dict[str, float]:
    """Return the cell's value under each decimal mark with which it is a number."""
    cell = _tidy(cell) if len(cell) < _LONGEST_NUMBER else ""
    return {
        mark: float(cell.translate(_TO_PYTHON[mark]))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(cell)
    }


def exact_integer(cell: str, mark: str) -> int | None:
    """Return the exact value of a cell that is written as a whole number, or else None."""
    found = _WHOLE.fullmatch(_tidy(cell).translate(_TO_PYTHON[mark]))
    return int(found[1]) if found else None


def is_number(cell: str) -> bool:
    return len(cell) < _LONGEST_NUMBER and bool(_SPELLINGS["."].fullmatch(cell) or readings(cell))


def split_mark(cell: str) -> tuple[str, str] | None:
    """Split a cell such as 11.8 b, 72% or <0.5 into its number and its flag or unit, or return None.

    A space before the unit is kept.
    """
    found = _MARKED.fullmatch(cell) if len(cell) < _LONGEST_NUMBER else None
    if not found or not is_number(found[2]) or is_number(cell):
        return None
    return found[2], (found[1] or "") + found[3]


def is_missing(cell: str, codes: Collection[str]) -> bool:
    return cell.lower() in MISSING or cell in codes


def is_word(cell: str, codes: Collection[str]) -> bool:
    """Return whether a cell is neither missing nor a number. ``codes`` are the user's marks of a missing value."""
    return not is_missing(cell, codes) and not is_number(cell)


def is_name(cell: str, codes: Collection[str]) -> bool:
    """Return whether a cell is a word, and no faulty value such as a flagged number or a spreadsheet's error."""
    return is_word(cell, codes) and cell not in SHEET_ERRORS and not split_mark(cell)


def code_value(code: str, mark: str | None) -> float | None:
    """Return the number that a missing-value code means, or None.

    A code such as 00 means that spelling alone, and not every 0.
    """
    found = {} if re.match(r"[-+]?0[0-9]", code) else readings(code)
    return next(iter(found.values())) if len(set(found.values())) == 1 else found.get(mark or "")


def are_years(cells: Sequence[str]) -> bool:
    """Return whether the numbers among these cells are several years, in order."""
    steps = np.diff(years_in(cells))
    return len(steps) > 0 and bool((steps > 0).all() or (steps < 0).all())


def years_in(cells: Sequence[str]) -> list[int]:
    """Return the numbers among the cells if they could all be years, and else an empty list."""
    counts = counts_in(cells)
    return counts if all(count in YEARS for count in counts) else []


def counts_in(cells: Sequence[str]) -> list[int]:
    """Return the numbers among the cells if they are all plain digits, and else an empty list."""
    numbers = [cell for cell in cells if is_number(cell)]
    return [int(cell) for cell in numbers] if all(map(str.isdecimal, numbers)) else []
