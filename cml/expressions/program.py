"""Evaluation: a list of NumPy calls that computes several terms of a graph together."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cml.expressions.graph import Graph, Term
from cml.expressions.operations import OPERATIONS


def _absorbing_product(left: Any, right: Any) -> Any:
    return np.where((left == 0) | (right == 0), 0.0, left * right)


_FUNCTIONS = {name: operation.function for name, operation in OPERATIONS.items()}
_ABSORBING = _FUNCTIONS | {"*": _absorbing_product, "guarded": _absorbing_product}


class Program:
    """Computes the outputs from values for their symbols, each shared subexpression once."""

    def __init__(self, graph: Graph, outputs: Sequence[Term]) -> None:
        slot_of = {index: slot for slot, index in enumerate(graph.ancestry(outputs))}
        self._initial: list[Any] = [None] * len(slot_of)
        self._inputs: list[tuple[int, Any]] = []
        self._steps: list[tuple[int, str, list[int], list[int]]] = []
        self._outputs = [slot_of[term.index] for term in outputs]
        for index, slot in slot_of.items():
            node = graph.nodes[index]
            if node.operation == "number":
                self._initial[slot] = np.float64(node.payload)
            elif node.operation == "symbol":
                self._inputs.append((slot, node.payload))
            else:
                self._steps.append((slot, node.operation, [slot_of[argument] for argument in node.arguments], []))
        needed = set(self._outputs)
        for _, _, arguments, spent in reversed(self._steps):
            spent += set(arguments) - needed
            needed.update(arguments)

    def __call__(self, values: Mapping[Any, Any] | Sequence[Any] | np.ndarray) -> list[Any]:
        return self._run(values, _FUNCTIONS)

    def with_derivatives(self, values: Mapping[Any, Any] | np.ndarray) -> list[Any]:
        """For a term followed by its derivatives, in which 0 times anything is 0.

        An open interval's exp(-hi / s) is 0 whatever s is, but the chain rule multiplies that by infinity.
        """
        found = self._run(values, _FUNCTIONS)
        if not math.isnan(sum(np.add.reduce(part, axis=None) for part in found[1:])):
            return found
        return [found[0], *self._run(values, _ABSORBING)[1:]]

    def _run(self, values: Any, functions: Mapping[str, Callable[..., Any]]) -> list[Any]:
        slots = self._initial.copy()
        for slot, key in self._inputs:
            slots[slot] = values[key]
        for slot, operation, arguments, spent in self._steps:
            slots[slot] = functions[operation](*[slots[argument] for argument in arguments])
            for argument in spent:  # freed at once, so that the next result reuses memory that is in cache
                slots[argument] = None
        return [slots[slot] for slot in self._outputs]
