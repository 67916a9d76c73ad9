"""Matching pandas objects by their row labels, as pandas itself would."""

from collections.abc import Mapping
from typing import Any

from cml.data.columns import is_pandas
from cml.errors import InputError


def index_of(*candidates: Any) -> Any:
    """Return the row labels of the first candidate that has any. In a dict or tuple, its first pandas column counts."""
    for data in candidates:
        if is_pandas(data):
            return data.index
        parts = data.values() if isinstance(data, Mapping) else data if isinstance(data, tuple) else ()
        if (found := next((part.index for part in parts if is_pandas(part)), None)) is not None:
            return found
    return None


def aligned(values: Any, index: Any, label: str) -> Any:
    """Reorder a pandas object to follow the index, if it has all those labels. Anything else goes by position."""
    if index is None or not is_pandas(values) or values.index is index or values.index.equals(index):
        return values
    own = values.index
    if len(own) < len(index) or own.nlevels != index.nlevels or not index.isin(own).all():
        return values
    if own.is_unique and index.is_unique:
        return values.reindex(index)
    if len(own) == len(index) and own.isin(index).all():
        raise InputError(
            f"{label} has the data's row labels in another order, but some repeat, so its rows cannot be matched. "
            "Make it a column of the data, or pass its values in the data's order"
        )
    return values
