"""Planning a tape's tangents: which nodes need one, where its nonzeros are, and where it lies in memory.

A node's tangent is its row of the Jacobian in the parameters. If a node varies only through one other node, its row is
a multiple of that node's, which is then its *base*. A row holds only its nonzeros, and turns dense when it is a quarter
full. A dense row with many users, such as a mean that is taken off every parameter, becomes an intermediate variable
with a column of its own, so that its users stay sparse (Griewank and Walther 2008, chapters 7 and 11).
"""

from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.recording.tape.codes import Op
from cml.recording.tape.compiling import LANES, kernel

NONLINEAR, HAS_TANGENT, INTERMEDIATE = (
    1,
    2,
    4,
)  # a node's roles: it adds to the Hessian; its row is needed; it has a column
PLACE, FIRST, COUNT = 0, 1, 2  # of a row: its first group of LANES values, and its stretch of the columns
FULL = 4  # a row is dense once one entry in so many is not 0, from where BLAS beats scattering
_ALWAYS_DENSE = 2 * LANES  # parameters
_MOST_INTERMEDIATES, _MANY_USERS = 2 * LANES, 32
_SIZE_CLASSES = 32
_ALIASED = 128  # a multiple of this width puts a whole column into a few lines of the cache


class Plan(NamedTuple):
    """The sparsity patterns and the memory layout of all tangents.

    Their values are stored in groups of LANES. Group 0 holds zeros, group 1 a unit row, and the intermediates' own
    dense rows follow.
    """

    bases: Array
    roles: Array
    rows: Array  # PLACE, FIRST and COUNT of each base
    columns: Array  # it begins with all columns in order, which is the stretch of every dense row
    width: int
    groups: int
    intermediates: int


