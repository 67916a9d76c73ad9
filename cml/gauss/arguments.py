"""GAUSS's ways of naming data sets and columns."""

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from cml.arrays import Array, as_floats
from cml.data.sources import as_table, open_source
from cml.data.tables import Table
from cml.errors import InputError
from cml.problem.sample.sample import Sample
from cml.problem.sample.selecting import select_sample
from cml.settings import Settings
from cml.settings.fields import S


def is_nothing(value: Any) -> bool:
    """None, a lone 0 or a lone missing value."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    while isinstance(value, list | tuple) and len(value) == 1:
        value = value[0]
    return value is None or (isinstance(value, Real) and (value == 0 or math.isnan(value)))


def column_positions(table: Table, columns: Any, label: str) -> list[int]:
    """Positions from names, or from numbers that count from 1."""
    positions = []
    for column in np.array(columns, dtype=object).reshape(-1).tolist():
        if isinstance(column, str):
            positions.append(table.position(column))
        elif isinstance(column, int | Real) and float(column).is_integer() and 1 <= float(column) <= len(table.names):
            positions.append(int(float(column)) - 1)
        else:
            raise InputError(f"{label} holds {column!r}, but the columns are numbered 1 to {len(table.names)}")
    return positions


def by_name(table: Table, value: Any, label: str) -> Any:
    """A setting that may be a column number, as that column's name."""
    if is_nothing(value):
        return None
    is_one = isinstance(value, Real) or (isinstance(value, list | tuple | np.ndarray) and len(value) == 1 < table.count)
    return table.names[column_positions(table, value, label)[0]] if is_one else value


def numbered_settings(table: Table, settings: S, names: Iterable[str]) -> S:
    """With names in place of column numbers."""
    changes = {name: by_name(table, getattr(settings, name), name) for name in names}
    if isinstance(pair := settings.cluster, list | tuple) and len(pair) == 2 < table.count:
        changes["cluster"] = [by_name(table, way, "cluster") for way in pair]
    return settings.replace(**changes)


def select_data(dataset: Any, columns: Any, settings: Settings) -> Sample:
    """Its data is the matrix that ``fct`` receives, or a Source. Weights and clusters may name other columns."""
    if callable(columns):
        raise InputError("the arguments are dataset, vars, fct and start; pass 0 as vars for all columns")
    if is_nothing(dataset):
        return select_sample(None, settings)
    source = open_source(dataset, settings) if settings.separable or settings.row else None
    table = as_table(source or dataset, settings)
    chosen = range(len(table.names)) if is_nothing(columns) else column_positions(table, columns, "vars")
    settings = numbered_settings(table, settings, ("weight", "cluster"))
    if source is not None:
        source.selected = [table.names[place] for place in chosen]
        return Sample(source, settings)
    return replace(select_sample(table, settings), data=table.select(chosen))


def shaped(value: Any, shape: tuple[int, ...], label: str) -> Array:
    """A lone missing value stands for a whole missing array, as in GAUSS."""
    array = as_floats(value, label)
    if array.size == 1 and np.isnan(array).all():
        return np.full(shape, np.nan)
    if array.size != np.prod(shape):
        raise InputError(f"{label} must have shape {shape} to match the estimates, but has shape {array.shape}")
    return array.reshape(shape)
