"""Rows in groups, where each group is one observation."""

from typing import Any

import numpy as np

from cml.data.columns import Column
from cml.errors import InputError, describe_rows


class Grouped:
    """The groups count in order of first appearance."""

    def __init__(self, data: Any, labels: Column) -> None:
        self.data = data
        _, firsts, codes = np.unique(labels.complete("group").comparable(), return_index=True, return_inverse=True)
        self._leaders, self._firsts = firsts[codes], np.sort(firsts)
        self.count = len(firsts)

    def by_group(self, column: Column, label: str) -> Column:
        """Of a column with a value for each row. Any other comes back as it is."""
        if len(column) != len(self._leaders):
            return column
        values = column.complete(label).comparable()
        if len(rows := np.flatnonzero(values != values[self._leaders])):
            raise InputError(f"{label} must be the same within each group, but changes in {describe_rows(rows)}")
        return column.take(self._firsts)
