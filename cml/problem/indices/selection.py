"""Choosing columns and rows of a table by text."""

import functools
import re
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.columns import Kind
from cml.data.lags import is_ordered, with_ordered
from cml.data.per_row import per_row
from cml.data.streaming import NEEDS_MEMORY, NoRowsLeft
from cml.data.tables import Table
from cml.errors import Code, InputError
from cml.expressions.graph import Term
from cml.expressions.model import ModelText
from cml.expressions.tokens import Source
from cml.expressions.varlists import columns_of, words_of
from cml.problem.indices.expression import evaluate, find_column, model_text
from cml.settings import Settings

S = TypeVar("S", bound=Settings)
_TEXT_TEST = re.compile(r"""(`[^`]+`|(?<![\w.])[^\W\d][\w.]*)\s*(==|!=|~=)\s*("[^"]*"|'[^']*')""")


def listed_columns(text: str, table: Table) -> list[str]:
    """One column's name, or a list as Stata types it."""
    find = functools.partial(find_column, table)
    return [name for word in ([text] if find(text) else words_of(text)) for name in columns_of(word, find, table.names)]


def select_rows(
    table: Table, settings: S, used: Sequence[str], where: Any, dropping: Sequence[str] | None
) -> tuple[Table, S, Array | None, int]:
    """The rows that pass ``where`` and lack no value in the ``dropping`` columns, with their mask (None for all);
    and how many passed, but lack one.

    Lags are taken before any row is left out, and a row whose lag lies outside the data takes no part.
    """
    given = {
        name: per_row(value, table, settings, name, table.count)
        for name in ("weight", "cluster")
        if (value := getattr(settings, name)) is not None
    }
    kept = row_filter(where, table)
    table, within = with_ordered(table, [*used, *(dropping or ())])
    kept &= within
    passed = np.count_nonzero(kept)
    for column in given.values() if dropping is not None else ():
        kept &= ~column.missing
    kept &= ~table.incomplete_rows(dropping or ())
    if not kept.any():
        raise NoRowsLeft("no rows are left after the filter and the missing values", Code.BAD_DATA_SET)
    table.refuse_missing(used, 'Pass miss="drop" to leave those rows out', kept)
    if kept.all():
        return table, settings.replace(**{name: column.stored for name, column in given.items()}), None, 0
    rows = np.flatnonzero(kept)
    narrowed = settings.replace(**{name: column.take(rows).stored for name, column in given.items()})
    return table.subset(rows), narrowed, kept, int(passed - len(rows))


def filter_columns(where: Any, table: Table) -> list[str]:
    """The columns that a condition reads, for data that comes in parts."""
    if not isinstance(where, str | None):
        raise InputError(NEEDS_MEMORY.format("a mask as where"))
    if not where:
        return []
    where, table, tested = _with_text_tests(where, table)
    text = model_text(table)
    return [tested.get(name, name) for name in streamed_columns(text, text.expression(where), table)]


def _with_text_tests(where: str, table: Table) -> tuple[str, Table, dict[str, str]]:
    """Each ``state == "treated"`` becomes a column of 0 and 1. The dict gives the column behind each."""
    flags, tested = dict[str, Array](), dict[str, str]()

    def replaced(test: re.Match[str]) -> str:
        name, label = test[1].strip("`"), f"test {len(flags) + 1} of where"
        if table.is_numeric(name):
            raise InputError(f"where compares the numbers of column {name!r} with the text {test[3]}")
        same = table.frame([name])[name].astype(str).to_numpy(object, na_value="") == test[3][1:-1]
        flags[label], tested[label] = np.where(table.missing(name), np.nan, same == (test[2] == "==")), name
        return f"`{label}`"

    return _TEXT_TEST.sub(replaced, Source(where).text), table.extended(flags), tested


def streamed_columns(text: ModelText, term: Term, table: Table) -> list[str]:
    """A part of the data does not know the rows before it."""
    columns = text.columns(term)
    if not text.graph.is_elementwise(term) or any(is_ordered(name, table) for name in columns):
        raise InputError(NEEDS_MEMORY.format("@cum, @sum, _n or a lag"))
    return columns


def row_filter(where: Any, table: Table) -> Array:
    """The rows that pass a condition, given as text or as a mask. A missing value does not pass."""
    if where is None:
        return np.ones(table.count, dtype=bool)
    if isinstance(where, str):
        where, table, _ = _with_text_tests(where, table)
        text = model_text(table)
        term = text.expression(where)
        if text.starts:
            raise InputError("where may hold no parameter")
        return np.nan_to_num(evaluate(term, table)) != 0
    mask = per_row(where, table, Settings(), "where")
    if mask.kind != Kind.FLAG or len(mask) != table.count:
        raise InputError(f"where must be a condition as text, or True or False for each of the {table.count:,} rows")
    return mask.numbers() == 1
