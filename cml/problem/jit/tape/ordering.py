"""Kernels that run once for each tape: the order of its nodes, and the slots of their tangents."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.problem.jit.tape.codes import ARRAY_CONSTANTS, Op
from cml.problem.jit.tape.machine import kernel

CURVED, CARRIED = 1, 2  # a node's roles: it adds to the Hessian; its tangent is needed


@kernel
def put_in_order(
    parameters: int,
    codes: Array,
    first: Array,
    second: Array,
    weights: Array,
    operands: Array,
    singles: Array,
    constants: Array,
    roots: Array,
) -> Any:
    """What the roots need, depth first, so that few tangents are alive at once.

    The constant 0 and the parameters keep their numbers; then come the other constants, then the operations.
    """
    begin = parameters + 1 + len(singles) + len(constants)
    size = begin + len(codes)
    new_codes, varies = np.zeros(size, np.uint8), np.zeros(size, np.bool_)
    left, right = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    new_weights, new_operands = np.empty(len(weights)), np.empty(len(weights), np.uint32)
    # One table for both: constants have negative numbers.
    places = np.full(size, -1, np.int32)
    places[: parameters + 1] = np.arange(parameters + 1)
    varies[1 : parameters + 1] = True
    fixed = np.zeros(begin)
    stack = np.empty(2 * len(codes) + len(weights) + 1, np.int32)
    count, terms, leaves = begin, 0, parameters + 1
    new_roots = np.empty(len(roots), np.uint32)

    def entry(node: Any) -> Any:
        if node >= 0:
            return np.int64(node)
        return len(codes) + (-1 - node if node > -ARRAY_CONSTANTS else len(singles) - ARRAY_CONSTANTS - node)

    for number in range(len(roots)):
        stack[0], depth = entry(roots[number]), 1
        while depth:
            node = stack[depth - 1]
            if places[node] >= 0:
                depth -= 1
                continue
            if node >= len(codes):
                at = node - len(codes)
                fixed[leaves], places[node] = singles[at] if at < len(singles) else constants[at - len(singles)], leaves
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
    nodes = new_codes[:count], left[:count], right[:count], varies[:count], new_weights[:terms], new_operands[:terms]
    return nodes, fixed, new_roots


@kernel
def assign_slots(nodes: Any, parameters: int, begin: int, kept: Array) -> Any:
    """Roles, slots and their count. Slot 0 holds zeros, each parameter has its own, and ``kept`` nodes keep theirs."""
    codes, left, right, varies, _, operands = nodes
    roles, last_use = np.zeros(len(codes), np.uint8), np.zeros(len(codes), np.uint32)
    for node in kept:
        last_use[node] = len(codes)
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
    slots, unused = np.zeros(len(codes), np.uint32), np.empty(len(codes), np.uint32)
    slots[: parameters + 1] = np.arange(parameters + 1)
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
    return roles, slots, count
