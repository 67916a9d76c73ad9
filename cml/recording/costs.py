"""What a fit would cost by differences, by rows and from a tape.

The figures are typical nanoseconds. They are constants so that the choice, and with it every digit, repeats.
"""

import dis
import functools
import types
from collections.abc import Sequence
from typing import Any, NamedTuple

from cml.recording.refusal import is_library

_LEAST_WORK, _LEAST_LOOPED_WORK = 40_000, 3_000  # rows times calls; a smaller fit is not much more than a failed try
_WORTH_NUMBA = 3e7  # it takes longer to load, but a fit is seldom alone
_NUMBER, _CALL, _ENTRY, _SPECIAL, _TERM = 70, 700, 1.5, 15, 0.3  # in the user's function
_NODE, _NODE_PER_SQUARE, _SWEEPS = 22, 0.03, 10  # of a tape, whose making costs about three sweeps
_CHECKED_CALL, _LEAST_VECTOR_CALLS = 5_000, 1_000  # of a constraint function: what surrounds one; and too few to gain
_NONZEROS = 40  # with more parameters than this, few nodes depend on them all
_SYMBOLIC, _PAIR, _PRODUCT, _PASSES = 8_000, 15_000, 0.15, 5  # by rows: a derivative's node, a pair of indices
_LOOPS = {dis.opmap[name] for name in ("FOR_ITER", "JUMP_BACKWARD")}
_HELPER_DEPTH = 2


class Work(NamedTuple):
    """What one call of the function does to values that depend on the parameters."""

    numbers: float  # operations on single numbers
    calls: float  # of NumPy
    entries: float  # of their results
    specials: float  # of those, the ones that scipy.special computes
    terms: float  # of sums and matrix products

    @property
    def one_call(self) -> float:
        arrays = self.calls * _CALL + self.entries * _ENTRY + self.specials * _SPECIAL + self.terms * _TERM
        return self.numbers * _NUMBER + arrays

    def by_differences(self, parameters: int) -> float:
        return _calls(parameters) * self.one_call

    def by_tape(self, parameters: int) -> float:
        nodes = (self.numbers + self.entries) * (_NODE + _NODE_PER_SQUARE * min(parameters, _NONZEROS) ** 2)
        return _SWEEPS * (nodes + self.specials * _SPECIAL + self.terms * _ENTRY)

    def tape_pays(self, parameters: int) -> bool:
        return self.by_differences(parameters) > max(_WORTH_NUMBA, self.by_tape(parameters))

    def vector_tape_pays(self, parameters: int, hessians: int) -> bool:
        by_differences = _vector_calls(parameters, hessians) * (self.one_call + _CHECKED_CALL)
        return by_differences > max(_WORTH_NUMBA, self.by_tape(parameters) * (hessians + 1) / _SWEEPS)


def _vector_calls(parameters: int, hessians: int) -> float:
    return 4 * parameters * (hessians + 1) + hessians * parameters**2


def is_vector_worth_a_try(parameters: int, hessians: int) -> bool:
    return _vector_calls(parameters, hessians) >= _LEAST_VECTOR_CALLS


def by_rows(rows: int, nodes: int, long_nodes: int, widths: Sequence[int]) -> float:
    """``nodes`` counts the terms of the graph, of which the long ones differ by row."""
    growth, pairs = 2 + len(widths), len(widths) * (len(widths) + 1) / 2
    products = pairs + _PRODUCT * sum(widths) ** 2 + len(widths) * sum(widths) / 2
    one_pass = rows * (growth * long_nodes / 2 + products) + _CALL * growth * nodes + 2 * _PAIR * pairs
    return _SYMBOLIC * growth * nodes + _PASSES * one_pass


def _calls(parameters: int) -> float:
    """About what differences need on real models."""
    return 20 + 10 * parameters + parameters**2 / 2


def is_worth_a_try(function: Any, rows: int, parameters: int) -> bool:
    work = rows * _calls(parameters)
    return work >= _LEAST_WORK or (work >= _LEAST_LOOPED_WORK and _has_loop(function, _HELPER_DEPTH))


def _has_loop(function: Any, depth: int) -> bool:
    if isinstance(function, functools.partial):
        return any(_has_loop(part, depth) for part in (function.func, *function.args))
    function = getattr(function, "__func__", function)
    if type(function) is not types.FunctionType or is_library(function.__module__):
        return False
    if not _LOOPS.isdisjoint(function.__code__.co_code[::2]):
        return True
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    helpers = [*cells, *map(function.__globals__.get, function.__code__.co_names)]
    return depth > 0 and any(_has_loop(helper, depth - 1) for helper in helpers if callable(helper))