def plan_tangents(nodes: Any, parameters: int, begin: int, kept: Array) -> Plan:
    """Plan the tangents of a tape whose operations start at node ``begin``.

    A row's memory is reused after its last use, but the rows of the ``kept`` nodes are never overwritten.
    """
    count, is_dense = len(nodes[0]), parameters <= _ALWAYS_DENSE
    most = _MOST_INTERMEDIATES * (parameters > _MANY_USERS)
    width = -(-(parameters + most) // LANES) * LANES
    width += LANES * (width % _ALIASED == 0)
    bases, roles, own = np.zeros(count, np.uint32), np.zeros(count, np.uint8), np.arange(parameters)
    last_use, users = np.zeros((2, count), np.uint32)
    bases[1 : parameters + 1] = own + 1
    _find_roles(nodes, begin, kept, bases, roles, last_use, users)
    rows, groups = np.zeros((count, 3), np.uint32), 2 + most * width // LANES
    if is_dense:
        rows[1 : parameters + 1, PLACE], rows[1 : parameters + 1, COUNT] = groups + own * (width // LANES), width
        groups += parameters * width // LANES
    else:
        rows[1 : parameters + 1, PLACE], rows[1 : parameters + 1, FIRST], rows[1 : parameters + 1, COUNT] = 1, own, 1
    room = 2 * width + (0 if is_dense else len(nodes[5]) + count)
    while True:
        columns, found = np.empty(room, np.uint32), roles.copy()
        columns[:width] = np.arange(width)
        scratch = last_use.copy(), users, np.zeros(count, np.uint32), np.zeros(_SIZE_CLASSES + 1, np.uint32)
        sizes = parameters, width, groups, most
        filled, *used = _find_rows(
            nodes, begin, sizes, bases, found, rows, columns, scratch, np.zeros(width, np.uint32)
        )
        if filled:
            return Plan(bases, found, rows, columns[:filled].copy(), width, *used)
        room *= 4


@kernel
def _find_roles(nodes: Any, begin: int, kept: Array, bases: Array, roles: Array, last_use: Array, users: Array) -> None:
    """Find each node's base in a forward pass, and then its roles, last use and number of users in a reverse pass."""
    codes, left, right, varies, _, operands = nodes
    for node in range(begin, len(codes)):
        is_sum = codes[node] == Op.DOT
        for term in range(0 if not varies[node] else right[node] - left[node] if is_sum else 2):
            base = bases[operands[left[node] + term] if is_sum else right[node] if term else left[node]]
            if base and base != bases[node]:
                bases[node] = node if bases[node] else base
    for node in kept:
        last_use[bases[node]] = len(codes)
    for node in range(len(codes) - 1, begin - 1, -1):
        if not varies[node]:
            continue
        code, a, b, base = codes[node], left[node], right[node], bases[node]
        nonlinear = code >= Op.DIVIDE or (Op.MULTIPLY <= code <= Op.GUARDED and varies[a] and varies[b])
        roles[node] = NONLINEAR * nonlinear + HAS_TANGENT * (last_use[node] > 0)
        if base != node:
            last_use[base] = max(last_use[base], base * nonlinear)
            continue
        for term in range(0 if not roles[node] else b - a if code == Op.DOT else 2):
            base = bases[operands[a + term] if code == Op.DOT else b if term else a]
            last_use[base] = max(last_use[base], node)
            users[base] += 1


@kernel
def _size_class(count: int, width: int) -> int:
    """Return the size class of a row of ``count`` entries. Rows of one class can reuse each other's memory.

    A sparse row of class k takes 2**k groups. Dense rows have the last class.
    """
    power = 0
    while count < width and LANES << power < count:
        power += 1
    return power if count < width else _SIZE_CLASSES


@kernel
def _find_rows(
    nodes: Any,
    begin: int,
    sizes: Any,
    bases: Array,
    roles: Array,
    rows: Array,
    columns: Array,
    scratch: Any,
    seen: Array,
) -> tuple[int, int, int]:
    """Give each needed row its pattern, which is the union of its arguments', and a place in memory.

    Returns the numbers of columns, groups and intermediates that are used, or zeros if ``columns`` runs out of room.
    """
    codes, left, right, _, _, operands = nodes
    parameters, width, groups, most = sizes
    last_use, users, next_unused, unused = scratch
    filled, intermediates = width, 0
    for node in range(begin, len(codes)):
        if bases[node] != node or not roles[node]:
            continue
        is_sum = codes[node] == Op.DOT
        terms = right[node] - left[node] if is_sum else 2
        if roles[node] & HAS_TANGENT:
            if filled + width > len(columns):
                return 0, 0, 0
            first, count, longest = filled, 0, bases[0]
            for term in range(terms):
                base = bases[operands[left[node] + term] if is_sum else right[node] if term else left[node]]
                longest = base if rows[base, COUNT] > rows[longest, COUNT] else longest
                if rows[base, COUNT] == width or FULL * count > width:
                    count = width
                    break
                for at in range(rows[base, FIRST], rows[base, FIRST] + rows[base, COUNT]):
                    if seen[columns[at]] != node:
                        seen[columns[at]], columns[first + count] = node, columns[at]
                        count += 1
            if FULL * count > width:
                first, count = 0, width
            elif count == rows[longest, COUNT]:
                first = np.int64(rows[longest, FIRST])
            else:
                filled += count
            size, place = _size_class(count, width), np.int64(1)
            if count == width and users[node] >= _MANY_USERS and intermediates < most:
                roles[node] |= INTERMEDIATE
                first, count, last_use[node] = parameters + intermediates, 1, 0
                intermediates += 1
            elif unused[size]:
                place, unused[size] = np.int64(rows[unused[size], PLACE]), next_unused[unused[size]]
            else:
                place = np.int64(groups)
                groups += width // LANES if count == width else 1 << size
            rows[node, PLACE], rows[node, FIRST], rows[node, COUNT] = place, first, count
        for term in range(terms + 1):  # its arguments, and then itself
            base = bases[node]
            if term < terms:
                base = bases[operands[left[node] + term] if is_sum else right[node] if term else left[node]]
            if last_use[base] == node and base > parameters:
                size = _size_class(np.int64(rows[base, COUNT]), width)
                last_use[base], next_unused[base] = 0, unused[size]
                unused[size] = base
    return filled, groups, intermediates
