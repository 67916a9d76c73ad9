"""Stata's lists of columns, with ranges such as x1-x5 and wildcards such as x*."""

import contextlib
import fnmatch
import functools
import glob
import re
from collections.abc import Callable, Iterator, Sequence

from cml.data.derived import find_column
from cml.data.tables import Table
from cml.errors import InputError, unknown_name
from cml.expressions.tokens import MAX_LENGTH

FindColumn = Callable[[str], str | None]
_NAME = r"[^\W\d]\w*"
_LACKED = {
    rf"\b[LFDS]+\d*(?:\([\d/ ,()]+\)\.\(?|\.\(){_NAME}": ("a list of lags", "write each by itself, as in L.y L2.y"),
    r"(?<![\w.])[\w.]+#+[\w.]+": ("an interaction", "multiply the columns, or store their product as one"),
    rf"(?<![\w.])(?:[ico]|i?b(?:\d+|n|\(\w+\))|i?\d+|i\([\d/ ]+\))\.\(?(?![eE][-+]?\d){_NAME}": (
        "a factor variable",
        "store a column for each level, write (k == 2) for one, or use a formula with C(k)",
    ),
    rf"\b(?:S\d*|(?:[LFD]\d*){{2,}})\.{_NAME}": ("a time-series operator", "combine L., F. and D., as in L.D.y"),
}


@contextlib.contextmanager
def naming_stata_syntax(text: str) -> Iterator[None]:
    """Where a text cannot be read, syntax of Stata's that is lacking here is the cause to name."""
    try:
        yield
    except InputError:
        unquoted = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", " ", text) if isinstance(text, str) else ""
        for pattern, (what, advice) in _LACKED.items():
            if found := re.search(pattern, unquoted[:MAX_LENGTH]):
                raise InputError(f"{found[0]} is Stata's syntax for {what}, which is not supported; {advice}") from None
        raise


def listed_columns(text: str, table: Table) -> list[str]:
    """One column's name, or a list as Stata types it."""
    find = functools.partial(find_column, table)
    with naming_stata_syntax(text):
        words = [text] if find(text) else words_of(text)
        return [name for word in words for name in columns_of(word, find, table.names)]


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
