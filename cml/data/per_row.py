"""Arguments with a value for each row, such as weights and clusters: a column's name, or the values themselves."""

from typing import Any

from cml.data.alignment import aligned, index_of
from cml.data.columns import Column
from cml.data.sources import as_table
from cml.data.tables import Table
from cml.errors import Code, InputError
from cml.settings import Settings


def per_row(value: Any, data: Any, settings: Settings, label: str, count: int | None = None) -> Column:
    """Return the column that an argument names or holds, matched to the data's rows.

    With ``count``, the number of values is checked too.
    """
    retcode = Code.BAD_WEIGHTS if label == "weight" else Code.UNKNOWN
    if isinstance(value, str):
        try:
            table = as_table(data, settings)
            place = table.position(value)
        except InputError as error:
            raise InputError(f"{label} names a column: {error}", retcode) from None
        column = table.column(place, retcode)
    else:
        column = Column(
            aligned(value, data.index if isinstance(data, Table) else index_of(data), label), label, retcode
        )
    return counted(column, count, label, "rows")


def counted(column: Column, count: int | None, label: str, units: str) -> Column:
    """Return the column, after checking that it has ``count`` values if that is given."""
    if count is not None and len(column) != count:
        retcode = Code.BAD_WEIGHTS if label == "weight" else Code.UNKNOWN
        raise InputError(f"{label} has {len(column):,} values for {count:,} {units}", retcode)
    return column
