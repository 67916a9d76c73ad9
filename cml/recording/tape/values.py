"""The tracers of a tape, one for scalars and one for arrays.

An entry of an array is a complex *cell*: its value, plus i times the number of its node, which is 0 for a constant.
NumPy's own indexing, views and stacking then move values and nodes together. The recording of a loop spends nearly all
its time here, so the common operators have fast paths.
"""

import operator
from collections.abc import Callable
from threading import get_ident
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.expressions.operations import OPERATIONS
from cml.recording.library.elementwise import UFUNCS
from cml.recording.recorder import Traced, TracerHolder, lift
from cml.recording.tape.builder import MOST_NODES
from cml.recording.tape.codes import CODES
from cml.recording.tracer import Tracer

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv,
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq, "!=": operator.ne,
    "&": np.logical_and, "|": np.logical_or, "!": np.logical_not, "negate": operator.neg,
}  # fmt: skip
FUNCTIONS = {name: rule.function for name, rule in OPERATIONS.items()} | ARITHMETIC
_UNARY = {ufunc: rule for ufunc, rule in UFUNCS.items() if isinstance(rule, str) and ufunc.nin == 1 and rule != "!"}
_NUMBERS = frozenset((float, np.float64, int, np.int64))
_float64, _new = np.float64, object.__new__


class TapeScalar(Tracer):
    """The tracer of a single number: a node of the tape, with its value."""

    __slots__ = ("is_boolean", "node", "recorder", "value")
    recorder: Any
    shape = ()
    ndim = 0

    def __init__(self, recorder: Any, node: int, value: float, is_boolean: bool = False) -> None:
        self.recorder = recorder
        self.node = node
        self.value = value
        self.is_boolean = is_boolean

    @property
    def cells(self) -> complex:
        return complex(self.value, self.node)

    def plain(self) -> Any:
        return np.bool_(self.value) if self.is_boolean else _float64(self.value)

    def pick(self, key: Any) -> Any:
        return self.recorder.wrap(np.array(self.cells)[key], self.is_boolean)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if not options and method == "__call__" and self.recorder.is_open:
            if ufunc in _UNARY:
                return self.apply_unary(ufunc)
            if inputs[-1] is self and type(inputs[0]) in _NUMBERS and ufunc in _REFLECTED:
                return _REFLECTED[ufunc](self, inputs[0])
        return Tracer.__array_ufunc__(self, ufunc, method, *inputs, **options)

    def apply_unary(self, ufunc: np.ufunc) -> Any:
        """Record a ufunc of one argument, without NumPy's dispatch if it is a primitive."""
        if ufunc not in _UNARY or self.recorder.owner != get_ident():
            return ufunc(self)
        return self.recorder.number(CODES[_UNARY[ufunc]], float(ufunc(self.value)), self.node, 0)

    def __neg__(self) -> Any:
        return self.apply_unary(np.negative)

    def __abs__(self) -> Any:
        return self.apply_unary(np.absolute)

    def __pow__(self, exponent: Any) -> Any:
        if type(exponent) is int and exponent == 2 and self.recorder.is_open:
            return self.recorder.number(CODES["square"], self.value * self.value, self.node, 0)
        return np.power(self, exponent)


def _number_operator(name: str, sign: str, reflected: bool) -> Callable[..., Any]:
    """Make an arithmetic operator of ``TapeScalar``, with fast paths for the usual operands."""
    general, code, function = getattr(Tracer, name), CODES[sign], ARITHMETIC[sign]

    def method(self: TapeScalar, other: Any) -> Any:
        recorder, kind = self.recorder, type(other)
        if recorder.owner != get_ident():  # is_open, which would take a tenth longer
            return general(self, other)
        if kind is TapeScalar and other.recorder is recorder:
            value, node = other.value, other.node
        elif kind in _NUMBERS:
            recorder.constants.append(value := float(other))
            node = -len(recorder.constants)
        elif kind is TapeArray and other.recorder is recorder:
            return recorder.elementwise(sign, other, self) if reflected else recorder.elementwise(sign, self, other)
        else:
            return general(self, other)
        try:
            value = function(value, self.value) if reflected else function(self.value, value)
        except ZeroDivisionError:
            return general(self, other)
        # What recorder.number does, which would take half as long again.
        result = _new(TapeScalar)
        result.recorder, result.value, result.is_boolean = recorder, value, False
        result.node = count = recorder.count
        recorder.count = count + 1
        recorder.numbers += (count, code, node, self.node) if reflected else (count, code, self.node, node)
        if count > MOST_NODES:
            recorder.reserve(0)
        return result

    return method


