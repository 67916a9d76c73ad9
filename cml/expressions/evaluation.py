"""The values of a term on the rows of a table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.derived import with_derived
from cml.data.tables import Table
from cml.expressions.functions import ONES
from cml.expressions.graph import Term
from cml.expressions.program import Program
from cml.expressions.symbols import Column


def column_values(keys: Sequence[Any], table: Table) -> dict[Any, Array]:
    table = with_derived(table, (key.column for key in keys if isinstance(key, Column)))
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
