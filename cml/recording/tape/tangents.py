"""The Jacobian and Hessian of a tape, by a forward sweep of sparse tangents (Griewank and Walther 2008, chapter 7).

A node's tangent is its row of the Jacobian. The Hessian is a sum over the nonlinear nodes: the adjoint, times each
second partial derivative, times the outer product of the two arguments' tangents. As in the other sweeps, 0 times
anything is 0.
"""

from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array, Matrix
from cml.recording.tape.codes import Op
from cml.recording.tape.compiling import LANES, inlined, kernel, mix_lanes
from cml.recording.tape.sparsity import COUNT, FIRST, FULL, HAS_TANGENT, INTERMEDIATE, NONLINEAR, PLACE, Plan
from cml.recording.tape.sweeps import simple_partials

_QUEUE = 128  # products of two dense rows that wait for one matrix product, within the inner cache
_GROUP = 8 * LANES  # bytes


class Tangents(NamedTuple):
    """The tangents of a tape at one point. Each node's row is its entry of ``multiples`` times its base's row."""

    plan: Plan
    parameters: int
    values: Array
    multiples: Array
    half: Array  # its symmetric part is the Hessian in the parameters and the intermediates

    @classmethod
    def sweep(
        cls, nodes: Any, parameters: int, begin: int, plan: Plan, known: tuple[Array, ...], adjoints: Array
    ) -> "Tangents":
        """Propagate the tangents through the tape, and accumulate the Hessian unless ``adjoints`` is empty.

        ``known`` holds the nodes' values, the partial derivatives and their places.
        """
        width, queue = plan.width, 2 * _QUEUE * plan.width * (len(adjoints) > 0)
        space = np.zeros((plan.groups + 1) * LANES + queue)
        values = space[-(space.ctypes.data // 8) % LANES :][: len(space) - LANES]  # on a line of the cache
        own = plan.rows[1 : parameters + 1]
        values[LANES] = values[own[:, PLACE] * LANES + np.arange(parameters) * (own[:, COUNT] > 1)] = 1.0
        multiples, curvatures = np.zeros(len(plan.bases)), np.zeros(len(plan.bases))
        multiples[1 : parameters + 1] = 1.0
        _sweep_multiples(nodes, begin, plan.bases, plan.roles, *known, adjoints, multiples, curvatures)
        half, product = (np.zeros((width, width) if queue else (0, 0)) for _ in range(2))
        waiting = values[len(values) - queue :].reshape(2, -1, width) if queue else np.zeros((2, 0, width))
        sums = curvatures, waiting[0], waiting[1], half, product
        _sweep_tangents(nodes, begin, plan[:4], *known, adjoints, multiples, values, np.zeros(width, np.uint32), sums)
        if queue:
            half.ravel()[: parameters * (width + 1) : width + 1] += curvatures[1 : parameters + 1]
        return cls(plan, parameters, values, multiples, half)

    def _intermediates(self) -> Array:
        """Return the intermediates' rows in the parameters alone. Each may depend on the earlier ones."""
        size, count, width = self.parameters, self.plan.intermediates, self.plan.width
        rows = self.values[2 * LANES :][: count * width].reshape(count, width)
        found = rows[:, :size].copy()
        for at in range(1, count):
            found[at] += rows[at, size : size + at] @ found[:at]
        return found

    def hessian(self) -> Array:
        """Return the Hessian in the parameters, with the intermediates eliminated by the chain rule."""
        size, half = self.parameters, self.half
        own = half[:size, :size]
        if count := self.plan.intermediates:
            rows, more = self._intermediates(), slice(size, size + count)
            own = own + rows.T @ (half[more, :size] + half[:size, more].T + half[more, more] @ rows)
        hessian = own + own.T
        hessian *= 0.5
        return hessian

    def jacobian(self, outputs: Array) -> Matrix:
        """Return a row for each of these nodes, which the plan must have kept. It is sparse if it is mostly 0."""
        plan, size = self.plan, self.parameters
        counts, shape = plan.rows[plan.bases[outputs], COUNT], (len(outputs), plan.width)
        is_dense = FULL * int(counts.sum()) > len(outputs) * size
        entries = np.zeros(shape[0] * shape[1] if is_dense else int(counts.sum()))
        columns = np.empty(0 if is_dense else len(entries), np.int32)
        _gather(plan[:4], plan.width * is_dense, outputs, self.multiples, self.values, entries, columns)
        if is_dense:
            whole, rows = entries.reshape(shape), self._intermediates()
        else:
            from scipy.sparse import csr_array

            whole = csr_array((entries, columns, np.append(0, np.cumsum(counts, dtype=np.int64))), shape)
            rows = csr_array(self._intermediates())
        return (
            whole[:, :size] + whole[:, size : size + plan.intermediates] @ rows
            if plan.intermediates
            else whole[:, :size]
        )


@inlined
def _times(a: float, b: float) -> float:
    """Multiply, where 0 times anything is 0."""
    return a * b if a != 0 and b != 0 else 0.0


@inlined
def _mix(size: int, target: int, p: float, first: int, q: float, second: int) -> None:
    """Set ``target = p * first + q * second`` for rows of ``size`` entries, given by their addresses."""
    for lane in range(0, 8 * size, _GROUP):
        mix_lanes(target + lane, p, first + lane, q, second + lane)


@kernel
def _sweep_multiples(
    nodes: Any,
    begin: int,
    bases: Array,
    roles: Array,
    values: Array,
    partials: Array,
    places: Array,
    adjoints: Array,
    multiples: Array,
    curvatures: Array,
) -> None:
    """Compute each node's multiple of its base's row, and each base's entry of ``curvatures``.

    That entry is the factor with which the outer product of the base's row with itself enters the Hessian.
    """
    codes, left, right, _, weights, operands = nodes
    for node in range(np.uint64(begin), np.uint64(len(codes))):
        code, a, b, base = codes[node], left[node], right[node], bases[node]
        multiple = 1.0 * (base == node)
        if not base:
            continue
        if code == Op.DOT:
            for term in range(a, a if base == node else b):
                multiple += _times(weights[term], multiples[operands[term]])
            multiples[node] = multiple
            continue
        first, second, place = multiples[a], multiples[b], places[node]
        if base != node:
            p, q = (
                (partials[0, place], partials[1, place])
                if code >= Op.DIVIDE
                else simple_partials(code, values[a], values[b])
            )
            multiple = _times(p, first) + _times(q, second)
        multiples[node] = multiple
        if not (roles[node] & NONLINEAR and len(adjoints) and adjoints[node] != 0):
            continue
        mixed = 1.0
        if code >= Op.DIVIDE:
            curvatures[bases[a]] += adjoints[node] * _times(_times(partials[2, place], first), first)
            curvatures[bases[b]] += adjoints[node] * _times(_times(partials[4, place], second), second)
            mixed = partials[3, place]
        if base != node:
            curvatures[base] += 2 * adjoints[node] * _times(_times(mixed, first), second)


@kernel
def _add_product(half: Array, lefts: Array, rights: Array, product: Array) -> None:
    """Add ``lefts.T @ rights`` to ``half``, with ``product`` as work space."""
    np.dot(lefts.T, rights, product)
    for row in range(len(product)):
        for column in range(len(product)):
            half[row, column] += product[row, column]


@kernel
def _sweep_tangents(
    nodes: Any,
    begin: int,
    plan: Any,
    values: Array,
    partials: Array,
    places: Array,
    adjoints: Array,
    multiples: Array,
    work: Array,
    positions: Array,
    sums: Any,
) -> None:
    """Compute the rows of the bases into ``work``, and add their outer products to ``half`` while they are at hand.

    Products of two dense rows are queued, and then added in one matrix product.
    """
    codes, left, right, _, weights, operands = nodes
    bases, roles, rows, columns = plan
    curvatures, lefts, rights, half, product = sums
    width, zeros, queued, intermediates = len(positions), np.int64(work.ctypes.data), 0, 0
    to_left, to_right, to_half = np.int64(lefts.ctypes.data), np.int64(rights.ctypes.data), np.int64(half.ctypes.data)
    for node in range(np.uint64(begin), np.uint64(len(codes))):
        role, code, a, b = roles[node], codes[node], left[node], right[node]
        if not role or bases[node] != node:
            continue
        p, q, mixed = 0.0, 0.0, 0.0
        if code != Op.DOT:
            place = places[node]
            p, q = (
                (partials[0, place], partials[1, place])
                if code >= Op.DIVIDE
                else simple_partials(code, values[a], values[b])
            )
            p, q = _times(p, multiples[a]), _times(q, multiples[b])
            if role & NONLINEAR and len(adjoints):
                mixed = _times(partials[3, place] if code >= Op.DIVIDE else 1.0, 2 * adjoints[node])
                mixed = _times(_times(mixed, multiples[a]), multiples[b])
        one, other = (bases[a], bases[b]) if code != Op.DOT else (bases[0], bases[0])
        if role & HAS_TANGENT:
            at, first, count = (
                np.int64(rows[node, PLACE]) * LANES,
                np.int64(rows[node, FIRST]),
                np.int64(rows[node, COUNT]),
            )
            if role & INTERMEDIATE:
                at, first, count = np.int64(2 * LANES + intermediates * width), np.int64(0), np.int64(width)
                intermediates += 1
            target, terms = zeros + 8 * at, np.int64(b - a) if code == Op.DOT else 2
            if rows[one, COUNT] == width and rows[other, COUNT] == width:
                _mix(
                    count,
                    target,
                    p,
                    zeros + np.int64(rows[one, PLACE]) * _GROUP,
                    q,
                    zeros + np.int64(rows[other, PLACE]) * _GROUP,
                )
                terms = 0
            else:
                _mix(count, target, 0.0, target, 0.0, target)
                for entry in range(count if count < width else 0):
                    positions[columns[first + entry]] = entry
            for term in range(terms):
                source, factor = (other, q) if term else (one, p)
                if code == Op.DOT:
                    source, factor = bases[operands[a + term]], _times(weights[a + term], multiples[operands[a + term]])
                start, begins = np.int64(rows[source, PLACE]) * LANES, np.int64(rows[source, FIRST])
                if rows[source, COUNT] == count and begins == first:
                    _mix(count, target, 1.0, target, factor, zeros + 8 * start)
                    continue
                for entry in range(rows[source, COUNT]):
                    column = columns[begins + entry]
                    work[at + (positions[column] if count < width else column)] += _times(factor, work[start + entry])
        for turn in range(2):
            weight = mixed
            if turn:
                weight, one, other = curvatures[node], bases[node], bases[node]
            if weight == 0:
                continue
            if rows[one, COUNT] > rows[other, COUNT]:
                one, other = other, one
            near, far = np.int64(rows[one, PLACE]) * LANES, np.int64(rows[other, PLACE]) * LANES
            if rows[one, COUNT] == width:
                _mix(width, to_left + 8 * queued * width, weight, zeros + 8 * near, 0.0, zeros + 8 * near)
                _mix(width, to_right + 8 * queued * width, 1.0, zeros + 8 * far, 0.0, zeros + 8 * far)
                queued += 1
                continue
            for entry in range(rows[one, COUNT]):
                row, factor = np.int64(columns[rows[one, FIRST] + entry]), _times(weight, work[near + entry])
                if rows[other, COUNT] == width:
                    _mix(width, to_half + 8 * row * width, 1.0, to_half + 8 * row * width, factor, zeros + 8 * far)
                    continue
                for across in range(rows[other, COUNT]):
                    half[row, columns[rows[other, FIRST] + across]] += _times(factor, work[far + across])
        if queued > _QUEUE - 2:
            _add_product(half, lefts[:queued], rights[:queued], product)
            queued = 0
    if queued:
        _add_product(half, lefts[:queued], rights[:queued], product)


@kernel
def _gather(plan: Any, width: int, outputs: Array, multiples: Array, work: Array, entries: Array, found: Array) -> None:
    """Copy the outputs' rows into ``entries``, as dense rows of this width.

    If the width is 0, their nonzeros follow one another, and ``found`` receives the columns.
    """
    bases, _, rows, columns = plan
    filled = 0
    for number in range(len(outputs)):
        base, multiple = bases[outputs[number]], multiples[outputs[number]]
        start, first = np.int64(rows[base, PLACE]) * LANES, np.int64(rows[base, FIRST])
        for entry in range(rows[base, COUNT]):
            value = _times(multiple, work[start + entry])
            if width:
                entries[number * width + columns[first + entry]] = value
            else:
                entries[filled], found[filled] = value, columns[first + entry]
                filled += 1
