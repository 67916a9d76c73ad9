"""Average marginal effects of a function of a model's indices."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import TINY, Array
from cml.data.columns import Kind
from cml.data.formulas.code import Code, Interpreter
from cml.data.formulas.formula import Formula
from cml.data.formulas.steps import without_steps
from cml.data.tables import Table
from cml.errors import warn
from cml.problem.indices.equations import Applied, Equations, OfIndices

_FIRST_STEP, _SHRINKING, _MOST_STEPS = 1e-5, 8.0, 18  # of a variable's spread; and how a row's own step then falls
_LEAST_STEP = 1e-11  # of a value, which leaves five digits in a difference
_SETTLED, _UNSETTLED = 1e-5, 1e-2  # a slope's change that is small enough, and one that no smooth function shows
_TYPICAL = 0.1  # the share of the mean slope against which that of a row near 0 is judged


class Effect(NamedTuple):
    """One variable's average effect on one outcome of the function, with its gradient for the delta method."""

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
    """Yield the average effect of each of the data's variables, through every term in which it appears.

    A step in a variable, such as ``x > 0``, may have an effect of its own. ``at`` sets variables to one value in all
    rows. What kind a variable is, and its spread, stay those of the data.
    """
    shares, observed = weights / weights.sum(), table

    def change(model: Equations, rows: Table, name: str, low: Any, high: Any, width: Any = 1.0) -> Array:
        """The mean difference quotient between two versions of a column, then its gradient; a row per outcome."""
        before, after = (Applied(model, x, rows.with_column(name, values)) for values in (low, high))
        sums = (after.values(function) - before.values(function)) @ (shares / width)
        return np.column_stack(
            [sums, after.gradients(function, shares / width) - before.gradients(function, shares / width)]
        )

    def changes(model: Equations, rows: Table, name: str, label: str) -> Iterator[tuple[str, Array]]:
        """The labelled effects of one variable: its contrasts, or else its derivative."""
        source = observed if name in at else rows
        if contrasts := _contrasts(model, source, name, discrete):
            for suffix, low, high in contrasts:
                yield label + suffix, change(model, rows, name, low, high)
        elif (known := source.numbers(name)).std():

            def predicted(values: Array) -> Array:
                return Applied(model, x, rows.with_column(name, values)).values(function)

            low, high, settled = _difference_points(predicted, rows.numbers(name), known, shares)
            if not settled:
                warn(f"the function has no derivative in {label} at some rows, as at a root's 0, so that effect is NaN")
            yield label, change(model, rows, name, low, high, high - low) * (1.0 if settled else np.nan)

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
    """Replace each step function of a smooth variable by a column, so that no finite difference crosses a jump.

    It returns the new equations, the wider table, and the steps that have an effect of their own.
    """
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


def _difference_points(
    predicted: Callable[[Array], Array], values: Array, known: Array, shares: Array
) -> tuple[Array, Array, bool]:
    """Choose each row's two points for a central difference, by shrinking its step until the slope settles.

    It also returns whether all slopes have settled, which none does at a jump. The points stay within the data's range,
    which keeps logarithms and splines defined.
    """
    spread, least, most = float(known.std()), min(known.min(), values.min()), max(known.max(), values.max())
    steps = best = _FIRST_STEP * (np.minimum(spread, values) if least > 0 else np.full(len(values), spread))
    before, smallest, moving = np.nan, np.full(len(values), np.inf), shares > 0
    for _ in range(_MOST_STEPS):
        low, high = np.maximum(values - steps, least), np.minimum(values + steps, most)
        slopes = (predicted(high) - predicted(low)) / (high - low)
        sizes = np.abs(slopes) + _TYPICAL * np.abs(np.nan_to_num(slopes)).mean(axis=1, keepdims=True) + TINY
        changes = (np.abs(slopes - before) / sizes).max(axis=0)
        # A change that grows again after it was small is rounding.
        moving &= (changes < smallest) | (smallest > _UNSETTLED)
        closer = moving & (changes < smallest)
        best, smallest = np.where(closer, steps * _SHRINKING, best), np.where(closer, changes, smallest)
        if not (moving := moving & (smallest > _SETTLED) & (steps > _LEAST_STEP * np.abs(values))).any():
            break
        steps, before = np.where(moving, steps / _SHRINKING, steps), slopes
    settled = bool((smallest <= _UNSETTLED)[shares > 0].all())
    return np.maximum(values - best, least), np.minimum(values + best, most), settled
