"""Derived columns, which an expression may name though the data lacks them: lags, and tests for gaps or text."""

import re
from collections.abc import Iterable

import numpy as np

from cml.arrays import Array
from cml.data.lags import Lagged, lagged
from cml.data.tables import Table

_GAP_TEST, _TEXT_TEST = re.compile(r"missing\((.+)\)", re.DOTALL), re.compile(r'(.+?) == "(.*)"', re.DOTALL)


def missing_test(column: str) -> str:
    """Return the name of the derived column that is 1 where this column is missing."""
    return f"missing({column})"


def text_test(column: str, text: str) -> str:
    """Return the name of the derived column that is 1 where this column equals the text."""
    return f'{column} == "{text}"'


def source_of(name: str, table: Table) -> str:
    """Return the name of the column that a test reads. Any other name comes back as it is."""
    test = None if table.find(name) is not None else _GAP_TEST.fullmatch(name) or _TEXT_TEST.fullmatch(name)
    return test[1] if test else name


def find_column(table: Table, name: str) -> str | None:
    """Return the data's own spelling of a column's name, or the name itself if it is a lag, or else None."""
    place = table.find(name)
    return table.names[place] if place is not None else name if lagged(name, table) else None


def lags_among(names: Iterable[str], table: Table) -> dict[str, Lagged]:
    """Compute those of the names that are lags, and not columns of the table."""
    return {name: found for name in names if table.find(name) is None and (found := lagged(name, table))}


def with_derived(table: Table, names: Iterable[str]) -> Table:
    """Return the table, extended by the derived columns among these names."""
    if not (wanted := [name for name in dict.fromkeys(names) if table.find(name) is None]):
        return table
    lags = lags_among([source_of(name, table) for name in wanted], table)
    table = table.extended({name: one.values for name, one in lags.items()})
    return table.extended({name: _tested(name, table) for name in wanted if source_of(name, table) != name})


def _tested(name: str, table: Table) -> Array:
    """Compute the column of a test for missing values or for some text."""
    source = source_of(name, table)
    if not (test := _TEXT_TEST.fullmatch(name)):
        return 1.0 * table.column(source).missing
    same = table.frame([source])[source].astype(str).to_numpy(object, na_value="") == test[2]
    # As in Stata, a gap in a column of text is the empty text.
    return np.where(table.missing(source), np.nan if test[2] else 1.0, same)
