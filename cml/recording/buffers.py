"""Views of the user's arrays and tables that can be combined with tracers.

NumPy does not consult a tracer about ``plain[t] = traced`` or ``plain.dot(traced)``, nor do pandas and scipy.sparse
about ``matrix @ traced``. These views do, and they leave the user's own objects as they are.
"""

import copy
import functools
import sys
import weakref
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.recording.library.calls import call_function, call_ufunc
from cml.recording.recorder import Recorder, TracerHolder, is_sparse, lift, recorder_of
from cml.recording.tracer import BINARY, RELATIONAL, UNARY


class Buffer(np.ndarray):
    """A view of a plain array that becomes a ``TracedBuffer`` when a tracer is assigned into it."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(Buffer) if array.ndim else array[()]

    def __reduce_ex__(self, protocol: Any) -> Any:
        return np.asarray(self).__reduce_ex__(protocol)

    def __setitem__(self, key: Any, value: Any) -> None:
        if recorder := recorder_of(value) or recorder_of(key):
            _make_traced(self, recorder)[key] = value
        else:
            super().__setitem__(key, value)

    def fill(self, value: Any) -> None:
        self[...] = value

    def dot(self, other: Any, out: Any = None) -> Any:
        return np.dot(self, other) if out is None else np.dot(self, other, out)


def _with_lists(name: str) -> Callable[..., Any]:
    """Make the operator of this name accept a list or tuple that holds tracers."""
    own = getattr(np.ndarray, name)
    return lambda self, other: own(self, lift(other) if type(other) in (list, tuple) and recorder_of(other) else other)


for _name in (*BINARY, *(f"r{name}" for name in BINARY)):
    setattr(Buffer, f"__{_name}__", _with_lists(f"__{_name}__"))


class TracedBuffer(Buffer, TracerHolder):
    """A buffer that holds traced values, and forwards every operation to its ``tracer``.

    If it is a view of another buffer, ``source`` holds that buffer and the flat positions in it, so that an assignment
    reaches both.
    """

    source: tuple[Any, Any] | None

    def __getattribute__(self, name: str) -> Any:
        own = name.startswith("_") or name in ("tracer", "source")
        return object.__getattribute__(self, name) if own else getattr(self.tracer, name)

    def __array_finalize__(self, _: Any) -> None:
        self.__class__ = Buffer  # type: ignore[assignment]

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        return call_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return call_function(function, arguments, options)

    def __getitem__(self, key: Any) -> Any:
        return self.tracer[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.tracer[key] = value
        if self.source is not None:
            owner, places = self.source
            owner[_as_key(np.unravel_index(places[key], owner.shape))] = self.tracer[key]


def _as_key(positions: tuple[Any, ...]) -> tuple[Any, ...]:
    """Turn index arrays into a slice if they are a stretch of one row or column, since that can be recorded by rows."""
    moving = [axis for axis, along in enumerate(positions) if along.ndim == 1 and along[0] != along[-1]]
    key = tuple(
        slice(along[0], along[-1] + 1) if axis in moving else int(along.flat[0]) for axis, along in enumerate(positions)
    )
    steps = [np.diff(np.ravel(along)) == (axis in moving) for axis, along in enumerate(positions)]
    return key if len(moving) == 1 and np.all(steps) else positions


def _forwarded_to_tracer(name: str) -> Callable[..., Any]:
    return lambda self, *others: getattr(self.tracer, name)(*others)


for _name in (*BINARY, *(f"r{name}" for name in BINARY), *RELATIONAL, *UNARY, "iter", "bool", "float", "repr", "str"):
    setattr(TracedBuffer, f"__{_name}__", _forwarded_to_tracer(f"__{_name}__"))


def _make_traced(buffer: Any, recorder: Recorder) -> Any:
    """Turn a ``Buffer`` into a ``TracedBuffer`` in place, so that every reference to it sees the change."""
    if buffer.dtype.char != "d":
        recorder.abort(f"a value that depends on the parameters is stored in an array of {buffer.dtype}")
    plain, owner, source = np.asarray(buffer), buffer.base, None
    if isinstance(owner, Buffer) and (whole := np.asarray(owner)).flags.c_contiguous:
        first = (plain.ctypes.data - whole.ctypes.data) // plain.itemsize
        steps = (
            np.arange(length) * (stride // plain.itemsize)
            for length, stride in zip(plain.shape, plain.strides, strict=True)
        )
        source = owner, first + sum(np.ix_(*steps))
    buffer.__class__ = TracedBuffer
    buffer.tracer, buffer.source = recorder.constant(plain), source
    recorder.holders.append(weakref.ref(buffer))
    return buffer


def as_buffer(item: Any) -> Any:
    """Return a view of an array, a pandas table or a sparse matrix that accepts tracers, and anything else as it is."""
    kind: Any = type(item)
    if kind is np.ndarray:
        return item.view(Buffer) if item.dtype.kind in "fiub" and item.ndim else item
    if kind.__name__ in ("DataFrame", "Series") and (pandas := sys.modules.get("pandas")):
        return _tables()[kind](item) if kind in (pandas.DataFrame, pandas.Series) else item
    if kind.__module__.startswith("scipy.sparse") and is_sparse(item):
        item = copy.copy(item)
        item.__class__ = _sparse_view(kind)
    return item


@functools.cache
def _sparse_view(base: Any) -> type:
    """Make a subclass of a sparse matrix type whose products with tracers are recorded."""

    def product(name: str) -> Callable[..., Any]:
        own = getattr(base, name)
        return lambda self, other: (
            call_ufunc(np.matmul, "__call__", (self, other), {}) if recorder_of(other) else own(self, other)
        )

    def converted(name: str) -> Callable[..., Any]:
        return lambda *arguments, **options: as_buffer(getattr(base, name)(*arguments, **options))

    products = ("__matmul__", "dot", *["__mul__"] * base.__name__.endswith("_matrix"))
    members = {name: product(name) for name in products} | {
        one: converted(one) for one in ("transpose", "tocsr", "tocsc")
    }
    return type(base.__name__, (base,), members | {"__module__": __name__})


@functools.cache
def _tables() -> dict[type, type]:
    """Make subclasses of DataFrame and Series whose ``dot`` accepts tracers, and whose arrays are buffers."""
    import pandas as pd

    def view_of(base: Any) -> type:
        def dot(self: Any, other: Any) -> Any:
            return np.asarray(self, float) @ other if recorder_of(other) else base.dot(self, other)

        def shaped(kind: type) -> property:
            return property(lambda _: views[kind])

        members = {
            "dot": dot,
            "to_numpy": lambda self, *arguments, **options: as_buffer(base.to_numpy(self, *arguments, **options)),
            "values": property(lambda self: as_buffer(base.values.fget(self))),
            "_constructor": shaped(base),
        }
        members |= {"_constructor_sliced": shaped(pd.Series)} if base is pd.DataFrame else {}
        return type(base.__name__, (base,), members)

    views: dict[type, type] = {base: view_of(base) for base in (pd.DataFrame, pd.Series)}
    return views
