"""Kernels that run once for each tape: the order of its nodes, and the slots of their tangents."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.recording.tape.codes import ARRAY_CONSTANTS, Op
from cml.recording.tape.draft import Draft
from cml.recording.tape.machine import kernel

CURVED, CARRIED = 1, 2  # a node's roles: it adds to the Hessian; its tangent is needed


def put_in_order(draft: Draft) -> tuple[tuple[Array, ...], Array, Array]:
    """What the roots need, depth first, so that few tangents are alive at once: the nodes, constants and roots.

    The constant 0 and the parameters keep their numbers; then come the other constants, then the operations.
    Arrays are made out here, since Numba takes seconds to compile that.
    """
    leaves, constants = draft.parameters + 1, np.concatenate([draft.single_constants, draft.array_constants])
    fixed, roots = np.zeros(leaves + len(constants)), np.empty(len(draft.roots), np.uint32)
    size, terms = len(fixed) + len(draft.codes), len(draft.weights)
    nodes: list[Array] = [np.zeros(size, kind) for kind in (np.uint8, np.uint32, np.uint32, bool)]
    sums: list[Array] = [np.empty(terms), np.empty(terms, np.uint32)]
    places = np.full(size, -1, np.int32)
    places[:leaves], nodes[3][1:leaves] = np.arange(leaves), True
    old = draft.codes, draft.first, draft.second, draft.weights, draft.operands, draft.roots
    stack = np.empty(2 * len(draft.codes) + terms + 1, np.int32)
    size, terms = _order(old, constants, len(draft.single_constants), (*nodes, *sums), fixed, roots, places, stack)
    return (*(part[:size] for part in nodes), *(part[:terms] for part in sums)), fixed, roots


@kernel
def _order(
    old: Any, constants: Array, singles: int, new: Any, fixed: Array, new_roots: Array, places: Array, stack: Array
) -> tuple[int, int]:
    codes, first, second, weights, operands, roots = old
    new_codes, left, right, varies, new_weights, new_operands = new
    begin = len(fixed)
    count, terms, leaves = begin, 0, begin - len(constants)

    def entry(node: Any) -> Any:  # of places, where the constants follow the nodes
        if node >= 0:
            return np.int64(node)
        return len(codes) + (-1 - node if node > -ARRAY_CONSTANTS else singles - ARRAY_CONSTANTS - node)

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


def assign_slots(nodes: Any, parameters: int, begin: int, kept: Array) -> tuple[Array, Array, int]:
    """Roles, slots and their count. Slot 0 holds zeros, each parameter has its own, and ``kept`` nodes keep theirs."""
    roles, (slots, last_use, unused) = np.zeros(len(nodes[0]), np.uint8), (np.zeros_like(nodes[1]) for _ in range(3))
    slots[: parameters + 1], last_use[kept] = np.arange(parameters + 1), len(roles)
    return roles, slots, _assign(nodes, parameters, begin, roles, slots, last_use, unused)


@kernel
def _assign(nodes: Any, parameters: int, begin: int, roles: Array, slots: Array, last_use: Array, unused: Array) -> int:
    codes, left, right, varies, _, operands = nodes
    for node in range(len(codes) - 1, begin - 1, -1):
        if not varies[node]:
            continue
        code, a, b = codes[node], left[node], right[node]
        curved = code >= Op.DIVIDE or (Op.MULTIPLY <= code <= Op.GUARDED and varies[a] and varies[b])
        roles[node] = CURVED * curved + CARRIED * (last_use[node] > 0)
        if roles[node] and code == Op.DOT:
            for term in range(a, b):
                last_use[operands[term]] = max(last_use[operands[term]], node)
        elif roles[node]:
            last_use[a], last_use[b] = max(last_use[a], node), max(last_use[b], node)
    count, spare = parameters + 1, 0
    for node in range(begin, len(codes)):
        if roles[node] & CARRIED:
            slots[node] = unused[spare - 1] if spare else count
            count, spare = count + (spare == 0), max(spare - 1, 0)
        is_sum = codes[node] == Op.DOT
        for term in range(0 if not roles[node] else right[node] - left[node] if is_sum else 2):
            argument = operands[left[node] + term] if is_sum else right[node] if term else left[node]
            if last_use[argument] == node and slots[argument] > parameters:
                last_use[argument], unused[spare] = 0, slots[argument]
                spare += 1
    return count
