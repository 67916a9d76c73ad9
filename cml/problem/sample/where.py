"""The rows that pass a condition."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.columns import Kind
from cml.data.derived import source_of
from cml.data.per_row import per_row
from cml.data.streaming import NEEDS_MEMORY
from cml.data.tables import Table
from cml.errors import InputError, warn
from cml.expressions.conditions import with_missing_as_infinite
from cml.expressions.evaluation import evaluate
from cml.expressions.graph import Term
from cml.expressions.model import ModelText
from cml.expressions.tokens import StataText
from cml.settings import Settings


def row_filter(where: Any, table: Table) -> Array:
    """The condition is text or a mask. A row for which it is missing does not pass, except by Stata's rule."""
    if where is None:
        return np.ones(table.count, dtype=bool)
    if not isinstance(where, str):
        mask = per_row(where, table, Settings(), "where")
        if mask.kind != Kind.FLAG or len(mask) != table.count:
            raise InputError(
                f"where must be a condition as text, or True or False for each of the {table.count:,} rows"
            )
        return mask.numbers() == 1
    text = ModelText(table)
    term = text.expression(where)
    if text.starts:
        raise InputError("where may hold no parameter")
    passing = np.nan_to_num(evaluate(term, table)) != 0
    if not isinstance(where, StataText):
        return passing
    in_stata = evaluate(with_missing_as_infinite(term), table) != 0
    if count := np.count_nonzero(in_stata != passing):
        warn(
            f"in a Stata command a missing value is above every number, so {count:,} rows with one pass the if "
            "clause. To leave them out, add & !missing(...)"
        )
    return in_stata


def filter_columns(where: Any, table: Table) -> list[str]:
    """The columns that a condition reads, for data that comes in parts."""
    if not isinstance(where, str | None):
        raise InputError(NEEDS_MEMORY.format("a mask as where"))
    text = ModelText(table)
    return streamed_columns(text, text.expression(where), table) if where else []


def streamed_columns(text: ModelText, term: Term, table: Table) -> list[str]:
    """A part of the data does not know the rows before it."""
    columns = [source_of(name, table) for name in text.columns(term)]
    if not text.graph.is_elementwise(term) or any(table.find(name) is None for name in columns):
        raise InputError(NEEDS_MEMORY.format("@cum, @sum, _n or a lag"))
    return columns
