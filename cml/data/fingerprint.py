"""Hashing the numeric columns of data, to tell whether two data sets are the same whatever their containers."""

import hashlib
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table


def numeric_columns(data: Any) -> Iterator[Array]:
    """Yield the numeric columns of tables and arrays, also within dicts, tuples and lists. Anything else has none."""
    if isinstance(data, Mapping | tuple) or (isinstance(data, list) and not all(map(np.isscalar, data))):
        for part in data.values() if isinstance(data, Mapping) else data:
            yield from numeric_columns(part)
    elif isinstance(data, Table) or (hasattr(data, "columns") and hasattr(data, "shape") and not hasattr(data, "dask")):
        table = data if isinstance(data, Table) else Table(data)
        yield from (
            table.numbers(at)
            for at, name in enumerate(table.names)
            if table.is_numeric(at) and name not in table.problems
        )
    elif (
        (isinstance(data, list) or hasattr(data, "__array__"))
        and (array := np.asarray(data)).dtype.kind in "fiub"
        and array.ndim
    ):
        yield from array.reshape(len(array), -1).T.astype(float)


def column_digests(data: Any) -> set[bytes]:
    """Return the SHA-256 digest of each numeric column. Adding 0.0 makes -0.0 hash as 0.0."""
    return {hashlib.sha256((column + 0.0).tobytes()).digest() for column in numeric_columns(data)}
