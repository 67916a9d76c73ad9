"""Finding the column names in the comments above a table that has no row of names."""

import bisect
import re
from collections import Counter
from collections.abc import Sequence

from cml.data.files.cells import are_years, is_number
from cml.data.files.grid import Row, usual_width
from cml.errors import warn

_WORD = re.compile(r"\S+")
_WIDE_GAP = re.compile(r"[^\s.#](?:\s{2,}|\t)\S")  # not the two spaces after a sentence
_BRACKETED = re.compile(r"\(.*\)|\[.*\]|-+")
_LINKING_WORDS = {"and", "are", "at", "by", "for", "from", "in", "is", "of", "on", "the", "to", "was", "with"}
_OPENING_WORDS = {"a", "an", "my", "our", "some", "the", "this"}


def commented_names(comment: Row, width: int) -> list[str] | None:
    """Return the names in a comment such as "# y x", as np.savetxt writes it, or None.

    A name that is repeated names no column.
    """
    cells = _cells(comment)
    words = " ".join(cells).replace(",", " ").split()
    # Where the delimiter gives each column a cell, the words within a cell belong together.
    for names in (cells,) if len(cells) == width and _is_delimited(comment) else (cells, words):
        if len(names) == width and names.count("") <= 1 and not any(name.endswith((":", "=")) for name in names):
            times = Counter(names)
            names = [name if times[name] == 1 else "" for name in names]
            return names if any(names) and (not any(map(is_number, times)) or are_years(names)) else None
    return None


def heading_names(comments: Sequence[Row], body: Sequence[Row]) -> tuple[list[str] | None, Row | None]:
    """Return the names in the last comment, and that row.

    Both are None if it holds no names, or if the comments above it leave that in doubt.
    """
    width = usual_width(body)
    worded = [row for row in comments if any(map(str.isalnum, "".join(row.cells)))]  # a ruled line may follow the names
    if len(worded) > 1 and all(map(_BRACKETED.fullmatch, _words(worded[-1]))):  # and so may the units
        worded.pop()
    if not worded or not (names := commented_names(last := worded[-1], width)):
        return None, None
    if len(worded) == 1:
        return names, last
    rivals = [row for row in worded[:-1] if _may_be_names(row, width)]
    laid_out = [row for row in rivals if _is_laid_out(row, body)]
    outdone = bool(laid_out) and not _is_laid_out(last, body)
    if laid_out or _is_laid_out(last, body):
        rivals = laid_out
    if outdone or _is_fragment(last, worded[-2], names, body) or (rivals and "" in names[1:]):
        line = rivals[-1].line if rivals else last.line
        warn(
            f"the comments in lines {worded[0].line} to {last.line} leave open which name belongs to which column, so "
            f"the columns are numbered. Pass read_table header={line} if that line has a name for each, or header=0"
        )
        return None, None
    if rivals:
        warn(
            f"the comment in line {last.line} is read as the names, but line {rivals[-1].line} may hold them too. "
            f"Pass read_table header={last.line} or header={rivals[-1].line}"
        )
    return names, last


def _cells(comment: Row) -> list[str]:
    return [comment.cells[0].lstrip("# "), *comment.cells[1:]]


def _words(comment: Row) -> list[str]:
    return " ".join(_cells(comment)).split()


def _may_be_names(comment: Row, width: int) -> bool:
    """Return whether a comment has a name for each column, and does not read as a title."""
    names, words = commented_names(comment, width), _words(comment)
    if not names or not all(names[1:]):
        return False
    if _is_spread(comment) or _is_delimited(comment):
        return True
    is_sentence = words[0].istitle() and all(len(word) > 2 and word.islower() for word in words[1:])
    is_phrase = words[0].lower() in _OPENING_WORDS and any(len(word) > 2 for word in words[1:2])
    return bool(names[0]) and not (is_sentence or is_phrase or _is_prose(comment))


def _is_prose(comment: Row) -> bool:
    return not _is_spread(comment) and not _is_delimited(comment) and bool(_LINKING_WORDS & set(_words(comment)[1:-1]))


def _is_laid_out(comment: Row, body: Sequence[Row]) -> bool:
    """Return whether a comment is laid out as the data are.

    It then has their delimiter, which is not the comma of a sentence, or a word above each column.
    """
    if _is_delimited(comment):
        return ", " in body[0].written or ", " not in comment.written
    return _is_spread(comment) and _places(comment, body) == list(range(usual_width(body)))


def _is_fragment(last: Row, above: Row, names: list[str], body: Sequence[Row]) -> bool:
    """Return whether the last comment has a word for each column only by chance.

    That may happen in prose, and in the last line of a heading of several lines.
    """
    if _is_delimited(last):
        return not set(names) <= {"", *_cells(last)}
    if _is_prose(last):
        return True
    places = _places(last, body)
    if places == [at for at, name in enumerate(names) if at or name]:
        return False
    is_layer = _is_spread(above) and not any(is_number(word) or word.endswith((":", "=")) for word in _words(above))
    ends_with_data = places[-1:] == [len(names) - 1] and len(last.written) <= len(body[0].written) + len(names[-1])
    if _is_spread(last):
        return not names[0] or is_layer or (ends_with_data and _has_pairs(last))
    return not names[0] or (is_layer and ends_with_data)


def _is_delimited(comment: Row) -> bool:
    """Return whether a comment is divided by a sign other than spaces, or into the cells of a sheet."""
    return comment.filled > 1 and comment.written.split() != comment.cells


def _is_spread(comment: Row) -> bool:
    """Return whether a comment has wide gaps between its words, as aligned columns do."""
    return bool(_WIDE_GAP.search(comment.written))


def _has_pairs(comment: Row) -> bool:
    """Return whether some words are only one space apart, as those of one label are."""
    return bool(re.search(r"[^\s#] \S", comment.written))


def _places(comment: Row, body: Sequence[Row]) -> list[int]:
    """Return the column of aligned text that each word of a comment stands above, or is nearest to."""
    columns = [found.span() for found in _WORD.finditer(body[0].written.expandtabs())]
    text = re.sub(r"^\s*#+", lambda mark: " " * len(mark[0]), comment.written.expandtabs())
    if len(columns) != usual_width(body):
        return []
    starts = [start for start, _ in columns]

    def nearest(word: re.Match[str]) -> int:
        first, last = (bisect.bisect(starts, edge) for edge in word.span())
        near = range(max(first - 1, 0), min(last + 1, len(columns)))
        return max(near, key=lambda at: min(word.end(), columns[at][1]) - max(word.start(), columns[at][0]))

    return list(map(nearest, _WORD.finditer(text)))
