"""The rows and bounds of a set of constraints, with their numbers and labels."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.problem.constraints.nonlinear import Nonlinear
from cml.problem.differences.stencil import Region


class LinearRow(NamedTuple):
    """``coefficients @ x = target``, or ``>= target``."""

    coefficients: Array
    target: float
    equality: bool
    label: str


class ConstraintRows(Region):
    """Bounds and constraint rows as plain data, the linear rows first. ``Constraints`` adds the operations on them."""

    names: Sequence[str] = ()  # of the parameters, for the labels of bounds

    def __init__(
        self,
        lower: Array,
        upper: Array,
        linear: Sequence[LinearRow] = (),
        nonlinear: Sequence[Nonlinear] = (),
    ) -> None:
        super().__init__(lower, upper)
        self.linear = list(linear)
        self.nonlinear = [group for group in nonlinear if group.labels]
        self.matrix = np.array([row.coefficients for row in linear]).reshape(len(linear), len(lower))
        self.targets = np.array([row.target for row in linear])
        self._free_matrix = self.matrix * self.free
        self.labels = [row.label for row in linear]
        equality = [row.equality for row in linear]
        self.spans = []
        for group in self.nonlinear:
            self.spans.append(slice(len(self.labels), len(self.labels) + len(group.labels)))
            self.labels += group.labels
            equality += [group.equality] * len(group.labels)
        self.equality = np.array(equality, dtype=bool)
        self.count = len(self.labels)
        self.is_linear = np.arange(self.count) < len(linear)

    def label_of(self, number: int) -> str:
        """Of a row; or after the rows, of a lower and then of an upper bound."""
        if number < self.count:
            return self.labels[number]
        upper, place = divmod(number - self.count, len(self.lower))
        name = self.names[place] if self.names else f"parameter {place + 1}"
        return f"{name} <= {self.upper[place]:g}" if upper else f"{name} >= {self.lower[place]:g}"
