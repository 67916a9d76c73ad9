"""Dispatching a call of a library's function or ufunc to its version for tracers."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cml.recording.library import algebra, elementwise, reductions, shapes
from cml.recording.library.elementwise import UFUNCS, where
from cml.recording.recorder import Recorder, Traced, TracerHolder, is_sparse, lift, recorder_of, unwrapped

FUNCTIONS: dict[str, Callable[..., Any]] = (
    algebra.FUNCTIONS | elementwise.FUNCTIONS | reductions.FUNCTIONS | shapes.FUNCTIONS
)
_FOLDS: dict[Any, str] = {np.add: "+", np.multiply: "*", np.maximum: "max", np.minimum: "min"}


def public_name(function: Any) -> str:
    """Return the name under which a function is listed, such as "scipy.special.logsumexp".

    Looking functions up by name avoids importing libraries that the user has not imported.
    """
    package, _, rest = (getattr(function, "__module__", None) or "").partition(".")
    part = rest.partition(".")[0]
    home = f"{package}.{part}" if part and (package == "scipy" or part == "linalg") else package
    return f"{home}.{getattr(function, '__name__', '')}"


def call_function(function: Any, arguments: Sequence[Any], options: dict[str, Any]) -> Any:
    """Record a call of a library's function, or simply make it if no argument is being traced."""
    recorder = recorder_of(arguments) or recorder_of(list(options.values()))
    if recorder is None:
        return function(*unwrapped(arguments), **{name: unwrapped(value) for name, value in options.items()})
    name = public_name(function)
    if name not in FUNCTIONS:
        recorder.abort_final(f"{name} is not recorded")
    return recorder.run(name, FUNCTIONS[name], arguments, options)


def call_ufunc(ufunc: Any, method: str, inputs: Sequence[Any], options: dict[str, Any]) -> Any:
    """Record a call of a ufunc's method, such as ``__call__`` or ``reduce``, or simply make it if nothing is traced."""
    recorder = recorder_of(inputs) or recorder_of(list(options.values()))
    if recorder is None:
        return getattr(ufunc, method)(*unwrapped(inputs), **{name: unwrapped(value) for name, value in options.items()})
    if ufunc not in UFUNCS and ufunc is not np.matmul:
        recorder.abort_final(f"{ufunc.__name__} is not recorded")
    return recorder.run(ufunc.__name__, _METHODS[method], (recorder, ufunc, *inputs), options)


def _call(recorder: Recorder, ufunc: Any, *inputs: Any, out: Any = None, **options: Any) -> Any:
    """Record a plain call of a ufunc, with its options ``out``, ``where`` and ``dtype``."""
    if ufunc is np.matmul and any(map(is_sparse, inputs)) and out is None and not options:
        return algebra.sparse_product(*inputs)
    operands, target = list(map(lift, inputs[: ufunc.nin])), (*inputs[ufunc.nin :], out)[0]
    if not any(isinstance(operand, Traced) for operand in operands):
        result = ufunc(*operands)
    elif ufunc is np.matmul:
        result = recorder.matmul(*operands)
    else:
        rule = UFUNCS[ufunc]
        result = recorder.apply(rule, *operands) if isinstance(rule, str) else rule(*operands)
    if target is None and not options:
        return result
    target, kept = target[0] if isinstance(target, tuple) else target, options.pop("where", True)
    if options and np.dtype(options.pop("dtype", None)).char + "".join(options) != "d":
        raise TypeError("an option is not supported")
    if target is None:
        return result
    result = result if kept is True else where(kept, result, target)
    if type(target) is np.ndarray:  # it can hold no tracer, but ``+=`` binds the name to what is returned
        return result
    target[...] = result
    return target.tracer if isinstance(target, TracerHolder) else target


def _reduce(_: Recorder, ufunc: Any, array: Any, axis: Any = 0, dtype: Any = None, keepdims: bool = False) -> Any:
    if ufunc is np.logaddexp:
        return reductions.logsumexp(array, axis, keepdims=keepdims)
    return reductions.fold(_FOLDS[ufunc], array, axis, dtype, keepdims=keepdims)


def _accumulate(_: Recorder, ufunc: Any, array: Any, axis: int = 0) -> Any:
    return reductions.accumulate(_FOLDS[ufunc], array, axis)


def _outer(_: Recorder, ufunc: Any, left: Any, right: Any) -> Any:
    return ufunc(shapes.as_array(left)[(..., *[None] * np.ndim(right))], right)


def _at(_: Recorder, ufunc: Any, target: Any, places: Any, values: Any) -> None:
    if ufunc is not np.add or type(target) is np.ndarray:
        raise TypeError("only add.at into a new array is supported")
    target[...] = target + reductions.sum_by_group(values, np.arange(len(target))[places], len(target))


def _reduceat(_: Recorder, ufunc: Any, array: Any, firsts: Any, axis: int = 0) -> Any:
    if ufunc is not np.add or axis or firsts[0]:
        raise TypeError("only add.reduceat of all rows is supported")
    codes = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(array)))
    return reductions.sum_by_group(array, codes, len(firsts))


_METHODS: dict[str, Callable[..., Any]] = {
    "__call__": _call,
    "reduce": _reduce,
    "accumulate": _accumulate,
    "outer": _outer,
    "at": _at,
    "reduceat": _reduceat,
}
