"""Copying the user's function and its helpers, so that the libraries which they call accept tracers.

NumPy's dispatch protocols do not reach ``np.array([[...]])``, ``math.log``, ``max`` or SciPy. So the copy gets other
globals and closure cells, in which those are wrapped. No module, and nothing else that is shared, is ever changed.
"""

import builtins
import dis
import functools
import math
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cml.caching import cached_property
from cml.data.columns import is_pandas
from cml.recording.buffers import as_buffer
from cml.recording.library import distributions
from cml.recording.library.calls import FUNCTIONS, call_function, call_ufunc, public_name
from cml.recording.library.shapes import column_stack, joined_rows
from cml.recording.recorder import Traced, recorder_of
from cml.recording.refusal import is_library
from cml.recording.tape.values import TapeScalar

_UNCHANGED = (int, float, str, bool, type(None), type)
_SMALL = 200  # entries of a container that is searched for arrays and functions
_MOST_NESTING = 3
# Signs that code may store into data, or combine it with a list.
_VIEW_METHODS = ("dot", "fill", "append", "at", "fill_diagonal")
_VIEW_STEPS = {dis.opmap.get(name) for name in ("STORE_SUBSCR", "STORE_SLICE", "BUILD_LIST")}
_MATMUL = next((step.opcode, step.arg) for step in dis.get_instructions(lambda a: a @ a) if step.argrepr == "@")


