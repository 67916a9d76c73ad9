"""Sorting a tape's nodes topologically, and dropping those that no output needs."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.recording.refusal import Unrecordable
from cml.recording.tape.builder import TapeBuilder
from cml.recording.tape.codes import ARRAY_CONSTANTS, Op
from cml.recording.tape.compiling import kernel


def put_in_order(builder: TapeBuilder) -> tuple[tuple[Array, ...], Array, Array]:
    """Return the nodes that the roots need, in an order of evaluation; the values of the leaves; and the roots.

    The order is depth first, so that few tangents are alive at once. The constant 0 and the parameters keep their
    numbers; then come the other constants, then the operations. The nodes are a tuple of arrays: the codes, the left
    and right arguments, whether each varies with the parameters, and the weights and operands of sums.

    Arrays are allocated here and not in the kernel, since Numba takes seconds to compile that.
    """
    leaves, constants = builder.parameters + 1, np.concatenate([builder.single_constants, builder.array_constants])
    fixed, roots = np.zeros(leaves + len(constants)), np.empty(len(builder.roots), np.uint32)
    size, terms = len(fixed) + len(builder.codes), len(builder.weights)
    nodes: list[Array] = [np.zeros(size, kind) for kind in (np.uint8, np.uint32, np.uint32, bool)]
    sums: list[Array] = [np.empty(terms), np.empty(terms, np.uint32)]
    places = np.full(size, -1, np.int32)
    places[:leaves], nodes[3][1:leaves] = np.arange(leaves), True
    old = builder.codes, builder.first, builder.second, builder.weights, builder.operands, builder.roots
    stack = np.empty(2 * len(builder.codes) + 2 * terms + 4, np.int32)
    size, terms = _order(old, constants, len(builder.single_constants), (*nodes, *sums), fixed, roots, places, stack)
    if size < 0:
        raise Unrecordable("the tape is not in order")
    return (*(part[:size] for part in nodes), *(part[:terms] for part in sums)), fixed, roots


@kernel
def _order(
    old: Any, constants: Array, singles: int, new: Any, fixed: Array, new_roots: Array, places: Array, stack: Array
) -> tuple[int, int]:
    """Fill ``new`` by a depth-first search from the roots, skipping copies and operations such as x + 0 and x * 1.

    Returns the numbers of nodes and of terms in sums, or -1 twice if an index is invalid or the graph has a cycle.
    """
    codes, first, second, weights, operands, roots = old
    new_codes, left, right, varies, new_weights, new_operands = new
    begin = len(fixed)
    count, terms, leaves = begin, 0, begin - len(constants)

    def entry(node: Any) -> Any:  # of places, where the constants follow the nodes
        if node >= 0:
            return np.int64(node)
        return len(codes) + (-1 - node if node > -ARRAY_CONSTANTS else singles - ARRAY_CONSTANTS - node)

    def is_known(node: Any) -> Any:
        return node < len(codes) and entry(node) < len(codes) + len(constants)

    # No kernel checks an index, so all are checked here, once.
    valid = True
    for node in range(len(codes)):
        if codes[node] == Op.DOT:
            valid &= 0 <= first[node] <= second[node] <= len(operands)
        else:
            valid &= is_known(first[node]) & is_known(second[node])
    for term in range(len(operands)):
        valid &= is_known(operands[term])
    for number in range(len(roots)):
        valid &= is_known(roots[number])
    if not valid or len(weights) != len(operands):
        return -1, -1

    for number in range(len(roots)):
        stack[0], depth = entry(roots[number]), 1
        while depth:
            node = stack[depth - 1]
            if places[node] >= 0:
                depth -= 1
                continue
            if node >= len(codes):
                fixed[leaves], places[node] = constants[node - len(codes)], leaves
                leaves += 1
                continue
            code, waiting = codes[node], depth
            if depth + len(operands) + 2 > len(stack):  # only a cycle goes so deep
                return -1, -1
            if code == Op.DOT:
                for term in range(second[node] - 1, first[node] - 1, -1):
                    stack[depth] = entry(operands[term])
                    depth += places[stack[depth]] < 0
                if depth > waiting:
                    continue
                if second[node] - first[node] == 1 and weights[first[node]] == 1:
                    places[node] = places[entry(operands[first[node]])]
                    continue
                left[count] = terms
                for term in range(first[node], second[node]):
                    new_weights[terms], new_operands[terms] = weights[term], places[entry(operands[term])]
                    varies[count] |= varies[new_operands[terms]]
                    terms += 1
                right[count] = terms
            else:
                a, b = entry(first[node]), entry(second[node])
                stack[depth] = b
                depth += places[b] < 0
                stack[depth] = a
                depth += places[a] < 0
                if depth > waiting:
                    continue
                neutral, commutes = 1.0 * (code > Op.SUBTRACT), (code == Op.ADD) | (code == Op.MULTIPLY)
                if commutes or code == Op.SUBTRACT or code == Op.DIVIDE:
                    if places[b] < begin and not varies[places[b]] and fixed[places[b]] == neutral:
                        code = np.uint8(Op.COPY.value)
                    elif places[a] < begin and not varies[places[a]] and fixed[places[a]] == neutral and commutes:
                        code, a = np.uint8(Op.COPY.value), b
                if code == Op.COPY:
                    places[node] = places[a]
                    continue
                left[count], right[count] = places[a], places[b]
                varies[count] = (varies[places[a]] or varies[places[b]]) and not Op.FROZEN <= code < Op.DIVIDE
            new_codes[count], places[node] = code, count
            count += 1
        new_roots[number] = places[entry(roots[number])]
    return count, terms
