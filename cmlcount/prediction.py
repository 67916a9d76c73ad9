"""A fitted model applied to rows of data: its indices, and average marginal effects."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table
from cmlcount.sample import Specification

_STEP = 1e-4


class Applied:
    """The indices of every row of a table."""

    def __init__(self, specification: Specification, x: Array, table: Table, exposure: Array | None) -> None:
        self.family = specification.family
        self.matrices, self.indices = [], []
        begin = 0
        for design, offset in zip(specification.designs(table), specification.offsets(exposure), strict=True):
            matrix = design.take(slice(None))
            matrix = np.ones((table.count, 1)) if matrix is None else matrix
            self.matrices.append(matrix)
            self.indices.append(matrix @ x[begin : begin + matrix.shape[1]] + (0.0 if offset is None else offset))
            begin += matrix.shape[1]

    def weighted_mean(self, weights: Array) -> Array:
        """Per outcome (rows): the weighted sum of the means, followed by its gradient in the parameters."""

        def means(number: int, shift: float) -> Array:
            indices = [index + shift * (other == number) for other, index in enumerate(self.indices)]
            return self.family.mean(indices).reshape(len(weights), -1).T * weights

        slopes = [
            (means(number, _STEP) - means(number, -_STEP)) / (2 * _STEP) @ matrix
            for number, matrix in enumerate(self.matrices)
        ]
        return np.column_stack([means(0, 0.0).sum(axis=1), *slopes])


class Effect(NamedTuple):
    label: str
    outcome: int
    value: float
    gradient: Array


def average_effects(
    specification: Specification, x: Array, table: Table, exposure: Array | None, weights: Array, discrete: bool
) -> Iterator[Effect]:
    """Effects of the data's own variables, through every term and equation in which they appear."""
    shares = weights / weights.sum()
    for name in specification.variables:
        for label, low, high, width in _contrasts(specification, table, name, discrete):
            before, after = (
                Applied(specification, x, table.with_column(name, values), exposure).weighted_mean(shares / width)
                for values in (low, high)
            )
            for outcome, change in enumerate(after - before):
                yield Effect(label, outcome, change[0], change[1:])


def _contrasts(
    specification: Specification, table: Table, name: str, discrete: bool
) -> Iterator[tuple[str, Any, Any, Any]]:
    """Two versions of a column to compare, and the distance between them."""
    levels = next((found for formula in specification.formulas if (found := formula.levels(name))), None)
    if levels is not None:
        for level in levels[1:]:
            yield f"{name}[{level}]", np.full(table.count, levels[0]), np.full(table.count, level), 1.0
        return
    values = table.numbers(name)
    if table.raw(name).dtype.kind == "b" or (discrete and np.isin(values, (0, 1)).all()):
        kind = bool if table.raw(name).dtype.kind == "b" else float
        yield name, np.zeros(table.count, kind), np.ones(table.count, kind), 1.0
    elif spread := float(values.std()):
        # Staying within the data's range keeps logarithms and splines defined.
        step = _STEP / 10 * (np.minimum(spread, values) if values.min() > 0 else spread)
        low, high = np.maximum(values - step, values.min()), np.minimum(values + step, values.max())
        yield name, low, high, high - low