class Copier:
    """Maps each object that a function can reach to its counterpart for tracing, once per object.

    With ``compiled``, a Numba function is recorded from its Python source; without, it ends the recording.
    """

    def __init__(self, compiled: bool) -> None:
        self._compiled = compiled
        self._needs_views = self._multiplies = False
        self._made: dict[int, tuple[Any, Any]] = {}  # the original is kept, so that its id stays its own

    def __call__(self, item: Any, depth: int = 0) -> Any:
        if isinstance(item, _UNCHANGED):
            return item
        if id(item) not in self._made:
            self._made[id(item)] = item, item
            self._made[id(item)] = item, self._counterpart(item, depth)
        return self._made[id(item)][1]

    def data(self, item: Any) -> Any:
        """Return the data as the copied function should get it.

        That is the user's own object, unless the functions copied so far do something that needs a view of it.
        """
        return item if not self._needs_views and self._is_plain(item) else self(item)

    def _is_plain(self, item: Any) -> bool:
        """Return whether the data holds nothing that needs a counterpart, such as a function or a sparse matrix."""
        if type(item) in (tuple, list, dict):
            return len(item) > _SMALL or all(map(self._is_plain, item.values() if type(item) is dict else item))
        return isinstance(item, (np.ndarray, *_UNCHANGED)) or (is_pandas(item) and not self._multiplies)

    def forget(self) -> list[Any]:
        """Drop the copies, and return the originals.

        The copies refer to each other, and would otherwise hold the data until a garbage collection.
        """
        made, self._made = self._made, {}
        return [original for original, _ in made.values()]

    def _counterpart(self, item: Any, depth: int) -> Any:
        """Return the copy, wrapper or view that replaces the item during tracing, or the item itself."""
        kind = type(item)
        if kind in (tuple, list, dict) or (isinstance(item, tuple) and hasattr(item, "_make")):
            return self._container(item, depth)
        if isinstance(item, types.ModuleType):
            name = item.__name__
            recorded = name.partition(".")[0] in ("numpy", "scipy", "math") and name != "numpy.random"
            return _Proxy(item, self) if recorded or not is_library(name) else item
        if item is np.empty or item is np.empty_like:  # or the recording would depend on uninitialised memory
            return self(np.zeros if item is np.empty else np.zeros_like)
        if kind is np.ufunc:
            return _Ufunc(item)
        if item is np.r_ or item is np.c_:
            return _Concatenator(item)
        if kind.__module__.startswith("scipy.stats"):
            return _traced_distribution(item)
        if kind is functools.partial:
            return functools.partial(self(item.func), *map(self, item.args), **self(item.keywords))
        if kind is types.MethodType:
            return self._method(item)
        if kind.__module__.startswith("numba") and hasattr(item, "py_func"):
            return self._numba_function(item)
        if kind is types.FunctionType and not is_library(item.__globals__.get("__name__")):
            return self._function(item)
        if callable(item) and ((name := public_name(item)) in FUNCTIONS or name.startswith("numpy.")):
            return _library_function(item) if hasattr(item, "__name__") else item
        if kind is types.SimpleNamespace or (not is_library(kind.__module__) and hasattr(item, "__dict__")):
            return _Proxy(item, self) if _is_simple(kind) else item
        return as_buffer(item)

    def _container(self, item: Any, depth: int) -> Any:
        """Copy a small container with counterparts for its entries.

        If none of them changes it stays the same object, so that a log to which the function appends still works.
        """
        if len(item) > _SMALL or depth > _MOST_NESTING:
            return item
        old = list(item.values() if type(item) is dict else item)
        new = [self(part, depth + 1) for part in old]
        if all(one is other for one, other in zip(old, new, strict=True)):
            return item
        return dict(zip(item, new, strict=True)) if type(item) is dict else getattr(item, "_make", type(item))(new)

    def _method(self, method: Any) -> Any:
        owner = self(method.__self__)
        if isinstance(owner, _Distribution):
            return getattr(owner, method.__name__)
        return method if is_library(method.__module__) else types.MethodType(self(method.__func__), owner)

    def _function(self, function: Any) -> Any:
        """Copy a function with counterparts for its globals, closure and defaults.

        Its bytecode is also searched for operations that need views of the data.
        """
        code, old_cells = function.__code__, function.__closure__ or ()
        scope = function.__globals__ | {"__builtins__": self._builtins}
        cells = [types.CellType() for _ in old_cells]
        copy = types.FunctionType(code, scope, function.__name__, None, tuple(cells))
        self._made[id(function)] = function, copy
        copy.__dict__ = function.__dict__
        copy.__defaults__, copy.__kwdefaults__ = self(function.__defaults__), self(function.__kwdefaults__)
        names, steps = set[str](), set[tuple[int, int]]()
        for part in _with_nested(code):
            names.update(part.co_names)
            steps.update(zip(part.co_code[::2], part.co_code[1::2], strict=True))
        self._needs_views |= not names.isdisjoint(_VIEW_METHODS) or any(step in _VIEW_STEPS for step, _ in steps)
        self._multiplies |= _MATMUL in steps
        scope.update({name: self(scope[name]) for name in names if name in scope})
        for cell, old in zip(cells, old_cells, strict=True):
            if old != types.CellType():
                cell.cell_contents = self(old.cell_contents)
        return copy

    @cached_property
    def _builtins(self) -> dict[str, Any]:
        """The builtins of a copy, in which ``max``, ``min``, ``isinstance`` and ``import`` know about tracers."""

        def load(*arguments: Any) -> Any:
            return self(builtins.__import__(*arguments))

        own = {"max": _max_or_min(max), "min": _max_or_min(min), "isinstance": _is_instance, "__import__": load}
        return vars(builtins) | own

    def _numba_function(self, function: Any) -> Callable[..., Any]:
        """Wrap a Numba function, so that plain arguments reach the compiled code and tracers its Python source."""
        self._needs_views = True

        def dispatch(*arguments: Any, **options: Any) -> Any:
            if (recorder := recorder_of([arguments, list(options.values())])) is None:
                return function(
                    *(np.asarray(one) if isinstance(one, np.ndarray) else one for one in arguments), **options
                )
            if not self._compiled:
                recorder.abort_final(f"{function.__name__} is compiled already, and only jit=True records it")
            return self(function.py_func)(*arguments, **options)

        return dispatch


def _with_nested(code: types.CodeType) -> Iterator[types.CodeType]:
    """Yield a code object, and those of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _with_nested(constant)


def _is_simple(kind: type) -> bool:
    """Return whether attributes and calls are all that objects of this type offer, so that a proxy can replace one."""
    return not any(hasattr(kind, name) for name in ("__len__", "__getitem__", "__add__", "__enter__", "__iter__"))


class _Proxy:
    """A proxy for a module or an object of the user's, whose attributes are copied as they are read."""

    def __init__(self, original: Any, copier: Copier) -> None:
        self.__dict__.update(_original=original, _copier=copier)
        copier._needs_views |= not (isinstance(original, types.ModuleType) and is_library(original.__name__))

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._original)

    def __getattr__(self, name: str) -> Any:
        found = self._copier(getattr(self._original, name))
        if isinstance(self._original, types.ModuleType) and is_library(self._original.__name__):
            self.__dict__[name] = found
        return found

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[name] = value

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return self.__getattr__("__call__")(*arguments, **options)


