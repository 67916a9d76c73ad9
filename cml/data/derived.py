"""Columns that a text may name though the data lacks them: lags, and tests for a gap or for some text."""

import re
from collections.abc import Iterable

import numpy as np

from cml.arrays import Array
from cml.data.lags import Lagged, lagged
from cml.data.tables import Table

_GAP_TEST, _TEXT_TEST = re.compile(r"missing\((.+)\)", re.DOTALL), re.compile(r'(.+?) == "(.*)"', re.DOTALL)


def gap_test(column: str) -> str:
    return f"missing({column})"


def text_test(column: str, text: str) -> str:
    return f'{column} == "{text}"'


def source_of(name: str, table: Table) -> str:
    """The column that a test reads; any other name as it is."""
    test = None if table.find(name) is not None else _GAP_TEST.fullmatch(name) or _TEXT_TEST.fullmatch(name)
    return test[1] if test else name


def find_column(table: Table, name: str) -> str | None:
    """The data's own spelling of a column, or the name of a lag."""
    place = table.find(name)
    return table.names[place] if place is not None else name if lagged(name, table) else None


def lags_among(names: Iterable[str], table: Table) -> dict[str, Lagged]:
    return {name: found for name in names if table.find(name) is None and (found := lagged(name, table))}


def with_derived(table: Table, names: Iterable[str]) -> Table:
    if not (wanted := [name for name in dict.fromkeys(names) if table.find(name) is None]):
        return table
    lags = lags_among([source_of(name, table) for name in wanted], table)
    table = table.extended({name: one.values for name, one in lags.items()})
    return table.extended({name: _tested(name, table) for name in wanted if source_of(name, table) != name})


def _tested(name: str, table: Table) -> Array:
    source = source_of(name, table)
    if not (test := _TEXT_TEST.fullmatch(name)):
        return 1.0 * table.column(source).missing
    same = table.frame([source])[source].astype(str).to_numpy(object, na_value="") == test[2]
    # As in Stata, a gap in a column of text is the empty text.
    return np.where(table.missing(source), np.nan if test[2] else 1.0, same)
