"""Stata's lists of columns, with ranges such as x1-x5 and wildcards such as x*."""

import fnmatch
import glob
import re
from collections.abc import Callable, Sequence

from cml.errors import InputError, unknown_name

FindColumn = Callable[[str], str | None]


def words_of(text: str) -> list[str]:
    """Backticks keep a name whole."""
    return [word.strip("`") for word in re.findall(r"`[^`]*`|[^\s-]+(?:\s?-\s?[^\s-]+)+|\S+", text)]


def columns_of(word: str, find: FindColumn, known: Sequence[str]) -> list[str]:
    """In the order of the data."""
    if (column := find(word)) is not None:
        return [column]
    ends = [find(end.strip()) for end in word.split("-")]
    if len(ends) == 2 and all(end in known for end in ends):
        first, last = (known.index(end) for end in ends)
        if first > last:
            raise InputError(f"the range {word} runs backwards: {ends[1]} comes first in the data")
        return list(known[first : last + 1])
    pattern = "".join(letter if letter in "*?" else glob.escape(letter) for letter in word)
    if matches := [name for name in known if fnmatch.fnmatchcase(name, pattern)]:
        return matches
    raise InputError(unknown_name("column", word, known))
