"""Converting columns of cells to numbers or labels, and describing the fault where they are neither."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.files.cells import (
    MISSING,
    SHEET_ERRORS,
    UNCOMPUTED,
    YEARS,
    code_value,
    exact_integer,
    is_missing,
    readings,
    split_mark,
)
from cml.data.files.grid import Options, fault
from cml.data.files.widening import exact_integers, may_be_long_ids, whole_if_possible
from cml.errors import unknown_name, warn

LineOf = Callable[[int], int]  # the line of the file that holds a row of data

# Trimmed ASCII with a sign that no number holds. Such labels need no closer look, and there may be millions.
_PLAIN_LABEL = r"(?:[!-~][ -~]*)?[a-cf-zA-CF-Z:/_@](?:[ -~]*[!-~])?"
_SPECIAL = {*MISSING, *map(str.lower, SHEET_ERRORS), "true", "false"} | {
    form.format(word) for word in ("inf", "infinity") for form in ("{}", "+{}", "-{}", "({})", "{}-")
}
_TOTAL = re.compile(r"(grand )?(totale?s?|sum|summe|(ins)?gesamt)\b", re.IGNORECASE)
_ROUNDED_SUM = 0.01  # relative; a published total need not be the exact sum of its rounded parts
_MANY_LABELS = 1000  # from which sifting out the plain ones pays
_MANY_NUMBERS = 10  # distinct ones, which make no category however many words stand beside them
_NEAR_THOUSANDS = 100  # among numbers under this, "1,234" is as likely a slip for 1.234


class Numbers(NamedTuple):
    """A column that was parsed with the decimal mark ``mark``. ``marks`` are those that it shows beyond doubt."""

    name: str
    values: Array
    mark: str
    marks: set[str]

    def convert(self, options: Options) -> Array:
        """Return the values with NaN for the missing-value codes, and as integers if they are all whole."""
        values = self.values
        codes = [value for code in options.missing if (value := code_value(code, self.mark)) is not None]
        if codes and (coded := np.isin(values, codes)).any():
            values = np.where(coded, np.nan, values)
        return whole_if_possible(values)


class Cells:
    """A column that is not parsed yet, stored as codes into its distinct cells so that each is parsed once.

    A cell is text, or a number that a sheet holds as one.
    """

    def __init__(self, name: str, cells: Any, options: Options) -> None:
        import pandas as pd

        self.name, self._options = name, options
        self._codes, distinct = pd.factorize(cells)
        self._labels = pd.Series(distinct)
        self._is_word = np.ones(len(distinct), dtype=bool)
        self._numbers: dict[int, dict[str, float]] = {}
        self._texts: dict[int, str | None] = {}  # of the cells that had a closer look; None if missing
        closer = self._codes_to_inspect()
        for code, cell in zip(closer.tolist(), self._labels.iloc[closer].tolist(), strict=True):
            self._inspect(code, cell)
        self.is_numeric = name not in options.text and not self._is_word.any()
        sure = (found for found in self._numbers.values() if len(found) == 1)
        # The decimal marks that some cell leaves no doubt about.
        self.marks = {mark for found in sure for mark in found} if self.is_numeric else set()

    def _codes_to_inspect(self) -> Array:
        """Return the codes of the cells that may be more than plain labels. In a short list, that is all of them."""
        import pandas as pd

        labels = self._labels
        if len(labels) < _MANY_LABELS or not pd.api.types.is_string_dtype(labels):
            return np.arange(len(labels))
        special = labels.str.lower().isin({*_SPECIAL, *map(str.lower, self._options.missing)})
        return np.flatnonzero(special | ~labels.str.fullmatch(_PLAIN_LABEL))

    def _inspect(self, code: int, cell: str | float) -> None:
        """Classify one distinct cell as missing, a number or a word."""
        text = unicodedata.normalize("NFC", cell.strip().replace("\r\n", "\n")) if isinstance(cell, str) else str(cell)
        as_text, codes = self.name in self._options.text, self._options.missing
        absent = text in ("", ".", *codes) if as_text else is_missing(text, codes)
        self._texts[code] = None if absent else text
        if not (absent or as_text) and (found := readings(text) if isinstance(cell, str) else {".": cell, ",": cell}):
            self._numbers[code] = found
        self._is_word[code] = not absent and code not in self._numbers

    @property
    def is_empty(self) -> bool:
        return not len(self._labels) or (
            len(self._texts) == len(self._labels) and not any(str(cell).strip() for cell in self._labels)
        )

    @property
    def has_commas(self) -> bool:
        return any("," in self._text(code) for code in self._numbers)

    def convert(self, mark: str | None, line_of: LineOf) -> tuple[Any, str | None]:
        """Return the column as numbers, booleans or text; and its fault, if it should be numbers but is not.

        ``mark`` is the decimal mark, or None if that is unknown.
        """
        if self.name in self._options.text:
            return self._as_text(), self._uncomputed(line_of)
        if not self.is_numeric:
            problem = self._uncomputed(line_of) or self._stray_words(line_of)
            return self._as_text() if (truths := self._as_truths()) is None else truths, problem
        found = self._numbers
        if mark is None:
            unclear = [code for code, values in found.items() if len(set(values.values())) > 1]
            unclear += [code for code, values in found.items() if "." not in values] if len(self.marks) > 1 else []
        else:
            unclear = [code for code, values in found.items() if mark not in values]
        if unclear:
            advice = 'Pass read_table decimal="." or decimal=",", or spell all numbers alike'
            return self._as_text(), self.describe_fault(
                unclear, line_of, "leaves open which sign is the decimal mark", advice
            )
        return self._as_numbers(mark, line_of), None

    def _as_numbers(self, mark: str | None, line_of: LineOf) -> Any:
        values = np.full(len(self._labels), np.nan)
        values[list(self._numbers)] = [found[mark or next(iter(found))] for found in self._numbers.values()]
        if may_be_long_ids(values) and (exact := self._long_integers(mark or ".")) is not None:
            return exact.take(self._codes)
        if mark and not self._options.decimal:
            self._warn_of_thousands(values, mark, line_of)
        return Numbers(self.name, values[self._codes], mark or "", set()).convert(self._options)

    def _long_integers(self, mark: str) -> Any:
        """Return the column as exact integers, or None if a cell is not whole or floats do as well."""
        whole = {code: exact_integer(self._text(code), mark) for code in self._numbers}
        if None in whole.values():
            return None
        absent = {exact_integer(code, mark) for code in self._options.missing if code_value(code, mark) is not None}
        return exact_integers([None if whole.get(at) in absent else whole.get(at) for at in range(len(self._labels))])

    def _warn_of_thousands(self, values: Array, mark: str, line_of: LineOf) -> None:
        """Warn where "1,234" is read as thousands, though the rest of the column does not bear that out."""
        group = "," if mark == "." else "."
        unclear = {at for at, found in self._numbers.items() if found.get(group, found[mark]) != found[mark]}
        grouped = [at for at in unclear if group in self._text(at)]
        if not grouped or not self.marks or any(group in self._text(at) for at in self._numbers.keys() - unclear):
            return
        rest = np.abs(values[list(self._numbers.keys() - set(grouped))])
        if not _NEAR_THOUSANDS <= rest.max() < 1000 or len(grouped) > _MANY_NUMBERS * len(rest):
            reading = f"is read as {values[min(grouped)]:.0f}, but others in the column have no thousands separator"
            warn(
                self.describe_fault(
                    grouped, line_of, reading, f'Correct it, or confirm it with read_table decimal="{mark}"'
                )
            )

    def _as_text(self) -> Any:
        import pandas as pd

        if len(self._texts) == len(self._labels):
            return pd.Series(list(self._texts.values())).array.take(self._codes)
        labels = self._labels.copy()
        if self._texts:
            labels.iloc[list(self._texts)] = list(self._texts.values())
        return labels.array.take(self._codes)

    def _as_truths(self) -> Array | None:
        """Return a column of true and false as booleans, or as floats if some are missing; and None for any other."""
        if len(self._texts) < len(self._labels):
            return None
        truths = {"true": 1.0, "false": 0.0, "": np.nan}
        found = [truths.get((text or "").lower()) for text in self._texts.values()]
        if None in found:
            return None
        values = np.array(found)[self._codes]
        return values if np.isnan(values).any() else values.astype(bool)

    def _uncomputed(self, line_of: LineOf) -> str | None:
        """Describe the first formula that was never computed, if there is one."""
        codes = [code for code, text in self._texts.items() if text == UNCOMPUTED]
        # LibreOffice keeps the stored zeros unless it is told to compute.
        advice = (
            "Open the workbook in a spreadsheet program, compute it anew (Ctrl+Shift+F9 in LibreOffice) and save it"
        )
        return self.describe_fault(codes, line_of, "is a formula that was never computed", advice) if codes else None

    def _stray_words(self, line_of: LineOf) -> str | None:
        """Describe the first cell that spoils a column of numbers, or return None if this is a column of labels."""
        words = np.flatnonzero(self._is_word)
        if errors := [code for code, text in self._texts.items() if text in SHEET_ERRORS]:
            advice = f"Correct it, or pass read_table missing=[{self._text(errors[0])!r}]"
            return self.describe_fault(errors, line_of, "is a spreadsheet's error, not a value", advice)
        first = words[:_MANY_LABELS].tolist()  # which tell the kind of the column, however many follow
        marked = {code: parts for code in first if (parts := split_mark(self._text(code)))}
        if not (self._is_mostly_numbers(words) or self._is_measured(list(marked.values()), len(first))):
            return None
        if not marked:
            advice = stray_advice(self.name, self._text(words[0]))
            return self.describe_fault(words, line_of, "is not a number, unlike others in the column", advice)
        mark = marked[min(marked)][1].strip()
        reason = (
            "is a percentage, which may mean two numbers"
            if mark == "%"
            else f"is a number with a flag or unit, {mark!r}"
        )
        advice = (
            "Save plain numbers, with any flag or unit in a column of its own, or pass read_table "
            f"text=[{self.name!r}] to keep the cells as they are written"
        )
        return self.describe_fault(marked, line_of, reason, advice)

    def _is_mostly_numbers(self, words: Array) -> bool:
        if not self._numbers:
            return False
        counts = np.bincount(self._codes)
        many = len(self._numbers) >= max(_MANY_NUMBERS, len(words) / 4)
        return many or bool(counts[list(self._numbers)].sum() >= counts[words].sum())

    def _is_measured(self, marked: list[tuple[str, str]], words: int) -> bool:
        """Return whether these are amounts with flags or units, and no labels such as 2nd, 12B or a few doses in mg."""
        marks = {mark for _, mark in marked}
        if marked and {mark.strip() for mark in marks} == {"%"} and 2 * len(marked) > words:
            return True
        amounts = sum(_is_amount(number, mark, is_only_mark=len(marks) == 1) for number, mark in marked)
        values = amounts + len(self._numbers)
        return 2 * amounts > words and (values >= _MANY_NUMBERS or 1 < len(self._labels) == len(self._codes))

    def _text(self, code: int) -> str:
        return self._texts.get(code) or str(self._labels.iloc[code])

    def describe_fault(self, codes: Collection[int], line_of: LineOf, reason: str, advice: str) -> str:
        """Write the message about the first of these cells, with its column and line."""
        first = min(codes)  # codes are in order of appearance
        row = int(np.argmax(self._codes == first))
        shown = "the cell" if self._text(first) == UNCOMPUTED else repr(self._text(first)[:60])
        return f"{place(self.name, row, line_of)}: {shown} {reason}. {advice}"


def _is_amount(number: str, mark: str, is_only_mark: bool) -> bool:
    """Return whether a number with a mark is a measurement, and not a label or a date."""
    if not number.isdecimal() or not mark.strip().isalpha():
        return True
    if mark[0].isspace():
        return is_only_mark or (mark.islower() and int(number) not in YEARS)  # not 12 Jan, or 1981 spring
    return is_only_mark and len(mark) > 1 and mark.islower() and mark != "th"  # 12kg, but not 12a or 12th


def stray_advice(name: str, cell: str) -> str:
    """Advise on a stray cell. One with a digit holds some value, which would be lost if it were declared missing."""
    as_missing = "" if any(map(str.isdigit, cell)) else f"missing=[{cell!r}] or "
    return f"Correct it, or pass read_table {as_missing}text=[{name!r}]"


def place(name: str, row: int, line_of: LineOf) -> str:
    return f"column {name!r}, line {line_of(row)} (data row {row}, counting from 0)"


def check_text_names(options: Options, names: Sequence[str]) -> None:
    for name in options.text:
        if name not in names:
            raise fault(f"text: {unknown_name('column', name, names)}")


def to_frame(columns: Sequence[Cells | Numbers], line_of: LineOf, options: Options, likely_mark: str | None) -> Any:
    """Convert the columns into a data frame, each with its own decimal mark or else the file's.

    ``attrs["problems"]`` says, by column, why one that looks numeric was left as text.
    """
    import pandas as pd

    marks = set().union(*(column.marks for column in columns))
    common = next(iter(marks)) if len(marks) == 1 else None if marks else likely_mark
    values, problems = {}, {}
    for column in columns:
        if isinstance(column, Numbers):
            values[column.name] = column.convert(options)
            continue
        own = next(iter(column.marks)) if len(column.marks) == 1 else None if column.marks else common
        # In a file without commas in its numbers a point is a decimal point, but "1,234" alone says nothing.
        own = None if not marks and column.has_commas else own
        values[column.name], problem = column.convert(options.decimal or own, line_of)
        if problem:
            problems[column.name] = problem
    frame = pd.DataFrame(values, copy=False)
    frame.attrs["problems"] = problems
    if options.nrows is None and _ends_in_totals(frame):
        last = len(frame) - 1
        warn(
            f"line {line_of(last)} seems to hold totals, but is read as data. "
            f"Pass read_table nrows={last} to leave it out, or nrows={last + 1} to keep it"
        )
    return frame


def _ends_in_totals(frame: Any) -> bool:
    """Return whether the last row is labelled as a total, and holds the sum of some column."""
    if len(frame) < 3 or not any(isinstance(cell, str) and _TOTAL.match(cell) for cell in frame.iloc[-1]):
        return False
    numbers = (column.to_numpy(float, na_value=np.nan) for _, column in frame.select_dtypes("number").items())
    finite = (values for values in numbers if values[-1] and not np.isinf(values).any())
    return any(abs(np.nansum(values[:-1]) - values[-1]) <= _ROUNDED_SUM * abs(values[-1]) for values in finite)
