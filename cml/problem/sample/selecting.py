"""From the data as it was given to its Sample: where, missing values, lags and weights."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array, every, some
from cml.data.alignment import aligned, index_of
from cml.data.base_source import Source
from cml.data.clusters import ways_of
from cml.data.columns import Column, is_pandas
from cml.data.derived import lags_among, with_derived
from cml.data.lags import Lagged
from cml.data.per_row import counted, per_row
from cml.data.streaming import NoRowsLeft
from cml.data.tables import Table, count_rows, take_rows, without_column
from cml.errors import Code, InputError, describe_rows, listing, warn
from cml.expressions.conditions import lacking_rows
from cml.expressions.graph import Term
from cml.problem.sample.sample import PER_ROW, Sample, Selection
from cml.problem.sample.weights import check_weights
from cml.problem.sample.where import row_filter
from cml.settings import Settings

ADVICE = 'Pass miss="drop" to leave those rows out'
_CODES = dict.fromkeys(("weight", "sigma"), Code.BAD_WEIGHTS) | dict.fromkeys(("cluster", "group"), Code.UNKNOWN)


class Needs(NamedTuple):
    """What a model reads. Nothing is known of a plain function until ``call(data)`` shows it."""

    columns: Sequence[str] = ()
    terms: Sequence[Term] = ()  # which tell row by row whether a gap in those columns matters
    arrays: Sequence[Any] = ()  # the model's own, with a row for each of the data's
    call: Callable[[Any], Any] | None = None
    complete: Sequence[str] = ()  # columns whose gaps leave rows out in any case
    weighted: bool = False  # whether rows of weight 0 are left out
    table: bool = False  # whether the data must be a table, even if no column is read


def select_sample(
    data: Any, settings: Settings, selection: Selection | None = None, needs: Needs | None = None
) -> Sample:
    """Lags are taken before any row is left out, and a row that needs one from outside the data takes no part."""
    selection, needs = selection or Selection(), needs or Needs()
    if isinstance(data, Source):  # each of its parts has a sample of its own
        return Sample(data, settings)
    index = data.index if isinstance(data, Table) else index_of(data)
    index = index_of(*needs.arrays) if index is None else index
    choosing = selection.where is not None or selection.drop or needs.complete or needs.weighted
    tabular = choosing or needs.columns or needs.table or isinstance(data, Table)
    table = _as_table(data, settings, needs.arrays, index) if tabular else None
    columns = _read_columns(table or data, index, settings, selection.group)
    if table is None or not (choosing or needs.columns):
        _check_columns(columns, None)
        return Sample(data, settings, selection, table, index, columns=columns)
    by_row = {name: ways for name, ways in columns.items() if "group" not in columns or len(ways[0]) == table.count}
    for name, ways in by_row.items():
        for column in ways:
            counted(column, table.count, PER_ROW[name], "rows")
    kept, lags = row_filter(selection.where, table), lags_among([*needs.columns, *needs.complete], table)
    table = with_derived(table, [*needs.columns, *needs.complete])
    if lags:
        kept &= ~_lacking(needs, table, lambda name: ~lags[name].known if name in lags else np.zeros_like(kept))
    passed, gaps = np.count_nonzero(kept), _lacking(needs, table, table.missing)
    if selection.drop:
        kept &= ~(gaps | _unnamed_gaps(data, table, needs))
    if selection.drop or needs.complete:
        kept &= ~np.any(
            [table.incomplete_rows(needs.complete), *(one.missing for ways in by_row.values() for one in ways)], 0
        )
    if not some(kept):
        cause = "every row has a missing value" if passed else "no row passes where"
        raise NoRowsLeft(f"no rows are left: {cause}", Code.BAD_DATA_SET)
    if some(gaps & kept):
        table.refuse_missing(needs.columns, ADVICE, gaps & kept)
    _check_columns(by_row, kept)
    dropped = int(passed - np.count_nonzero(kept))
    if needs.weighted and "weight" in columns:
        kept &= columns["weight"][0].numbers() > 0
    _warn_of_crossing_lags(lags, by_row.get("cluster", ()), kept, needs, table)
    if every(kept):
        return Sample(table if isinstance(data, Table) else data, settings, selection, table, index, columns=columns)
    table = table.subset(rows := np.flatnonzero(kept))
    data = table if isinstance(data, Table) else take_rows(_in_order(data, index), rows)
    return Sample(data, settings, selection, table, index, kept, dropped, columns)


def with_gaps_of(values: Array, data: Any, settings: Settings) -> Array:
    """NaN in the rows where a function's ``values`` are NaN and its data has a gap, and 0 in the others."""
    if not some(undefined := np.isnan(values)) or count_rows(data) != len(values):
        return np.zeros(len(values))
    table = _as_table(data, settings, (), index_of(data))
    return np.where(undefined & table.incomplete_rows(table.names), np.nan, 0.0)


