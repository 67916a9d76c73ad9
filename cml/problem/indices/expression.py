"""A log-likelihood written as text, as an index model with exact derivatives."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.columns import Kind
from cml.data.design import SCALAR, Design
from cml.data.lags import is_ordered, with_ordered
from cml.data.per_row import per_row
from cml.data.streaming import NEEDS_MEMORY, NoRowsLeft
from cml.data.tables import Table
from cml.errors import Code, InputError
from cml.expressions.functions import ONES
from cml.expressions.graph import Term
from cml.expressions.model import Column, Combination, ModelText
from cml.expressions.program import Program
from cml.expressions.varlists import columns_of, words_of
from cml.problem.indices.exact import Symbols, exact_law
from cml.problem.indices.objective import IndexColumns, IndexObjective
from cml.settings import Settings

S = TypeVar("S", bound=Settings)


def expression_objective(
    text: ModelText, term: Term, table: Table, weights: Array | None, settings: Settings
) -> IndexObjective:
    """A linear combination stays one index if its parameters appear nowhere else, and rows are independent."""
    graph, parameters = text.graph, text.parameters
    separable, keys = graph.is_elementwise(term), graph.symbols([term])
    combinations = [key for key in keys if isinstance(key, Combination)]
    by_first = {combination.terms[0][0]: combination for combination in combinations}
    members = [name for combination in combinations for name, _ in combination.terms]
    indices: list[Any] = [by_first.get(name, name) for name in parameters if name in by_first or name not in members]
    order = [name for key in indices for name in ([key] if isinstance(key, str) else [name for name, _ in key.terms])]
    if not separable or order != parameters or set(members) & set(keys):
        term, indices = text.expanded(term), list(parameters)
    columns = [key for key in graph.symbols([term]) if isinstance(key, Column) or key == ONES]
    designs = [SCALAR if isinstance(key, str) else _design(key, table) for key in indices]
    bound = IndexColumns(list(column_values(columns, table).values()), designs, [None] * len(designs))
    rows = bound.rows(table.count, weights, settings, separable)
    law = exact_law(term, Symbols(columns, indices, bound.scalars), table.count)
    return IndexObjective(law, bound.widths, rows, bound.scalars)


def _design(combination: Combination, table: Table) -> Design:
    names, columns = zip(*combination.terms, strict=True)
    ones = np.broadcast_to(1.0, (table.count, 1))
    return Design(names, tuple(ones if column is None else table.numbers(column)[:, None] for column in columns))


def column_values(keys: Sequence[Any], table: Table) -> dict[Any, Array]:
    table = with_ordered(table, (key.column for key in keys if isinstance(key, Column)))[0]
    return {
        key: np.ones(table.count) if key == ONES else table.numbers(key.column)
        for key in keys
        if not isinstance(key, str)
    }


def evaluate(term: Term, table: Table, parameters: Mapping[str, float] | None = None) -> Array:
    """A term without linear combinations, on every row."""
    symbols: dict[Any, Any] = column_values(term.graph.symbols([term]), table) | dict(parameters or {})
    with np.errstate(all="ignore"):
        values = Program(term.graph, [term])(symbols)[0]
    return values if np.ndim(values) else np.full(table.count, values)


def model_text(table: Table) -> ModelText:
    return ModelText(functools.partial(_find_column, table), table.names)


def _find_column(table: Table, name: str) -> str | None:
    place = table.find(name)
    return table.names[place] if place is not None else name if is_ordered(name, table) else None


def listed_columns(text: str, table: Table) -> list[str]:
    """One column's name, or a list as Stata types it."""
    find = functools.partial(_find_column, table)
    return [name for word in ([text] if find(text) else words_of(text)) for name in columns_of(word, find, table.names)]


def select_rows(
    table: Table, settings: S, used: Sequence[str], where: Any, dropping: Sequence[str] | None
) -> tuple[Table, S, Array | None]:
    """The rows that pass ``where`` and lack no value in the ``dropping`` columns, with their mask (None for all).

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
    for column in given.values() if dropping is not None else ():
        kept &= ~column.missing
    kept &= ~table.incomplete_rows(dropping or ())
    if not kept.any():
        raise NoRowsLeft("no rows are left after the filter and the missing values", Code.BAD_DATA_SET)
    table.refuse_missing(used, 'Pass miss="drop" to leave those rows out', kept)
    if kept.all():
        return table, settings.replace(**{name: column.stored for name, column in given.items()}), None
    rows = np.flatnonzero(kept)
    narrowed = settings.replace(**{name: column.take(rows).stored for name, column in given.items()})
    return table.subset(rows), narrowed, kept


def filter_columns(where: Any, table: Table) -> list[str]:
    """The columns that a condition reads, for data that comes in parts."""
    if not isinstance(where, str | None):
        raise InputError(NEEDS_MEMORY.format("a mask as where"))
    text = model_text(table)
    term = text.expression(where) if where else None
    return [] if term is None else streamed_columns(text, term, table)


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
        text = model_text(table)
        term = text.expression(where)
        if text.starts:
            raise InputError("where may hold no parameter")
        return np.nan_to_num(evaluate(term, table)) != 0
    mask = per_row(where, table, Settings(), "where")
    if mask.kind != Kind.FLAG or len(mask) != table.count:
        raise InputError(f"where must be a condition as text, or True or False for each of the {table.count:,} rows")
    return mask.numbers() == 1
