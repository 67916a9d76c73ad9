"""A finished tape, and its values and derivatives at any point. Importing this module loads Numba."""

import ctypes
import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import cython_special

from cml.arrays import Array, Matrix
from cml.expressions.operations import OPERATIONS
from cml.expressions.partials import RESULT, partials_of
from cml.expressions.program import Program
from cml.recording.tape.builder import TapeBuilder
from cml.recording.tape.codes import NAMES, Op
from cml.recording.tape.ordering import put_in_order
from cml.recording.tape.sparsity import Plan, plan_tangents
from cml.recording.tape.sweeps import sweep_adjoints, sweep_values
from cml.recording.tape.tangents import Tangents

_ROWS = {(0,): 0, (1,): 1, (0, 0): 2, (1, 0): 3, (1, 1): 4}  # of the partials, as the kernels read them
_NONE = np.zeros(0)


class OperationGroup(NamedTuple):
    """The nodes of one operation in which the same arguments vary, whose partial derivatives are computed together."""

    operation: str
    varying: tuple[int, ...]
    span: slice
    nodes: dict[Any, Array]  # of the result and of each argument


class Expansion(NamedTuple):
    """The values and scores of each output, and the gradient and Hessian of the outputs' weighted sum."""

    values: Array
    gradient: Array
    hessian: Array | None
    scores: Matrix | None  # a row per parameter


class Tape:
    """A recorded function as a list of scalar operations, which can be replayed and differentiated.

    Where a guard fails, all outputs are NaN. A tape keeps nothing of the points that it has seen, so threads may share
    it.
    """

    def __init__(self, builder: TapeBuilder) -> None:
        self._outcomes, self.guards = builder.outcomes, len(builder.outcomes)
        self._nodes, self._fixed, roots = put_in_order(builder)
        self._outputs, self._tests = np.split(roots.astype(np.intp), [len(roots) - len(builder.outcomes)])
        self._begin, self._plans = len(self._fixed), dict[bool, Plan]()
        codes, left, right, varies = self._nodes[:4]
        tabled = np.flatnonzero((codes >= Op.DIVIDE) & varies)
        keys = codes[tabled].astype(np.uint16) * 4 + varies[left[tabled]] * np.uint16(2) + varies[right[tabled]]
        tabled, sizes = tabled[np.argsort(keys, kind="stable")], np.bincount(keys)
        self._places = np.zeros(len(codes), np.uint32)
        self._places[tabled], self._groups, first = np.arange(len(tabled)), [], 0
        for key in np.flatnonzero(sizes).tolist():
            span = slice(first, first := first + int(sizes[key]))
            nodes = {
                RESULT: tabled[span],
                0: left[tabled[span]].astype(np.intp),
                1: right[tabled[span]].astype(np.intp),
            }
            self._groups.append(OperationGroup(NAMES[key // 4], (0,) * (key >> 1 & 1) + (1,) * (key & 1), span, nodes))
        self._tabled = len(tabled)

    def __len__(self) -> int:
        return len(self._outputs)

    def _run(self, x: Array) -> tuple[Array, Array]:
        """Do the forward sweep, and return the values of all nodes and of the outputs."""
        values = np.empty(len(self._places))
        values[: self._begin], values[1 : len(x) + 1] = self._fixed, x
        sweep_values(self._nodes, self._begin, _addresses(), values)
        outputs = values[self._outputs]
        return values, outputs * np.nan if len(self._tests) and (
            values[self._tests] != self._outcomes
        ).any() else outputs

    def values(self, x: Array) -> Array:
        return self._run(x)[1]

    def expand(self, x: Array, weights: Array | None, hessian: bool, scores: bool) -> Expansion:
        """Evaluate the tape at x with its gradient, by a reverse sweep; and the Hessian and the scores if asked."""
        values, outputs = self._run(x)
        size, adjoints, partials = len(x), np.zeros(len(values)), self._partials(values, hessian)
        np.add.at(adjoints, self._outputs, 1.0 if weights is None else weights)
        sweep_adjoints(self._nodes, self._begin, values, partials, self._places, adjoints)
        gradient = adjoints[1 : size + 1].copy()
        if not (hessian or scores):
            return Expansion(outputs, gradient, None, None)
        if scores not in self._plans:
            self._plans[scores] = plan_tangents(self._nodes, size, self._begin, self._outputs[: None if scores else 0])
        known = values, partials, self._places
        found = Tangents.sweep(
            self._nodes, size, self._begin, self._plans[scores], known, adjoints if hessian else _NONE
        )
        jacobian = found.jacobian(self._outputs).T if scores else None
        return Expansion(outputs, gradient, found.hessian() if hessian else None, jacobian)

    def _partials(self, values: Array, second: bool) -> Array:
        """Return the first partial derivatives of the nodes from DIVIDE on, and the ``second`` ones if asked.

        NumPy computes them for all nodes of a group at once, from the same table as any expression's.
        """
        partials = np.zeros((len(_ROWS) if second else 2, self._tabled))
        for group in self._groups:
            program, rows, symbols = _program(group.operation, group.varying, second)
            found = program.with_derivatives({symbol: values.take(group.nodes[symbol]) for symbol in symbols})
            for row, part in zip(rows, found[1:], strict=True):
                partials[row, group.span] = part
        return partials


@functools.cache
def _program(operation: str, varying: tuple[int, ...], second: bool) -> tuple[Program, list[int], list[Any]]:
    """Compile an operation's partial derivatives. Return the program, its outputs' rows, and the symbols it reads."""
    partials = partials_of(operation)
    wanted = {by: term for by, term in partials.terms.items() if set(by) <= set(varying) and len(by) <= 1 + second}
    terms = [partials.graph.constant(0), *wanted.values()]
    return Program(partials.graph, terms), [_ROWS[by] for by in wanted], partials.graph.symbols(terms)


@functools.cache
def _addresses() -> Array:
    """Return the addresses of SciPy's special functions for real doubles, by operation code.

    Cython exports them under their C signatures.
    """
    unpack = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    exported = {
        (name.removeprefix("__pyx_fuse_").lstrip("0123456789_"), signature_of(capsule)): capsule
        for name, capsule in cython_special.__pyx_capi__.items()
    }
    addresses = np.zeros(len(Op), np.int64)
    for code in range(Op.LOGIT, len(Op)):
        rule = OPERATIONS[NAMES[code]]
        signature = f"double ({'double, ' * rule.arity}int __pyx_skip_dispatch)".encode()
        addresses[code] = unpack(exported[rule.function.__name__, signature], signature)
    return addresses
