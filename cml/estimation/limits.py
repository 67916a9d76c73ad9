"""Limits: confidence limits that behave like a K x 2 array."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.inference.inversion.combination import describe_sides
from cml.inference.inversion.limits import Intervals, warn_of_failures
from cml.problem.parameters import Names
from cml.report.tables import Grid, Report, Reported, data_frame, number


class Limits(Reported):
    """Lower and upper limits, a row per parameter; index it by position or by name.

    ``status`` has the same shape: "found", "at a constraint", "unbounded" (the limit is infinite),
    "failed" or "stopped" (it is NaN); "found" may go on to say how.
    ``better`` is a higher maximum that turned up on the way, or None.
    """

    def __init__(self, intervals: Intervals, names: Sequence[str], estimates: Array, method: str, alpha: float) -> None:
        warn_of_failures(intervals, names)
        self.names = list(names)
        self.estimates = estimates
        self.method = method
        self.alpha = alpha
        self.values = np.array([[limit for limit, _ in sides] for sides in intervals.sides]).reshape(-1, 2)
        self.status = np.array([[status for _, status in sides] for sides in intervals.sides], dtype=object).reshape(
            -1, 2
        )
        self.better = intervals.better

    @property
    def lower(self) -> Array:
        return self.values[:, 0]

    @property
    def upper(self) -> Array:
        return self.values[:, 1]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype)

    def __getitem__(self, key: Any) -> Any:
        return self.values[Names(self.names).locate(key) if isinstance(key, str) else key]

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Array]:
        return iter(self.values)

    def to_frame(self) -> Any:
        columns = {"estimate": self.estimates, "lower": self.lower, "upper": self.upper}
        return data_frame(columns | {"lower_status": self.status[:, 0], "upper_status": self.status[:, 1]}, self.names)

    def remarks(self) -> list[str]:
        return [describe_sides(pair) for pair in self.status]

    def _report(self) -> Report:
        rows = [
            [name, *map(number, (estimate, *pair)), remark]
            for name, estimate, pair, remark in zip(
                self.names, self.estimates, self.values, self.remarks(), strict=True
            )
        ]
        title = f"{100 * (1 - self.alpha):g}% confidence limits ({self.method})"
        return Report(title, grids=[Grid(["Parameter", "Estimate", "Lower", "Upper", ""], rows)])