class TapeArray(Tracer):
    """The tracer of an array, stored as complex cells."""

    __slots__ = ("cells", "is_boolean", "recorder")
    recorder: Any

    def __init__(self, recorder: Any, cells: Array, is_boolean: bool = False) -> None:
        self.recorder = recorder
        self.cells = cells
        self.is_boolean = is_boolean

    @property
    def shape(self) -> tuple[int, ...]:
        return self.cells.shape

    def plain(self) -> Any:
        return self.cells.real != 0 if self.is_boolean else self.cells.real

    def __getitem__(self, key: Any) -> Any:
        if type(key) is int and self.cells.ndim == 1 and self.recorder.owner == get_ident() and not self.is_boolean:
            cell = self.cells.item(key)
            return TapeScalar(self.recorder, int(cell.imag), cell.real) if cell.imag else _float64(cell.real)
        return Tracer.__getitem__(self, key)

    def __setitem__(self, key: Any, value: Any) -> None:
        if (
            type(key) is int
            and type(value) is TapeScalar
            and value.recorder is self.recorder
            and value.recorder.is_open
        ):
            self.cells[key] = complex(value.value, value.node)
        else:
            Tracer.__setitem__(self, key, value)

    def pick(self, key: Any) -> Any:
        return self.recorder.wrap(self.cells[self._concrete_key(key)], self.is_boolean)

    def assign_entries(self, key: Any, value: Any) -> None:
        if isinstance(key, Traced) and key.shape == self.shape and not np.ndim(value):
            key, value = ..., self.recorder.apply("cond", key, value, self)
        self.cells[self._concrete_key(key)] = cells_of(value)

    def _concrete_key(self, key: Any) -> Any:
        """Return an index with plain values in place of its tracers. A traced mask leaves a guard."""
        if type(key) is tuple:
            return tuple(map(self._concrete_key, key))
        if not isinstance(key, Traced | TracerHolder):
            return key
        # A mask seldom changes within a fit, though it goes either way.
        is_mask = type(key := lift(key)) is TapeArray and key.is_boolean
        return self.recorder.guard(key) if is_mask else np.asarray(key)

    @property
    def T(self) -> Any:
        return TapeArray(self.recorder, self.cells.T, self.is_boolean) if self.recorder.is_open else self.plain().T

    def sum(self, *arguments: Any, **options: Any) -> Any:
        if not arguments and not options and self.cells.ndim == 1 and self.recorder.is_open:
            return self.recorder.fold("+", self, -1)
        return np.sum(self, *arguments, **options)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if not options and method == "__call__" and self.recorder.is_open:
            if rule := _UNARY.get(ufunc):
                return self.recorder.elementwise(rule, self)
            if inputs[-1] is self and ufunc in _REFLECTED_CELLS:
                return _REFLECTED_CELLS[ufunc](self, inputs[0])
        return Tracer.__array_ufunc__(self, ufunc, method, *inputs, **options)

    def __pow__(self, exponent: Any) -> Any:
        if type(exponent) is int and exponent == 2 and self.recorder.is_open:
            return self.recorder.elementwise("square", self)
        return np.power(self, exponent)


def cells_of(operand: Any) -> Any:
    """Return the cells of an operand. A plain number or array is its own cells."""
    return operand.cells if type(operand) in (TapeArray, TapeScalar) else operand


def _cells_operator(name: str, sign: str, reflected: bool) -> Callable[..., Any]:
    """Make an arithmetic operator of ``TapeArray``, with fast paths for the usual operands."""
    general = getattr(Tracer, name)

    def method(self: TapeArray, other: Any) -> Any:
        recorder, kind = self.recorder, type(other)
        if recorder.owner != get_ident():  # is_open, which would take a tenth longer
            return general(self, other)
        if kind in _NUMBERS:
            other = float(other)
        elif not ((kind is TapeArray or kind is TapeScalar) and other.recorder is recorder):
            if not (isinstance(other, np.ndarray) and other.dtype.char == "d"):
                return general(self, other)
            other = lift(other)
        if sign == "@":
            return recorder.matmul(other, self) if reflected else recorder.matmul(self, other)
        return recorder.elementwise(sign, other, self) if reflected else recorder.elementwise(sign, self, other)

    return method


_REFLECTED: dict[Any, Any] = {}
_REFLECTED_CELLS: dict[Any, Any] = {}
for _name, _sign, _ufunc in (
    ("add", "+", np.add),
    ("sub", "-", np.subtract),
    ("mul", "*", np.multiply),
    ("truediv", "/", np.divide),
    ("matmul", "@", np.matmul),
):
    _REFLECTED_CELLS[_ufunc] = _cells_operator(f"__r{_name}__", _sign, True)
    setattr(TapeArray, f"__r{_name}__", _REFLECTED_CELLS[_ufunc])
    setattr(TapeArray, f"__{_name}__", _cells_operator(f"__{_name}__", _sign, False))
    if _sign != "@":
        _REFLECTED[_ufunc] = _number_operator(f"__r{_name}__", _sign, True)
        setattr(TapeScalar, f"__r{_name}__", _REFLECTED[_ufunc])
        setattr(TapeScalar, f"__{_name}__", _number_operator(f"__{_name}__", _sign, False))
        setattr(TapeScalar, f"__i{_name}__", getattr(TapeScalar, f"__{_name}__"))
