"""The forward sweep for a tape's values, and the reverse sweep for its adjoints (Griewank and Walther 2008, chapter 3).

Throughout, 0 times anything is 0, so that the unused branch of a ``where`` may be undefined.
"""

import math
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.recording.tape.codes import Op
from cml.recording.tape.compiling import call_special, inlined, kernel

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@kernel
def _other_operation(code: int, a: float, b: float, address: int) -> float:
    """Evaluate one of the less common primitives. ``address`` is that of SciPy's function, if it is one."""
    if code >= Op.LOGIT:
        return call_special(address, a, b, code >= Op.OWENS_T)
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
    """Evaluate the nodes from ``begin`` on, into ``values``, which holds the parameters and constants already."""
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
            value = _other_operation(code, a, b, addresses[code])
        values[node] = value


@inlined
def simple_partials(code: int, a: float, b: float) -> tuple[float, float]:
    """Return the partial derivatives in a and b of an operation before DOT: a sum, difference, negation or product.

    No helper here takes an array, because Numba would count its references.
    """
    if code >= Op.MULTIPLY:
        return b, a
    return 1.0 - 2 * (code == Op.NEGATE), 1.0 - 2 * (code == Op.SUBTRACT)


@kernel
def sweep_adjoints(nodes: Any, begin: int, values: Array, partials: Array, places: Array, adjoints: Array) -> None:
    """Propagate the adjoints from the outputs back to the parameters, in place.

    ``partials[:, places[node]]`` holds the derivatives of a node whose operation is DIVIDE or a later one.
    """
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
        if code >= Op.DIVIDE:
            p, q = partials[0, places[node]], partials[1, places[node]]
        else:
            p, q = simple_partials(code, values[a], values[b])
        if p != 0:
            adjoints[a] += adjoint * p
        if q != 0 and b:
            adjoints[b] += adjoint * q
