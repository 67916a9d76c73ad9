"""The operation codes of a tape. Their order matters, because the kernels tell the kinds apart by range."""

from enum import IntEnum

ARRAY_CONSTANTS = 2**28  # minus the number of the first constant that comes from an array


class Op(IntEnum):
    """The primitives of a tape.

    ``GUARDED`` is a product that is 0 where its first factor is, even if the second is undefined. ``DOT`` is a sum with
    constant weights, and ``FROZEN`` passes a value on without its derivatives.
    """

    LEAF = 0  # a parameter or a constant
    COPY = 1  # only until the tape is put in order
    # Their derivatives are written into the kernels.
    ADD = 2
    SUBTRACT = 3
    NEGATE = 4
    MULTIPLY = 5
    GUARDED = 6
    DOT = 7
    # Their derivatives are 0.
    FROZEN = 8
    LESS = 9
    LESS_EQUAL = 10
    GREATER = 11
    GREATER_EQUAL = 12
    EQUAL = 13
    NOT_EQUAL = 14
    AND = 15
    OR = 16
    NOT = 17
    SIGN = 18
    FLOOR = 19
    CEIL = 20
    # From here on, the expressions' table gives the derivatives.
    DIVIDE = 21
    SQUARE = 22
    SQRT = 23
    EXP = 24
    LN = 25
    POWER = 26
    ABS = 27
    MIN = 28
    MAX = 29
    EXPM1 = 30
    LN1P = 31
    LOG10 = 32
    LNADDEXP = 33
    SIN = 34
    COS = 35
    TAN = 36
    ASIN = 37
    ACOS = 38
    ATAN = 39
    ATAN2 = 40
    SINH = 41
    COSH = 42
    TANH = 43
    ASINH = 44
    ACOSH = 45
    ATANH = 46
    LNNORMALDEN = 47
    # SciPy computes these: first those of one argument, then those of two.
    LOGIT = 48
    INVLOGIT = 49
    LNINVLOGIT = 50
    ERF = 51
    ERFC = 52
    ERFCX = 53
    ERFINV = 54
    NORMAL = 55
    LNNORMAL = 56
    INVNORMAL = 57
    GAMMA = 58
    LNGAMMA = 59
    DIGAMMA = 60
    OWENS_T = 61
    GAMMAINC = 62
    GAMMAINCC = 63
    STDTR = 64


_SIGNS = {
    "ADD": "+", "SUBTRACT": "-", "MULTIPLY": "*", "DIVIDE": "/", "POWER": "^", "LESS": "<", "LESS_EQUAL": "<=",
    "GREATER": ">", "GREATER_EQUAL": ">=", "EQUAL": "==", "NOT_EQUAL": "!=", "AND": "&", "OR": "|", "NOT": "!",
}  # fmt: skip
NAMES = [_SIGNS.get(op.name, op.name.lower()) for op in Op]
CODES = {name: code for code, name in enumerate(NAMES)}
SPECIAL = frozenset(NAMES[Op.LOGIT :])
