"""The interface that makes a tracer act like a NumPy array: the dispatch protocols, operators and methods."""

import math
import operator
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cml.recording.library.calls import call_function, call_ufunc
from cml.recording.library.series import Grouped, shifted
from cml.recording.recorder import Traced, lift, recorder_of, unwrapped

BINARY = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power, "matmul": np.matmul,
    "and": np.bitwise_and, "or": np.bitwise_or, "floordiv": np.floor_divide, "mod": np.mod,
}  # fmt: skip
RELATIONAL = {
    "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal, "ne": np.not_equal,
}  # fmt: skip
UNARY = {"neg": np.negative, "pos": np.positive, "abs": np.absolute, "invert": np.invert}
_METHODS = (
    "sum prod mean var std min max any all cumsum cumprod dot clip ravel squeeze swapaxes diagonal trace repeat take"
)


class Tracer(Traced):
    """The array interface that the tracers of both recorders share. Subclasses supply the storage and the indexing."""

    __slots__ = ()
    __array_priority__ = 2000
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]

    @abstractmethod
    def pick(self, key: Any) -> Any:
        """Record ``self[key]``."""

    def assign_entries(self, key: Any, value: Any) -> None:
        """Record ``self[key] = value``."""
        raise TypeError("a single number takes no assignment")

    def copy(self, order: Any = "C") -> Any:
        if not self.recorder.is_open:
            return self.plain().copy()
        return self.recorder.rearrange(np.copy, self) if self.ndim else self

    def __getitem__(self, key: Any) -> Any:
        recorder = self.recorder
        return recorder.run("indexing", self.pick, (key,), {}) if recorder.is_open else self.plain()[unwrapped(key)]

    def __setitem__(self, key: Any, value: Any) -> None:
        if self.recorder.is_open:
            self.recorder.run("assignment", lambda: self.assign_entries(key, lift(value)), (), {})
        elif other := recorder_of([key, value]):
            other.abort_final("an assignment into an array that was kept from an earlier call")
        else:
            self.plain()[unwrapped(key)] = unwrapped(value)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, arguments, options)

    def _concrete_value(self, how: str) -> Any:
        """Return the plain value, for a conversion that no tracer survives. ``how`` names its result in the message.

        While recording, only a boolean may be converted, under a guard. Anything else would lose its derivatives.
        """
        if self.recorder.is_open:
            if self.is_boolean:
                return self.recorder.branch_on(self)
            self.recorder.abort_final(f"a value that depends on the parameters is turned into {how}")
        return self.plain()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._concrete_value("a plain array"), dtype, copy=copy or None)

    def __float__(self) -> float:
        return float(self._concrete_value("a float"))

    def __int__(self) -> int:
        return int(self._concrete_value("an integer"))

    def __round__(self, digits: Any = None) -> Any:
        return round(self._concrete_value("a rounded number"), digits)

    def __reduce__(self) -> Any:
        return operator.getitem, ([self._concrete_value("a pickle")], 0)

    def __copy__(self, _: Any = None) -> Any:
        return self.copy()

    __deepcopy__ = __copy__

    def __bool__(self) -> bool:
        if not self.recorder.is_open:
            return bool(self.plain())
        return bool(self.recorder.branch_on(self if self.is_boolean else self.recorder.apply("!=", self, 0.0)))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("len() of unsized object")
        return self.shape[0]

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        return repr(self.plain())

    def __str__(self) -> str:
        return str(self.plain())

    def __format__(self, form: str) -> str:
        return format(self.plain(), form)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "recorder":
            raise AttributeError(name)
        if self.recorder.is_open and hasattr(np.ndarray, name):
            self.recorder.abort_final(f".{name} is not recorded")
        return getattr(self.plain(), name)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dtype(self) -> Any:
        return np.dtype(bool if self.is_boolean else float)

    @property
    def T(self) -> Any:
        return self.transpose()

    @property
    def mT(self) -> Any:
        return np.swapaxes(self, -1, -2)

    def transpose(self, *axes: Any) -> Any:
        return call_function(np.transpose, (self, (axes[0] if len(axes) == 1 else axes) or None), {})

    def reshape(self, *shape: Any, order: Any = "C") -> Any:
        return call_function(np.reshape, (self, shape[0] if len(shape) == 1 else shape, order), {})

    def flatten(self, order: Any = "C") -> Any:
        return self.reshape(-1, order=order).copy()

    def fill(self, value: Any) -> None:
        self[...] = value

    def sort(self, *arguments: Any, **options: Any) -> None:
        self[...] = np.sort(self, *arguments, **options)

    def tolist(self) -> Any:
        if not self.recorder.is_open:
            return self.plain().tolist()
        return [part.tolist() for part in self] if self.ndim else self

    def astype(self, dtype: Any, copy: bool = True) -> Any:
        if not self.recorder.is_open or not (self.is_boolean or np.dtype(dtype).char == "d"):
            return self._concrete_value(str(np.dtype(dtype))).astype(dtype)
        return self.recorder.apply("*", self, 1.0) if np.dtype(dtype).kind != "b" else self.copy()

    # Arithmetic with a pandas column gives a Series, so a tracer must answer as one too.
    @property
    def values(self) -> Any:
        return self if self.recorder.is_open else self.plain()

    real = iloc = values

    def to_numpy(self, dtype: Any = float, copy: bool = False) -> Any:
        return self.astype(dtype) if copy or np.dtype(dtype) != self.dtype else self.values

    def shift(self, periods: int = 1, fill_value: Any = np.nan) -> Any:
        return shifted(self, periods, fill_value)

    def groupby(self, labels: Any, sort: bool = True) -> Grouped:
        return Grouped(self, labels, sort)


def _forward(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda *operands: call_ufunc(ufunc, "__call__", operands, {})


def _reflected(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda self, other: call_ufunc(ufunc, "__call__", (other, self), {})


def _in_place(name: str) -> Callable[..., Any]:
    def method(self: Tracer, other: Any) -> Any:
        result = getattr(self, f"__{name}__")(other)
        if not self.ndim:
            return result
        self[...] = result
        return self

    return method


def _method(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments, **options: call_function(function, arguments, options)


for _name, _ufunc in (BINARY | RELATIONAL | UNARY).items():
    setattr(Tracer, f"__{_name}__", _forward(_ufunc))
for _name, _ufunc in BINARY.items():
    setattr(Tracer, f"__r{_name}__", _reflected(_ufunc))
    setattr(Tracer, f"__i{_name}__", _in_place(_name))
for _name in _METHODS.split():
    setattr(Tracer, _name, _method(getattr(np, _name)))
