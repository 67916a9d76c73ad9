"""A fitted model applied to rows of data: its indices, and average marginal effects."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.columns import Kind
from cml.data.formulas.code import Code, Interpreter
from cml.data.formulas.steps import without_steps
from cml.data.tables import Table
from cml.errors import warn
from cmlcount.sample import Specification

_STEP = 1e-4
_UNSETTLED = 1e-2  # the change of a derivative, at a quarter of the step, that no smooth function shows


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
    """Effects of the data's own variables, and of the steps in them, through every term in which they appear."""
    shares = weights / weights.sum()

    def change(model: Specification, rows: Table, name: str, low: Any, high: Any, width: Any = 1.0) -> Array:
        before, after = (
            Applied(model, x, rows.with_column(name, values), exposure).weighted_mean(shares / width)
            for values in (low, high)
        )
        return after - before

    def changes(model: Specification, rows: Table, name: str, label: str) -> Iterator[tuple[str, Array]]:
        if contrasts := _contrasts(model, rows, name, discrete):
            for suffix, low, high in contrasts:
                yield label + suffix, change(model, rows, name, low, high)
        elif (values := rows.numbers(name)).std():
            coarse, fine = (change(model, rows, name, *_neighbours(values, step)) for step in (_STEP / 10, _STEP / 40))
            yield label, _if_settled(coarse, fine, label, x)

    smooth = [name for name in specification.variables if not _contrasts(specification, table, name, discrete)]
    frozen, widened, steps = _with_steps_as_columns(specification, table, smooth)
    wanted = [
        (frozen, widened, name, name) if name in smooth else (specification, table, name, name)
        for name in specification.variables
        if name in frozen.variables or name not in smooth
    ]
    for arguments in wanted + [(frozen, widened, name, text) for name, text in steps.items()]:
        for label, found in changes(*arguments):
            yield from (Effect(label, outcome, row[0], row[1:]) for outcome, row in enumerate(found))


def _with_steps_as_columns(
    specification: Specification, table: Table, smooth: list[str]
) -> tuple[Specification, Table, dict[str, str]]:
    """The same model, in which a derivative cannot cross a step; and the steps that have an effect of their own."""
    alone: dict[str, str] = {}
    steps: dict[str, Code] = {}

    def name_for(step: Code, is_alone: bool) -> str:
        name = f"`{step.text}`"  # no formula can name a column so
        steps[name] = step
        alone.update({name: step.text} if is_alone else {})
        return name

    changed = {
        id(formula): formula.rewritten(lambda code: without_steps(code, smooth, name_for))
        for formula in specification.formulas
    }
    for name, step in steps.items():
        table = table.with_column(name, Interpreter(table.column, {}).value(step.tree).stored)
    return replace(specification, formulas=[changed[id(one)] for one in specification.formulas]), table, alone


def _contrasts(specification: Specification, table: Table, name: str, discrete: bool) -> list[tuple[str, Any, Any]]:
    """The pairs of versions of a column to compare; none for a number that has a derivative."""
    levels = next((found for formula in specification.formulas if (found := formula.levels(name))), None)
    if levels is not None:
        return [(f"[{level}]", np.full(table.count, levels[0]), np.full(table.count, level)) for level in levels[1:]]
    if not table.is_numeric(name):
        return []
    if table.column(name).kind == Kind.FLAG or (discrete and np.isin(table.numbers(name), (0, 1)).all()):
        return [("", np.zeros(table.count, bool), np.ones(table.count, bool))]
    return []


def _neighbours(values: Array, step: float) -> tuple[Array, Array, Array]:
    """Staying within the data's range keeps logarithms and splines defined."""
    spread = float(values.std())
    steps = step * (np.minimum(spread, values) if values.min() > 0 else spread)
    low, high = np.maximum(values - steps, values.min()), np.minimum(values + steps, values.max())
    return low, high, high - low


def _if_settled(coarse: Array, fine: Array, label: str, x: Array) -> Array:
    """A difference that depends on its step is a jump or a pole, and no derivative."""
    size = np.abs(coarse[:, 0]) + np.abs(coarse[:, 1:]) @ np.abs(x)
    if (np.abs(fine - coarse)[:, 0] > _UNSETTLED * size).any():
        warn(f"the mean has no derivative in {label} at some rows, as with a root at 0, so that effect is NaN")
        return coarse * np.nan
    return coarse