def _library_function(function: Any) -> Callable[..., Any]:
    """Wrap a library's function, so that a call with tracers is recorded and any other goes through."""

    def dispatch(*arguments: Any, **options: Any) -> Any:
        return as_buffer(call_function(function, arguments, options))

    def of_number(x: Any, *rest: Any) -> Any:
        return x.apply_unary(ufunc) if type(x) is TapeScalar and not rest else dispatch(x, *rest)

    ufunc: Any = np.log if function is math.log else FUNCTIONS.get(public_name(function))
    return of_number if isinstance(ufunc, np.ufunc) else dispatch


def _is_instance(item: Any, kinds: Any) -> bool:
    """Do ``isinstance``, with a tracer counting as the NumPy array or scalar that it represents."""
    if isinstance(item, Traced):
        item = np.zeros((0,) * len(item.shape), bool if item.is_boolean else float)[()]
    return isinstance(item, kinds)


def _max_or_min(function: Any) -> Callable[..., Any]:
    """Wrap Python's ``max`` or ``min``, so that it is recorded as an operation and not as a branch."""

    def dispatch(*items: Any, **options: Any) -> Any:
        items = (list(items[0]),) if len(items) == 1 else items
        return function(*items, **options) if options else call_function(function, items, options)

    return dispatch


class _Ufunc:
    """A ufunc that accepts lists of tracers, which the real one would try to turn into plain arrays."""

    def __init__(self, ufunc: np.ufunc) -> None:
        self._ufunc = ufunc

    def __call__(self, *inputs: Any, **options: Any) -> Any:
        if type(inputs[0]) is TapeScalar and len(inputs) == 1 and not options:
            return inputs[0].apply_unary(self._ufunc)
        if type(inputs[0]) in (list, tuple) or type(inputs[-1]) in (list, tuple):
            return call_ufunc(self._ufunc, "__call__", inputs, options)
        return self._ufunc(*inputs, **options)

    def __getattr__(self, name: str) -> Any:
        if not callable(found := getattr(self._ufunc, name)):
            return found
        return lambda *inputs, **options: call_ufunc(self._ufunc, name, inputs, options)


class _Concatenator:
    """A version of ``np.r_`` or ``np.c_`` that accepts tracers."""

    def __init__(self, concatenator: Any) -> None:
        self._concatenator = concatenator

    def __getitem__(self, key: Any) -> Any:
        items = key if isinstance(key, tuple) else (key,)
        if (recorder := recorder_of(items)) is None:
            return as_buffer(self._concatenator[key])
        return recorder.run("r_ or c_", joined_rows if self._concatenator is np.r_ else column_stack, (items,), {})


class _Distribution:
    """A distribution of scipy.stats that accepts tracers, with the arguments that it was frozen with."""

    def __init__(
        self, distribution: Any, arguments: tuple[Any, ...] = (), options: dict[str, Any] | None = None
    ) -> None:
        self._distribution, self._arguments, self._options = distribution, arguments, options or {}

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        traced = recorder_of([arguments, list(options.values())])
        return (
            _Distribution(self._distribution, arguments, options)
            if traced
            else _traced_distribution(self._distribution(*arguments, **options))
        )

    def __getattr__(self, method: str) -> Any:
        distribution = self._distribution
        if method not in distributions.METHODS:
            return getattr(
                distribution(*self._arguments, **self._options) if self._arguments or self._options else distribution,
                method,
            )

        def dispatch(*arguments: Any, **options: Any) -> Any:
            arguments, options = arguments + self._arguments, options | self._options
            if (recorder := recorder_of([arguments, list(options.values())])) is None:
                return getattr(distribution, method)(*arguments, **options)
            if "x" in options or "k" in options:
                arguments = (options.pop("x" if "x" in options else "k"), *arguments)
            if hasattr(distribution, "name"):
                values = recorder.run(
                    f"{distribution.name}.{method}", distributions.evaluate, (distribution, method, *arguments), options
                )
                recorder.count_distribution(values)
                return values
            name = _multivariate_name(distribution)
            return recorder.run(
                f"{name}.{method}", distributions.evaluate_multivariate, (name, method, *arguments), options
            )

        return dispatch


def _multivariate_name(distribution: Any) -> str:
    return type(distribution).__name__.removesuffix("_gen")


def _traced_distribution(item: Any) -> Any:
    """Wrap a distribution of scipy.stats, frozen or not. Anything else comes back as it is."""
    stats = sys.modules["scipy.stats"]
    if (
        isinstance(item, stats.rv_continuous | stats.rv_discrete)
        or _multivariate_name(item) in distributions.MULTIVARIATE
    ):
        return _Distribution(item)
    if isinstance(item, stats.distributions.rv_frozen):
        return _Distribution(item.dist, item.args, item.kwds)
    return item