def _as_table(data: Any, settings: Settings, arrays: Sequence[Any], index: Any) -> Table:
    if data is None and not arrays:
        raise InputError("where and miss need data")
    if data is None or isinstance(data, tuple):
        table = _side_by_side(arrays if data is None else data, index)
    else:
        table = copy.copy(data) if isinstance(data, Table) else Table(data, settings)
    table.index = index if index is None or len(index) == table.count else None
    return table


def _side_by_side(parts: Sequence[Any], index: Any) -> Table:
    tables = [Table(aligned(part, index, "a part of the data")) for part in parts if count_rows(part) is not None]
    columns = [table.column(place).stored for table in tables for place in range(len(table.names))]
    return Table({f"V{number}": column for number, column in enumerate(columns, 1)})


def _in_order(data: Any, index: Any) -> Any:
    """The Series of a dict may each have an order of their own, which a mask knows nothing of."""
    if isinstance(data, dict):
        return {name: aligned(part, index, f"column {name!r}") for name, part in data.items()}
    return data


def _read_columns(data: Any, index: Any, settings: Settings, group: Any) -> dict[str, list[Column]]:
    """Copies, since the caller may fill the same arrays anew for the next fit."""

    def read(value: Any, label: str) -> Column:
        column = per_row(aligned(value, index, label), data, settings, label)
        return column.copy() if isinstance(column.stored, np.ndarray | list) or is_pandas(column.stored) else column

    given = {name: group if name == "group" else getattr(settings, name, None) for name in PER_ROW}
    return {
        name: [read(way, PER_ROW[name]) for way in (ways_of(value) if name == "cluster" else [value])]
        for name, value in given.items()
        if value is not None and not (name == "sigma" and isinstance(value, float | int | np.number))
    }


def _check_columns(columns: dict[str, list[Column]], kept: Array | None) -> None:
    """Before any row is left out, so that messages count rows as the user does."""
    for name, ways in columns.items():
        for column in ways:
            if len(rows := np.flatnonzero(column.missing & (True if kept is None else kept))):
                fault = "NaN or infinite" if name == "weight" else "missing"
                code = _CODES.get(name, Code.UNDEFINED_AT_START)
                raise InputError(f"{PER_ROW[name]} is {fault} in {describe_rows(rows)}. {ADVICE}", code)
    if "weight" in columns:
        weights = columns["weight"][0].numbers()
        check_weights(weights if kept is None else np.where(kept, weights, 0.0))


def _lacking(needs: Needs, table: Table, gaps: Callable[[str], Array]) -> Array:
    found = np.zeros(table.count, dtype=bool)
    for name in needs.columns:
        found |= gaps(name)
    return lacking_rows(needs.terms, table, gaps) if needs.terms and some(found) else found


def _unnamed_gaps(data: Any, table: Table, needs: Needs) -> Array:
    """In the model's own arrays, and in what a plain function reads."""
    if needs.call:
        return table.incomplete_rows([at for at in range(len(table.names)) if _is_read(needs.call, data, table, at)])
    own = _side_by_side(needs.arrays, table.index) if needs.arrays else None
    if own is not None and own.count != table.count:
        raise InputError(f"the model's arrays have {own.count:,} rows, but the data has {table.count:,}")
    return np.zeros(table.count, dtype=bool) if own is None else own.incomplete_rows(own.names)


def _is_read(call: Callable[[Any], Any], data: Any, table: Table, place: int) -> bool:
    """Whether a column has gaps, and the function fails or gives other values without it."""

    def outcome(given: Any) -> Any:
        try:
            return np.asarray(call(given), float).tobytes()
        except Exception as error:  # which the fit itself will report, if it is more than a missing column
            return type(error), str(error)

    if not some(table.missing(place)):
        return False
    return (fewer := without_column(data, table.names[place])) is None or bool(outcome(fewer) != outcome(data))


def _warn_of_crossing_lags(
    lags: dict[str, Lagged], clusters: Sequence[Column], kept: Array, needs: Needs, table: Table
) -> None:
    """With two ways, such as firms and years, a lag need only stay within one."""
    if not (lags and clusters):
        return

    def crossing(column: Column) -> Array:
        labels = np.asarray(column.labels(), dtype=object)
        crossed = {name: (labels[one.first] != labels) | (labels[one.last] != labels) for name, one in lags.items()}
        return kept & _lacking(needs, table, lambda name: crossed.get(name, np.zeros_like(kept)))

    if len(rows := min((np.flatnonzero(crossing(column)) for column in clusters), key=len)):
        warn(
            f"{listing(name for name in lags if name not in ('_n', '_N'))} reaches into another cluster in "
            f"{describe_rows(rows)}: lags follow the order of the rows, and know no panels. Leave those rows out, "
            'as with where="id == L.id"'
        )
