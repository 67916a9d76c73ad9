"""Panel data: rows in groups, where each group is one observation."""

import numpy as np

from cml.data.columns import Column
from cml.errors import InputError, describe_rows


class Groups:
    """The groups of a panel, numbered in order of first appearance. ``codes`` holds each row's group."""

    def __init__(self, column: Column) -> None:
        _, firsts, codes = np.unique(column.complete("group").comparable(), return_index=True, return_inverse=True)
        self._firsts = np.sort(firsts)
        self.codes = np.searchsorted(self._firsts, firsts)[codes]
        self.count, self.labels = len(firsts), column.labels()[self._firsts]

    def by_group(self, column: Column, label: str) -> Column:
        """Reduce a column with a value for each row to one for each group. It must be constant within groups.

        A column of any other length comes back as it is.
        """
        if len(column) != len(self.codes):
            return column
        values = column.complete(label).comparable()
        if len(rows := np.flatnonzero(values != values[self._firsts][self.codes])):
            raise InputError(f"{label} must be the same within each group, but changes in {describe_rows(rows)}")
        return column.take(self._firsts)
