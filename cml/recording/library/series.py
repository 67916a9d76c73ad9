"""The methods of a pandas Series that likelihoods use beyond arithmetic: ``shift`` and ``groupby``."""

from typing import Any

import numpy as np

from cml.recording.library.reductions import sum_by_group


def shifted(series: Any, periods: int, fill: Any) -> Any:
    """Shift the values by some periods and fill the gap, as ``Series.shift`` does."""
    gap = np.ones(abs(periods)) * fill
    return np.concatenate([gap, series[:-periods]] if periods > 0 else [series[-periods:], gap])


class Grouped:
    """What ``groupby`` returns for a tracer."""

    def __init__(self, series: Any, labels: Any, sort: bool) -> None:
        import pandas as pd

        self._series = series
        self._codes, levels = pd.factorize(np.asarray(labels), sort=sort)
        self._count = len(levels)

    def sum(self) -> Any:
        return sum_by_group(self._series, self._codes, self._count)

    def mean(self) -> Any:
        return (self.sum().T / np.bincount(self._codes)).T

    def transform(self, name: str) -> Any:
        return getattr(self, name)()[self._codes]
