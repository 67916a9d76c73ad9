"""The kernels that run a tape: values forward, adjoints backward, and tangents forward.

Throughout, 0 times anything is 0, so that the unused branch of a ``where`` may be undefined.
"""

import math
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.problem.jit.tape.codes import Op
from cml.problem.jit.tape.machine import LANES, call_special, inlined, kernel, mix_lanes
from cml.problem.jit.tape.ordering import CARRIED, CURVED

_QUEUE = 128  # rank-one terms of the Hessian that wait for one matrix product, within the inner cache
_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@kernel
def _rare(code: int, a: float, b: float, addresses: Array) -> float:
    if code >= Op.LOGIT:
        return call_special(addresses[code], a, b, code >= Op.OWENS_T)
    match code:
        case Op.FROZEN:
            return a
        case Op.LESS:
            return 1.0 * (a < b)
        case Op.LESS_EQUAL:
            return 1.0 * (a <= b)
        case Op.GREATER:
            return 1.0 * (a > b)
        case Op.GREATER_EQUAL:
            return 1.0 * (a >= b)
        case Op.EQUAL:
            return 1.0 * (a == b)
        case Op.NOT_EQUAL:
            return 1.0 * (a != b)
        case Op.AND:
            return 1.0 * (a != 0 and b != 0)
        case Op.OR:
            return 1.0 * (a != 0 or b != 0)
        case Op.NOT:
            return 1.0 * (a == 0)
        case Op.SIGN:
            return np.sign(a)
        case Op.FLOOR:
            return np.floor(a)
        case Op.CEIL:
            return np.ceil(a)
        case Op.POWER:
            return a**b
        case Op.ABS:
            return abs(a)
        case Op.MIN:
            return np.minimum(a, b)
        case Op.MAX:
            return np.maximum(a, b)
        case Op.EXPM1:
            return math.expm1(a)
        case Op.LN1P:
            return math.log1p(a)
        case Op.LOG10:
            return math.log10(a)
        case Op.LNADDEXP:
            return np.logaddexp(a, b)
        case Op.SIN:
            return math.sin(a)
        case Op.COS:
            return math.cos(a)
        case Op.TAN:
            return math.tan(a)
        case Op.ASIN:
            return math.asin(a)
        case Op.ACOS:
            return math.acos(a)
        case Op.ATAN:
            return math.atan(a)
        case Op.ATAN2:
            return math.atan2(a, b)
        case Op.SINH:
            return math.sinh(a)
        case Op.COSH:
            return math.cosh(a)
        case Op.TANH:
            return math.tanh(a)
        case Op.ASINH:
            return math.asinh(a)
        case Op.ACOSH:
            return math.acosh(a)
        case Op.ATANH:
            return math.atanh(a)
        case Op.LNNORMALDEN:
            return -0.5 * a * a - _LOG_ROOT_2PI
    return np.nan  # fmt: skip


@kernel
def sweep_values(nodes: Any, begin: int, addresses: Array, values: Array) -> None:
    codes, left, right, _, weights, operands = nodes
    for node in range(np.uint64(begin), np.uint64(len(codes))):
        code = codes[node]
        if code == Op.DOT:
            value = 0.0
            for term in range(left[node], right[node]):
                value += weights[term] * values[operands[term]]
            values[node] = value
            continue
        a, b = values[left[node]], values[right[node]]
        if code == Op.MULTIPLY:
            value = a * b
        elif code == Op.ADD:
            value = a + b
        elif code == Op.SUBTRACT:
            value = a - b
        elif code == Op.NEGATE:
            value = -a
        elif code == Op.GUARDED:
            value = a * b if a else 0.0
        elif code == Op.DIVIDE:
            value = a / b
        elif code == Op.SQUARE:
            value = a * a
        elif code == Op.SQRT:
            value = math.sqrt(a)
        elif code == Op.EXP:
            value = math.exp(a)
        elif code == Op.LN:
            value = math.log(a)
        else:
            value = _rare(code, a, b, addresses)
        values[node] = value


@inlined
def _slopes(code: int, a: float, b: float, partials: Array, place: Any) -> tuple[float, float]:
    if code >= Op.DIVIDE:
        return partials[0, place], partials[1, place]
    if code >= Op.MULTIPLY:
        return b, a
    return 1.0 - 2 * (code == Op.NEGATE), 1.0 - 2 * (code == Op.SUBTRACT)


