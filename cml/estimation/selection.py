"""The rows of a table that take part in cml.fit: where, miss and group."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.alignment import aligned
from cml.data.columns import is_pandas
from cml.data.formulas.formula import Formula
from cml.data.groups import Grouped
from cml.data.per_row import per_row
from cml.data.tables import Table, count_rows, take_rows
from cml.errors import InputError
from cml.problem.indices.model import IndexModel, listed_responses
from cml.problem.indices.selection import row_filter, select_rows
from cml.settings import Settings


class Selection(NamedTuple):
    loglik: Any
    data: Any
    settings: Settings
    group: Any
    dropped: int = 0  # rows that passed ``where``, but had missing values


def select(given: Selection, where: Any, drop: bool, call: Callable[[Any], Any]) -> Selection:
    """``call(data)`` is a plain function at its start, which shows what it reads."""
    model, data, settings, group = given[:4]
    own = _own_arrays(model) if isinstance(model, IndexModel) else []
    if data is None and not own:
        raise InputError("where and miss need data")
    parts = data if isinstance(data, tuple) else own if data is None else None
    table = Table(data, settings) if parts is None else _side_by_side(parts)
    kept = row_filter(where, table)
    wanted = int(kept.sum())
    if drop:
        used = (
            table.names
            if parts is not None
            else _named_columns(model, table)
            if isinstance(model, IndexModel)
            else _read_columns(call, data, table)
        )
        kept &= ~table.incomplete_rows(used)
        if data is not None and own:
            extra = _side_by_side([aligned(part, table.index, "a part of the model") for part in own])
            kept &= ~extra.incomplete_rows(extra.names)
        kept &= group is None or ~per_row(group, table, settings, "group", table.count).missing
    _, settings, mask, _ = select_rows(table, settings, (), kept, () if drop else None)
    if mask is None:
        return Selection(model, data, settings, group)
    rows = np.flatnonzero(mask)
    if group is not None and not isinstance(group, str):
        group = per_row(group, table, settings, "group", table.count).take(rows).stored
    data = data.subset(rows) if isinstance(data, Table) else take_rows(data, rows)
    return Selection(_on_rows(model, table, rows), data, settings, group, wanted - len(rows))


def _side_by_side(parts: Any) -> Table:
    tables = [Table(part) for part in parts if count_rows(part) is not None]
    columns = [table.column(place).stored for table in tables for place in range(len(table.names))]
    return Table({f"V{number}": column for number, column in enumerate(columns, 1)})


def _parts(model: IndexModel) -> list[Any]:
    return [*listed_responses(model.response), *(model.offsets or {}).values(), *model.equations.values()]


def _own_arrays(model: IndexModel) -> list[Any]:
    return [part for part in _parts(model) if part is not None and not isinstance(part, str)]


def _named_columns(model: IndexModel, table: Table) -> list[str]:
    named = [part for part in _parts(model)[: -len(model.equations)] if isinstance(part, str)]
    return named + [
        name for text in model.equations.values() if isinstance(text, str) for name in Formula(text, table).columns
    ]


def _on_rows(model: Any, table: Table, rows: Array) -> Any:
    if not isinstance(model, IndexModel):
        return model

    def narrowed(part: Any) -> Any:
        return (
            part
            if part is None or isinstance(part, str)
            else take_rows(aligned(part, table.index, "a part of the model"), rows)
        )

    return dataclasses.replace(
        model,
        response=[narrowed(part) for part in listed_responses(model.response)],
        equations={name: narrowed(part) for name, part in model.equations.items()},
        offsets={name: narrowed(part) for name, part in (model.offsets or {}).items()},
    )


def _read_columns(call: Callable[[Any], Any], data: Any, table: Table) -> list[str]:
    """Of the columns with gaps, those without which the function fails or gives other values."""
    if not (isinstance(data, Mapping) or (is_pandas(data) and data.ndim == 2)):
        return table.names

    def outcome(some: Any) -> Any:
        try:
            return np.asarray(call(some), float).tobytes()
        except Exception as error:  # which the fit itself will report, if it is more than a missing column
            return type(error), str(error)

    def without(key: Any) -> Any:
        return data.drop(columns=key) if is_pandas(data) else {name: part for name, part in data.items() if name != key}

    whole = outcome(data)
    return [str(key) for place, key in enumerate(data) if table.missing(place).any() and outcome(without(key)) != whole]


def grouped(given: Selection) -> tuple[Grouped, Settings]:
    """The groups, and the settings with a weight and a cluster for each."""
    data, settings = given.data, given.settings
    if isinstance(given.loglik, IndexModel) or settings.separable or settings.row or settings.lag:
        raise InputError("group is for a plain function that sees all rows; where rows are independent, use cluster")
    groups = Grouped(data, per_row(given.group, data, settings, "group", count_rows(data)))
    named = {name: value for name in ("weight", "cluster") if (value := getattr(settings, name)) is not None}
    changes = {name: per_row(value, groups, settings, name, groups.count).stored for name, value in named.items()}
    return groups, settings.replace(**changes)
