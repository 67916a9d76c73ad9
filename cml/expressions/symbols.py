"""The keys of the symbols in a model's text. A parameter's key is its name."""

from typing import NamedTuple

MISSING = ("missing", ".")  # Stata's dot


class Column(NamedTuple):
    column: str


class Text(NamedTuple):
    """In quotes. The second field keeps it apart from a column of that name, as tuples compare by their fields."""

    text: str
    is_text: bool = True


class Combination(NamedTuple):
    """``{name: columns}``, with the column (None for a constant) of each of its parameters."""

    name: str
    terms: tuple[tuple[str, str | None], ...]
