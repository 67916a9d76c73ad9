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
    """Confidence intervals for K parameters, as `Result.conf_int` returns them.

    It prints as a table, and otherwise behaves as a K x 2 array of the lower and the upper confidence limits:
    ``np.asarray`` converts it, and it can be indexed by position or by a parameter's name.

    Attributes
    ----------
    values : ndarray
        The K x 2 confidence limits.
    status : ndarray of str
        For each confidence limit, how the search for it ended. ``"found"`` may go on to say how. ``"at a constraint"``
        is the end of the feasible values, and ``"unbounded"`` is infinite. After ``"failed"``, and after ``"stopped"``
        by ``max_time`` or Ctrl-C, it is NaN.
    names : list of str
        The parameters' names.
    estimates : ndarray
        Their estimates.
    method : str
        The method, as the title of the table names it.
    alpha : float
        The intervals have the level ``1 - alpha``.
    better : ndarray or None
        The parameters at a higher maximum than the fit's, if the search met one. Fit again from there.

    Examples
    --------
    >>> looms = cml.datasets.load("warpbreaks")
    >>> result = cmlcount.poisson("breaks ~ wool + tension", looms, bounds={"wool[T.B]": (-0.15, None)})
    >>> limits = result.conf_int("lr")
    >>> print(limits["wool[T.B]"].round(3), limits.status[1])
    [-0.15  -0.096] ['at a constraint' 'found']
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
        """The lower confidence limit of each parameter."""
        return self.values[:, 0]

    @property
    def upper(self) -> Array:
        """The upper confidence limit of each parameter."""
        return self.values[:, 1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of ``values``, (K, 2)."""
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
        """Give the confidence intervals as a data frame.

        Returns
        -------
        DataFrame
            A row for each parameter, with ``estimate``, ``lower``, ``upper``, ``lower_status`` and ``upper_status``.
        """
        columns = {"estimate": self.estimates, "lower": self.lower, "upper": self.upper}
        return data_frame(columns | {"lower_status": self.status[:, 0], "upper_status": self.status[:, 1]}, self.names)

    def remarks(self) -> list[str]:
        """Describe the statuses, as the printed table does.

        Returns
        -------
        list of str
            For each parameter a text such as ``"lower at a constraint"``, which is empty if both sides were simply
            found.
        """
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