@kernel
def sweep_adjoints(nodes: Any, begin: int, values: Array, partials: Array, places: Array, adjoints: Array) -> None:
    codes, left, right, varies, weights, operands = nodes
    for back in range(len(codes) - begin):
        node = np.uint64(len(codes) - 1 - back)
        adjoint, code, a, b = adjoints[node], codes[node], left[node], right[node]
        if adjoint == 0 or not varies[node]:
            continue
        if code == Op.DOT:
            for term in range(a, b):
                adjoints[operands[term]] += adjoint * weights[term]
            continue
        p, q = _slopes(code, values[a], values[b], partials, places[node])
        if p != 0:
            adjoints[a] += adjoint * p
        if q != 0 and b:
            adjoints[b] += adjoint * q


@kernel
def _mix_with_care(work: Array, width: int, target: int, p: float, first: int, q: float, second: int) -> None:
    for lane in range(width):
        a, b = work[first + lane], work[second + lane]
        work[target + lane] = (p * a if a != 0 and p != 0 else 0.0) + (q * b if b != 0 and q != 0 else 0.0)


@inlined
def _mix(work: Array, width: int, target: int, p: float, first: int, q: float, second: int) -> None:
    if math.isfinite(p + q):
        for lane in range(0, width, LANES):
            mix_lanes(work, target + lane, p, first * (p != 0) + lane, q, second * (q != 0) + lane)
    else:
        _mix_with_care(work, width, target, p, first, q, second)


@kernel
def _product(work: Array, width: int, lefts: int, rights: int, rows: int) -> Any:
    size = rows * width
    return np.dot(work[lefts : lefts + size].reshape(rows, width).T, work[rights : rights + size].reshape(rows, width))


@kernel
def sweep_tangents(
    nodes: Any,
    parameters: int,
    begin: int,
    plan: Any,
    values: Array,
    partials: Array,
    places: Array,
    adjoints: Array,
) -> tuple[Array, Array]:
    """The slots at the end, as rows; and, if there are adjoints, a matrix whose symmetric part is the Hessian."""
    codes, left, right, _, weights, operands = nodes
    roles, slots, count = plan
    width = -(-parameters // LANES) * LANES
    space = np.zeros((count + 2 * _QUEUE + 1) * width)
    work = space[-(np.int64(space.ctypes.data) // 8) % LANES :]  # on a line of the cache
    for place in range(parameters):
        work[(place + 1) * width + place] = 1.0
    lefts, rights, queued = count * width, (count + _QUEUE) * width, 0
    hessian, wanted = np.zeros((width, width)), CARRIED + CURVED * (len(adjoints) > 0)

    for node in range(np.uint64(begin), np.uint64(len(codes))):
        role, code, target = roles[node] & wanted, codes[node], np.int64(slots[node]) * width
        if not role:
            continue
        if code == Op.DOT:
            _mix(work, width, target, 0.0, 0, 0.0, 0)
            for term in range(left[node], right[node]):
                slot = np.int64(slots[operands[term]])
                if slot > parameters:
                    _mix(work, width, target, 1.0, target, weights[term], slot * width)
                elif slot:
                    work[np.uint64(target + slot - 1)] += weights[term]
            continue
        first, second = np.int64(slots[left[node]]) * width, np.int64(slots[right[node]]) * width
        place = places[node]
        adjoint = adjoints[node] if role & CURVED else 0.0
        if adjoint != 0:
            if code >= Op.DIVIDE:
                aa, ab, bb = (
                    adjoint * partials[2, place],
                    2 * adjoint * partials[3, place],
                    adjoint * partials[4, place],
                )
            else:
                aa, ab, bb = 0.0, 2 * adjoint, 0.0
            if aa != 0:
                _mix(work, width, lefts + queued * width, aa, first, 0.0, 0)
                _mix(work, width, rights + queued * width, 1.0, first, 0.0, 0)
                queued += 1
            if ab != 0 or bb != 0:
                _mix(work, width, lefts + queued * width, ab, first, bb, second)
                _mix(work, width, rights + queued * width, 1.0, second, 0.0, 0)
                queued += 1
            if queued > _QUEUE - 2:
                hessian += _product(work, width, lefts, rights, queued)
                queued = 0
        if role & CARRIED:
            a, b = values[left[node]], values[right[node]]
            p, q = _slopes(code, a, b, partials, place)
            _mix(work, width, target, p, first, q, second)
    if queued:
        hessian += _product(work, width, lefts, rights, queued)
    return work[: count * width].reshape(count, width), hessian
