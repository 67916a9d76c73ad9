"""Reading the functions that ``nlcom`` takes: text, a Python function of any shape, or several of those."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.errors import InputError, NumericalFailure
from cml.expressions.graph import Graph
from cml.expressions.relations import parse_function
from cml.inference.fitted import Fitted
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.targets import Target, name_of
from cml.problem.blocks import entry_name, in_blocks
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.nonlinear import FunctionConstraints
from cml.problem.constraints.reading import HESSIANS_OF_A_FIT, read_term
from cml.problem.constraints.rows import LinearRow
from cml.problem.differences.steps import first_lengths
from cml.problem.user_calls import call

_ROLE = "the function"
_PROBE = 0.1  # of the parameters' sizes: a function that stays exactly the same over such a step is a constant


class Functions:
    """The functions of one call of ``nlcom``, kept as rows of constraints, which supply values and derivatives.

    ``labels`` name the raveled entries. ``shape`` is () for one text, or one function that returns one number.
    """

    def __init__(self, expression: Any, fitted: Fitted, method: str) -> None:
        self._fitted, self._hessians = fitted, 0 if method == "delta" else HESSIANS_OF_A_FIT
        self._blocks: list[Constraints] = []  # each holds the entries of one text or function that are finite
        self._finite: list[Array] = []
        self.labels: list[str] = []
        if not isinstance(expression, Mapping | list | tuple):
            self.shape = self._read(expression, None)
            return
        named = expression.items() if isinstance(expression, Mapping) else ((None, one) for one in expression)
        for name, one in named:
            self._read(one, None if name is None else str(name))
        if not self.labels:
            raise InputError("nlcom needs at least one function")
        self.shape = (len(self.labels),)

    def _read(self, expression: Any, name: str | None) -> tuple[int, ...]:
        """Add the entries of one text or Python function, and return their shape."""
        problem, x = self._fitted.problem, self._fitted.estimates
        shape: tuple[int, ...] = ()
        if isinstance(expression, str):
            graph, labels = Graph(), [name or expression]
            row = read_term(graph, parse_function(expression, graph, problem.names.locate), True, labels[0], len(x))
            block = problem.constraints.with_rows(*(([row], []) if isinstance(row, LinearRow) else ([], [row])))
            block = block.only(finite := np.isfinite(block.values(x)))
        elif callable(expression):
            function = in_blocks(expression, problem.names.layout)
            entries = functools.update_wrapper(functools.partial(_entries, function), expression, updated=())
            group = FunctionConstraints(entries, None, True, x, _ROLE)
            labels, shape = _layout(call(function, x.copy()), name, name_of(expression))
            finite = np.isfinite(group.values(x))
            group.labels = labels
            group.record(x, problem.constraints.stated, self._fitted.settings, self._hessians)
            block = problem.constraints.with_rows([], [group])
            block = block if finite.all() else block.only(finite)
        else:
            raise InputError(
                f"nlcom takes text, a function of the estimates, or a dict of those, not {type(expression).__name__}"
            )
        self._blocks.append(block.in_basis(problem.basis))
        self._finite.append(finite)
        self.labels += labels
        return shape

    @cached_property
    def targets(self) -> list[Target]:
        """A Target for each entry that is finite at the estimates."""
        return [Target.row_of(block, row) for block in self._blocks for row in range(block.count)]

    def linearise(self, context: ProfileContext) -> tuple[Array, Array, Array]:
        """The values (NaN unless finite), their gradients, and which entries vary and yet have no slope."""
        solution, given = self._fitted.solution, self._fitted.problem.constraints
        x, finite = solution.x, np.concatenate(self._finite)
        sizes = context.sizes if solution.stationary else first_lengths(x)
        values, gradients, moves = np.full(len(finite), np.nan), np.zeros((len(finite), len(x))), np.zeros_like(finite)
        try:
            found = [block.linearise(x, sizes) for block in self._blocks]
        except NumericalFailure:
            raise InputError(f"the derivative of {self.labels[0]} is not finite at the estimates") from None
        values[finite], gradients[finite] = (np.concatenate(part) for part in zip(*found, strict=True))
        if (level := finite & ~gradients.any(axis=1)).any():
            probe = given.clip(x + _PROBE * sizes * np.random.default_rng(0).uniform(0.5, 1, len(x)))
            moves[finite] = np.concatenate([block.values(probe) for block in self._blocks]) != values[finite]
        return values, gradients, level & moves


def _entries(function: Callable[..., Any], x: Array) -> Any:
    returned = function(x)
    return np.concatenate([np.ravel(one) for one in returned.values()]) if isinstance(returned, Mapping) else returned


def _layout(returned: Any, name: str | None, unnamed: str) -> tuple[list[str], tuple[int, ...]]:
    """The labels of the raveled entries, and their shape. A Series or a data frame lends its own labels."""
    if isinstance(returned, Mapping):
        prefix = "" if name is None else f"{name}: "
        labels = [label for key, one in returned.items() for label in _layout(one, f"{prefix}{key}", unnamed)[0]]
        return labels, (len(labels),)
    if np.size(returned) == 1:
        return [name or unnamed], ()
    shape, axes = np.shape(returned), getattr(returned, "axes", None)
    cells = [
        tuple(axis[at] for axis, at in zip(axes, cell, strict=True)) if axes else cell for cell in np.ndindex(shape)
    ]
    return [entry_name(name or "", cell) for cell in cells], shape
