"""Collecting the nodes of a tape as they are recorded: in any order, and with many that no output needs."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.recording.tape.codes import ARRAY_CONSTANTS, Op

MOST_NODES = 2**24  # with the terms of sums; at about 70 bytes each while the tape is made


class TapeBuilder:
    """The nodes of a tape before they are put in order.

    Node 0 is the constant 0, and the parameters follow. Other constants count down from -1. A sum is a node whose two
    arguments are the ends of its stretch of ``weights`` and ``operands``.
    """

    def __init__(self, parameters: int) -> None:
        self.parameters = parameters
        self.numbers: list[int] = []  # node, operation and two arguments, for operations on single numbers
        self.constants: list[float] = []
        self.terms = 0
        self._arrays: list[tuple[Any, ...]] = []
        self._sums: list[tuple[Any, ...]] = []
        self._constant_arrays: list[Array] = []
        self._array_constants = 0
        self._weights: list[Array] = [np.zeros(0)]
        self._operands: list[Array] = [np.zeros(0, np.int32)]
        self._written = 0

    def constant(self, value: float) -> int:
        self.constants.append(float(value))
        return -len(self.constants)

    def nodes(self, cells: Any) -> Array:
        """Return the node numbers of some cells, with new ones for the constants among them.

        Those lie below all the numbers that scalar constants use.
        """
        cells = np.asarray(cells)
        nodes = cells.imag.astype(np.int32, order="C") if cells.dtype.kind == "c" else np.zeros(cells.shape, np.int32)
        if not nodes.all() and (count := len(values := cells.real[(fixed := (nodes == 0) & (cells.real != 0))])):
            first = -ARRAY_CONSTANTS - self._array_constants
            nodes[fixed] = np.arange(first, first - count, -1, dtype=np.int32)
            self._constant_arrays.append(values)
            self._array_constants += count
        return nodes

    def operation(self, first: int, code: int, shape: tuple[int, ...], left: Any, right: Any = 0.0) -> None:
        """Define the nodes from ``first`` on as an elementwise operation on arrays of cells."""
        self._arrays.append(
            (slice(first, first + int(np.prod(shape))), code, *np.broadcast_arrays(self.nodes(left), self.nodes(right)))
        )

    def copy(self, places: Array, cells: Array) -> None:
        """Define the nodes at ``places`` as copies of these cells."""
        self._arrays.append((places.ravel(), Op.COPY, self.nodes(cells), np.zeros((), np.int32)))

    def sums(self, first: int, shape: tuple[int, ...], weights: Any, cells: Array) -> None:
        """Define the nodes from ``first`` on as weighted sums of cells along the last axis.

        Their terms are written out only once the tape is known to be wanted.
        """
        self._sums.append((first, shape, weights, self.nodes(cells)))

    def _write_sums(self, first: int, shape: tuple[int, ...], weights: Any, nodes: Array) -> None:
        """Write out the terms of such sums, without those that are 0."""
        weights, nodes = np.broadcast_to(weights, shape), np.broadcast_to(nodes, shape)
        used = (weights != 0) & (nodes != 0)
        if used.all():
            self.runs(first, np.full(int(np.prod(shape[:-1])), shape[-1]), weights.flatten(), nodes)
        else:
            self.runs(first, used.sum(-1).ravel(), weights[used], nodes[used])

    def runs(self, first: int, lengths: Array, weights: Array, nodes: Array) -> None:
        """Define the nodes from ``first`` on as weighted sums, each of the next ``lengths[i]`` weights and nodes."""
        ends = self._written + np.cumsum(lengths)
        self._arrays.append((slice(first, first + len(lengths)), Op.DOT, ends - lengths, ends))
        self._weights.append(weights)
        self._operands.append(nodes.ravel())
        self._written += len(weights)

    def close(self, count: int, outputs: Array, tests: Array, outcomes: Array) -> None:
        """Gather all ``count`` nodes into flat arrays. The roots are the outputs, followed by the guards' tests."""
        while self._sums:
            self._write_sums(*self._sums.pop())
        self.roots = np.concatenate([self.nodes(outputs), self.nodes(tests)])
        self.outcomes = outcomes
        self.codes, self.first, self.second = np.zeros(count, np.uint8), *np.zeros((2, count), np.int32)
        nodes, *columns = np.fromiter(self.numbers, np.int32, len(self.numbers)).reshape(-1, 4).T
        self.codes[nodes], self.first[nodes], self.second[nodes] = columns
        for places, code, first, second in self._arrays:
            self.codes[places], self.first[places], self.second[places] = code, first.ravel(), second.ravel()
        self.weights, self.operands = np.concatenate(self._weights, dtype=float), np.concatenate(self._operands)
        self.single_constants = np.array(self.constants, float)
        self.array_constants = np.concatenate([np.zeros(0), *self._constant_arrays])
        for used_up in (self.numbers, self._arrays, self._weights, self._operands, self._constant_arrays):
            used_up.clear()
