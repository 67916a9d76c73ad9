"""The schema of a formula: what it remembers of its first data, so that all later data is coded in the same way."""

import ast
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.columns import Column, Kind
from cml.data.formulas.code import Code, Interpreter
from cml.data.limits import MOST_LEVELS
from cml.data.tables import Table
from cml.errors import InputError, describe_rows, listing, warn


class Schema:
    """Which factors are categories, their levels, and the states of transforms, all as the first table decided them."""

    def __init__(self) -> None:
        self.levels: dict[str, list[Any] | None] = {}  # by factor; None for numbers
        self._states: dict[str, dict[str, Any]] = {}

    def evaluate(self, code: Code, table: Table) -> Any:
        """Compute a factor as formulaic takes it: in float64, or as a category with the fitted levels."""
        interpreter = Interpreter(table.column, self._states)
        try:
            with np.errstate(all="ignore"):
                value = interpreter.value(code.subject)
                options = (
                    interpreter.options(code.tree) if isinstance(code.tree, ast.Call) and code.is_category else None
                )
        except InputError:
            raise
        except (ValueError, TypeError, IndexError, ArithmeticError, RecursionError) as error:
            raise InputError(f"cannot compute the formula term {code.text}: {error}") from None
        if np.isscalar(value) or isinstance(value, list) or value is None:
            raise InputError(f"the formula term {code.text} holds no column")
        if not isinstance(value, Column):  # what a transform returned
            if not code.is_category:
                return value
            value = Column(np.asarray(getattr(value, "__wrapped__", value)), code.text)
        if code.text not in self.levels:
            self.levels[code.text] = _first_levels(code, value, options[1].get("levels") if options else None)
        if (levels := self.levels[code.text]) is None:
            return value.numbers()
        return _as_factor(code, _recoded(code, value, levels), levels, options)


def is_category(code: Code, value: Any) -> bool:
    return code.is_category or (isinstance(value, Column) and value.kind in (Kind.CATEGORY, Kind.TEXT))


def _first_levels(code: Code, column: Column, given: Any) -> list[Any] | None:
    """Return the levels of a factor in the first data, or those ``given``; or None if it is no category."""
    if not is_category(code, column):
        return None
    if not code.is_category:
        column.refuse_stray_words(f"write C({code.text}) for a category")
    if given is not None and (not isinstance(given, list) or len(set(map(repr, given))) < len(given)):
        raise InputError(f"the levels of {code.text} must be a list without repeats")
    levels = column.category()[1] if given is None else given
    check_level_count(code.text, len(levels))
    _warn_of_similar_levels(code.text, levels)
    return levels


def check_level_count(term: str, count: int) -> None:
    if count > MOST_LEVELS:
        raise InputError(
            f"{term} has {count:,} levels or more, and the limit of a category is {MOST_LEVELS:,}. "
            "If it identifies rows or groups, leave it out or use it as the cluster"
        )


def _recoded(code: Code, column: Column, levels: list[Any]) -> Array:
    """Return each row's position among the fitted levels. A missing value or an unknown level is refused."""
    codes, present = column.category()
    if len(rows := np.flatnonzero(codes < 0)):
        raise InputError(f"the term {code.text} is undefined in {describe_rows(rows)}")
    position = {level: place for place, level in enumerate(levels)}
    places = np.array([position.get(level, -1) for level in present], dtype=np.intp)
    if (places < 0).any():
        unknown = [repr(level) for level, place in zip(present, places, strict=True) if place < 0]
        raise InputError(
            f"{code.text} has {listing(unknown, 4)} in {describe_rows(np.flatnonzero(places[codes] < 0))}, "
            f"outside its levels {listing(map(repr, levels))}"
        )
    return places[codes]


class _Level:
    """A level that equals a text and prints as it, but is no ``str``.

    formulaic would drop the column of a text that begins with two underscores.
    """

    def __init__(self, text: str) -> None:
        self._text = text

    def __eq__(self, other: object) -> bool:
        return other == self._text

    def __hash__(self) -> int:
        return hash(self._text)

    def __repr__(self) -> str:
        return self._text


def _as_factor(code: Code, codes: Array, levels: list[Any], options: tuple[list[Any], dict[str, Any]] | None) -> Any:
    import pandas as pd
    from formulaic.transforms import C

    more, keywords = options or ([], {})
    levels = [_Level(level) if isinstance(level, str) and level.startswith("__") else level for level in levels]
    try:
        return C(pd.Series(pd.Categorical.from_codes(codes, levels)), *more, **(keywords | {"levels": None}))
    except TypeError as error:
        raise InputError(f"cannot compute the formula term {code.text}: {error}") from None


def _warn_of_similar_levels(term: str, levels: Sequence[Any]) -> None:
    """Warn of levels that differ only in case, padding or a last full stop, which are usually one level mistyped."""
    seen: dict[str, str] = {}
    for level in (level for level in levels if isinstance(level, str) and len(level) > 2):
        first = seen.setdefault(unicodedata.normalize("NFKC", level).casefold().strip().rstrip("."), level)
        if first != level:
            warn(f"{term} has the levels {first!r} and {level!r}, which count as different; spell them alike if not")
