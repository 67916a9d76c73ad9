"""Reductions on tracers: sums and products over axes, running sums, sums by group, and linear filters."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.recording.library.elementwise import apply
from cml.recording.library.shapes import as_array, at_least, concatenate, recorder_for, reshape
from cml.recording.recorder import unwrapped

_LARGEST = float(np.finfo(float).max)


def _axes(array: Any, axis: Any) -> list[int]:
    """Return the chosen axes as negative numbers, in increasing order."""
    chosen = range(array.ndim) if axis is None else axis if isinstance(axis, tuple) else (axis,)
    return sorted(one % array.ndim - array.ndim for one in chosen)


def fold(operation: str, item: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False) -> Any:
    """Reduce an array over some axes by "+", "*", "min" or "max"."""
    array = result = as_array(item, dtype)
    axes = _axes(array, axis)
    for done, one in enumerate(reversed(axes)):
        result = array.recorder.fold(operation, result, one + done)
    return np.expand_dims(result, tuple(axes)) if keepdims else result


def _count(array: Any, axis: Any) -> int:
    return math.prod(array.shape[one] for one in _axes(array, axis))


def _mean(item: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    array = as_array(item)
    return fold("+", array, axis, keepdims=keepdims) / _count(array, axis)


def _var(item: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    array = as_array(item)
    squares = (array - _mean(array, axis, keepdims=True)) ** 2
    return fold("+", squares, axis, keepdims=keepdims) / (_count(array, axis) - ddof)


def _average(item: Any, axis: Any = None, weights: Any = None) -> Any:
    array = as_array(item)
    if weights is None:
        return _mean(array, axis)
    weights = as_array(weights)
    if weights.shape != array.shape:
        return np.moveaxis(array, axis, -1) @ weights / weights.sum()
    return (array * weights).sum(axis) / weights.sum(axis)


def _cov(item: Any, rowvar: bool = True, bias: bool = False, ddof: int | None = None) -> Any:
    array = as_array(item) if rowvar else as_array(item).T
    centred = array - _mean(array, -1, keepdims=True)
    return centred @ centred.T / (array.shape[-1] - (int(not bias) if ddof is None else ddof))


def _any(item: Any, axis: Any = None) -> Any:
    array = as_array(item)
    flags = array if array.is_boolean else array != 0
    return array.recorder.any_true(flags) if axis is None else fold("max", flags, axis) != 0


def _log_sum(array: Any, top: Any, axis: Any, weights: Any = None) -> Any:
    """Return log(sum(exp(array))), shifted by ``top`` against overflow. The shift cancels, and has no derivative."""
    top = apply("frozen", top)
    terms = np.exp(array - top) if weights is None else weights * np.exp(array - top)
    return np.log(fold("+", terms, axis, keepdims=True)) + top


def logsumexp(item: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    array = as_array(item)
    top = np.clip(np.max(array, axis, keepdims=True), -_LARGEST, _LARGEST)  # an infinite shift would leave NaN
    result = _log_sum(array, top, axis, b)
    return result if keepdims else np.squeeze(result, axis)


def _log_softmax(item: Any, axis: Any = None) -> Any:
    array = as_array(item)
    return array - _log_sum(array, np.max(array, axis, keepdims=True), axis)


def accumulate(operation: str, item: Any, axis: int | None = None) -> Any:
    """Return the running sum or product along an axis."""
    array = reshape(item, -1) if axis is None else np.moveaxis(as_array(item), axis, 0)
    return np.moveaxis(array.recorder.accumulate(operation, array), 0, axis or 0)


def sum_by_group(item: Any, codes: Any, count: int) -> Any:
    """Sum the rows within each of ``count`` groups. ``codes`` gives each row's group."""
    array = as_array(item)
    if array.shape[:1] != codes.shape:
        raise ValueError("there must be one code for each row")
    order, lengths = np.argsort(codes, kind="stable"), np.bincount(codes, minlength=count)
    return array.recorder.weighted_sums(array, lengths, order, np.ones(len(order)))


def _bincount(codes: Any, weights: Any, minlength: int = 0) -> Any:
    codes = np.asarray(codes)
    return sum_by_group(weights, codes, len(np.bincount(codes, minlength=minlength)))


def _convolve(first: Any, second: Any, mode: str = "full") -> Any:
    short, long = sorted((at_least(1, first), at_least(1, second)), key=len)
    if mode != "valid":
        long = concatenate([np.zeros(len(short) - 1), long, np.zeros(len(short) - 1)])
    count = len(long) - len(short) + 1
    full = functools.reduce(np.add, (short[-1 - lag] * long[lag : lag + count] for lag in range(len(short))))
    return full[(len(short) - 1) // 2 :][: count - len(short) + 1] if mode == "same" else full


def _lfilter(b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """Record ``scipy.signal.lfilter`` as a linear recurrence, whose values at this point SciPy computes."""
    from scipy.signal import lfilter

    b, a, x = at_least(1, b), at_least(1, a), np.moveaxis(as_array(x), axis, 0)
    state = None if zi is None else np.moveaxis(as_array(zi), axis, 0)
    recorder, count, extra = recorder_for(b, a, x, state), len(x), 0 if state is None else len(state)

    def lagged(series: Any, lag: int) -> Any:
        """Shift a series down by ``lag``, padded with zeros far enough to hold the filter's final state."""
        zeros = np.zeros((count + extra, *x.shape[1:]))
        return concatenate([zeros[:lag], series, zeros])[: count + extra]

    drive = functools.reduce(np.add, (b[lag] * lagged(x, lag) for lag in range(len(b)))) / a[0]
    drive = drive if state is None else drive + lagged(state, 0)

    def rule(y: Any) -> Any:
        return functools.reduce(np.subtract, (a[lag] / a[0] * lagged(y, lag) for lag in range(1, len(a))), drive)

    if len(a) == 1:
        y = drive[:count]
    else:
        values = lfilter(*unwrapped((b, a, x)), 0, unwrapped(state))
        y = recorder.recurrence(values if state is None else values[0], lambda y: rule(y)[:count])
    return (
        np.moveaxis(y, 0, axis) if state is None else (np.moveaxis(y, 0, axis), np.moveaxis(rule(y)[count:], 0, axis))
    )


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "numpy.sum": functools.partial(fold, "+"),
    "numpy.nansum": lambda item, axis=None: fold("+", np.where(np.isnan(item), 0.0, item), axis),
    "numpy.prod": functools.partial(fold, "*"),
    "numpy.max": functools.partial(fold, "max"),
    "numpy.amax": functools.partial(fold, "max"),
    "numpy.min": functools.partial(fold, "min"),
    "numpy.amin": functools.partial(fold, "min"),
    "numpy.mean": _mean,
    "numpy.var": _var,
    "numpy.std": lambda *arguments, **options: np.sqrt(_var(*arguments, **options)),
    "numpy.average": _average,
    "numpy.cov": _cov,
    "numpy.any": _any,
    "numpy.all": lambda item, axis=None: ~_any(as_array(item) == 0, axis),
    "numpy.cumsum": functools.partial(accumulate, "+"),
    "numpy.cumprod": functools.partial(accumulate, "*"),
    "numpy.bincount": _bincount,
    "numpy.convolve": _convolve,
    "scipy.signal.lfilter": _lfilter,
    "scipy.special.logsumexp": logsumexp,
    "scipy.special.log_softmax": _log_softmax,
    "scipy.special.softmax": lambda item, axis=None: np.exp(_log_softmax(item, axis)),
}
