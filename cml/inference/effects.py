"""Average marginal effects of a function of a model's indices."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.columns import Kind
from cml.data.formulas.code import Code, Interpreter
from cml.data.formulas.formula import Formula
from cml.data.formulas.steps import without_steps
from cml.data.tables import Table
from cml.errors import warn
from cml.problem.indices.equations import Applied, Equations, OfIndices

_COARSE, _FINE = 1e-5, 2.5e-6  # steps, as shares of a variable's spread
_UNSETTLED = 1e-2  # the change of a derivative between them that no smooth function shows


class Effect(NamedTuple):
    label: str
    outcome: int
    value: float
    gradient: Array


def average_effects(
    equations: Equations,
    function: OfIndices,
    x: Array,
    table: Table,
    weights: Array,
    discrete: bool,
    at: Mapping[str, Any],
) -> Iterator[Effect]:
    """Effects of the data's own variables, and of the steps in them, through every term in which they appear.

    ``at`` sets variables to one value in all rows. What kind a variable is, and its spread, stay those of the data.
    """
    shares, observed = weights / weights.sum(), table

    def change(model: Equations, rows: Table, name: str, low: Any, high: Any, width: Any = 1.0) -> Array:
        before, after = (Applied(model, x, rows.with_column(name, values)) for values in (low, high))
        sums = (after.values(function) - before.values(function)) @ (shares / width)
        return np.column_stack(
            [sums, after.gradients(function, shares / width) - before.gradients(function, shares / width)]
        )

    def changes(model: Equations, rows: Table, name: str, label: str) -> Iterator[tuple[str, Array]]:
        source = observed if name in at else rows
        if contrasts := _contrasts(model, source, name, discrete):
            for suffix, low, high in contrasts:
                yield label + suffix, change(model, rows, name, low, high)
        elif (known := source.numbers(name)).std():
            values = rows.numbers(name)
            coarse, fine = (change(model, rows, name, *_neighbours(values, known, step)) for step in (_COARSE, _FINE))
            yield label, _if_settled(coarse, fine, label, x)

    smooth = [name for name in equations.variables if not _contrasts(equations, table, name, discrete)]
    for name, value in at.items():
        table = table.with_column(name, np.full(table.count, value))
    frozen, widened, steps = _with_steps_as_columns(equations, table, smooth)
    wanted = [
        (frozen, widened, name, name) if name in smooth else (equations, table, name, name)
        for name in equations.variables
        if name in frozen.variables or name not in smooth
    ]
    for arguments in wanted + [(frozen, widened, name, text) for name, text in steps.items()]:
        for label, found in changes(*arguments):
            yield from (Effect(label, outcome, row[0], row[1:]) for outcome, row in enumerate(found))


def _with_steps_as_columns(
    equations: Equations, table: Table, smooth: list[str]
) -> tuple[Equations, Table, dict[str, str]]:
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
        for formula in equations.formulas
    }
    for name, step in steps.items():
        table = table.with_column(name, Interpreter(table.column, {}).value(step.tree).stored)
    return (
        replace(equations, parts=[changed[id(one)] if isinstance(one, Formula) else one for one in equations.parts]),
        table,
        alone,
    )


def _contrasts(equations: Equations, table: Table, name: str, discrete: bool) -> list[tuple[str, Any, Any]]:
    """The pairs of versions of a column to compare; none for a number that has a derivative."""
    levels = next((found for formula in equations.formulas if (found := formula.levels(name))), None)
    if levels is not None:
        return [(f"[{level}]", np.full(table.count, levels[0]), np.full(table.count, level)) for level in levels[1:]]
    if not table.is_numeric(name):
        return []
    if table.column(name).kind == Kind.FLAG or (discrete and np.isin(table.numbers(name), (0, 1)).all()):
        return [("", np.zeros(table.count, bool), np.ones(table.count, bool))]
    return []


def _neighbours(values: Array, known: Array, step: float) -> tuple[Array, Array, Array]:
    """Staying within the data's range keeps logarithms and splines defined."""
    spread, least, most = float(known.std()), min(known.min(), values.min()), max(known.max(), values.max())
    steps = step * (np.minimum(spread, values) if least > 0 else spread)
    low, high = np.maximum(values - steps, least), np.minimum(values + steps, most)
    return low, high, high - low


def _if_settled(coarse: Array, fine: Array, label: str, x: Array) -> Array:
    """A difference that depends on its step is a jump or a pole, and no derivative."""
    size = np.abs(coarse[:, 0]) + np.abs(coarse[:, 1:]) @ np.abs(x)
    if (np.abs(fine - coarse)[:, 0] > _UNSETTLED * size).any():
        warn(f"the function has no derivative in {label} at some rows, as with a root at 0, so that effect is NaN")
        return coarse * np.nan
    return coarse
