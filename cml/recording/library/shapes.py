"""Creating, reshaping, joining and indexing arrays of tracers."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.recording.recorder import Recorder, Traced, lift, recorder_of, shape_of

_MOST_SORTED = 100  # values; more would change their order in every step


def recorder_for(*operands: Any) -> Recorder:
    """Return the recorder of operands among which there must be a tracer."""
    recorder = recorder_of(operands)
    assert recorder is not None
    return recorder


def as_array(item: Any, dtype: Any = None, **_: Any) -> Any:
    """Return the item as a tracer if it holds any, and else as a plain array."""
    operand = lift(item)
    array: Any = operand if isinstance(operand, Traced) else np.asarray(operand)
    return array if dtype is None or np.dtype(dtype) in (array.dtype, object) else array.astype(dtype)


def _array(item: Any, dtype: Any = None, ndmin: int = 0, copy: Any = True, order: Any = None) -> Any:
    array = at_least(ndmin, as_array(item, dtype))
    return array.copy() if copy and not isinstance(item, list | tuple) else array


def at_least(rank: int, item: Any) -> Any:
    """Return the item as an array with at least ``rank`` axes, adding new ones in front."""
    array = as_array(item)
    return array if array.ndim >= rank else array[(None,) * (rank - array.ndim)]


def _moving(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a version for tracers of a NumPy function that only moves entries about."""

    def moved(item: Any, *arguments: Any, **options: Any) -> Any:
        array = lift(item)
        return recorder_for(array).rearrange(lambda cells: function(cells, *arguments, **options), array)

    return moved


def reshape(item: Any, shape: Any, order: Any = "C") -> Any:
    array, shape = as_array(item), tuple(shape) if np.iterable(shape) else (shape,)
    return (
        array.recorder.reshape(array, shape, order) if isinstance(array, Traced) else array.reshape(shape, order=order)
    )


def concatenate(items: Any, axis: int | None = 0) -> Any:
    parts = [as_array(item) if axis is not None else reshape(item, -1) for item in items]
    recorder = recorder_of(parts)
    return recorder.concatenate(parts, (axis or 0) % parts[0].ndim) if recorder else np.concatenate(parts, axis or 0)


def stack(items: Any, axis: int = 0) -> Any:
    return concatenate([np.expand_dims(as_array(item), axis) for item in items], axis)


def _hstack(items: Any) -> Any:
    parts = [at_least(1, item) for item in items]
    return concatenate(parts, int(parts[0].ndim > 1))


def column_stack(items: Any) -> Any:
    return concatenate([part if (part := at_least(1, item)).ndim > 1 else part[:, None] for item in items], 1)


def joined_rows(items: Any) -> Any:
    """Return ``np.r_[items]``."""
    return concatenate([np.r_[item] if isinstance(item, slice) else at_least(1, item) for item in items])


def _block(nest: Any, axis: int | None = None) -> Any:
    deeper = isinstance(nest[0], list)
    parts = [_block(item, -1) if deeper else at_least(1 if axis is None else 2, item) for item in nest]
    return concatenate(parts, -2 if deeper else -1)


def _block_diag(*items: Any) -> Any:
    parts = list(enumerate(at_least(2, item) for item in items))
    rows = [[one if at == row else np.zeros((len(part), one.shape[1])) for at, one in parts] for row, part in parts]
    return _block(rows)


def _insert(item: Any, place: int, values: Any, axis: int | None = None) -> Any:
    array = np.moveaxis(as_array(item), axis, 0) if axis is not None else reshape(item, -1)
    inserted = at_least(array.ndim, values) + np.zeros((1, *array.shape[1:]))
    return np.moveaxis(concatenate([array[:place], inserted, array[place:]]), 0, axis or 0)


def _split(item: Any, sections: Any, axis: int = 0) -> list[Any]:
    array = as_array(item)
    return [np.take(array, places, axis) for places in np.array_split(np.arange(array.shape[axis]), sections)]


def _take(item: Any, places: Any, axis: int | None = None) -> Any:
    array = as_array(item)
    return reshape(array, -1)[places] if axis is None else array[(*[slice(None)] * (axis % array.ndim), places)]


def _take_along_axis(item: Any, places: Any, axis: int = -1) -> Any:
    array, places = as_array(item), np.asarray(places)
    if array.ndim == 2 and axis in (1, -1) and places.shape == (len(array), 1):
        return array[np.arange(len(array)), places[:, 0]][:, None]
    return _moving(np.take_along_axis)(array, places, axis)


def _by_positions(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a version for tracers of a function that chooses among the entries of one axis, such as ``np.roll``.

    It is applied to the positions, so the axis may be that of the rows.
    """

    def chosen(item: Any, how: Any, axis: int | None = None) -> Any:
        array = as_array(item)
        if axis is None and array.ndim != 1:
            return _moving(function)(array, how)
        return _take(array, function(np.arange(array.shape[axis or 0]), how), axis or 0)

    return chosen


def _tile(item: Any, counts: Any) -> Any:
    array, counts = as_array(item), tuple(np.atleast_1d(counts).tolist())
    shape = (1,) * (len(counts) - array.ndim) + array.shape
    counts = (1,) * (len(shape) - len(counts)) + counts
    if all(1 in pair for pair in zip(shape, counts, strict=True)):
        return _full(np.multiply(shape, counts), array)
    return _moving(np.tile)(array, counts)


def _full(shape: Any, fill_value: Any, dtype: Any = None) -> Any:
    return as_array(fill_value, dtype) * np.ones(shape)


def _full_like(item: Any, fill_value: Any, dtype: Any = None, shape: Any = None) -> Any:
    shape = shape_of(lift(item)) if shape is None else shape
    if recorder_of(fill_value):
        return _full(shape, fill_value)
    values = np.full(shape, fill_value, dtype or float)
    return recorder_for(item).constant(values) if values.dtype.char == "d" else values


def _fill_diagonal(matrix: Any, values: Any) -> None:
    matrix[np.diag_indices(min(matrix.shape))] = values


def _toeplitz(column: Any, row: Any = None) -> Any:
    row = column if row is None else row
    lags = np.subtract.outer(np.arange(len(column)), np.arange(len(row)))
    return concatenate([as_array(row)[:0:-1], column])[lags + len(row) - 1]


def _diff(item: Any, n: int = 1, axis: int = -1, prepend: Any = None) -> Any:
    array = np.moveaxis(as_array(item), axis, 0)
    array = array if prepend is None else _insert(array, 0, prepend, 0)
    for _ in range(n):
        array = array[1:] - array[:-1]
    return np.moveaxis(array, 0, axis)


def _sort(item: Any, axis: int = -1, kind: Any = None) -> Any:
    """Sort a short vector into its present order, with a guard that this order still holds in a replay."""
    array = np.moveaxis(as_array(item), axis, 0)
    if array.size > _MOST_SORTED or array.ndim > 1:
        raise TypeError(f"only a vector of up to {_MOST_SORTED} values is supported")
    array = array[np.argsort(array.plain(), kind="stable")]
    array.recorder.branch_on(array[1:] >= array[:-1])
    return array


_MOVING = "transpose swapaxes moveaxis squeeze expand_dims flip flipud fliplr diag diagonal diagflat tril triu pad"
FUNCTIONS: dict[str, Callable[..., Any]] = {f"numpy.{name}": _moving(getattr(np, name)) for name in _MOVING.split()} | {
    "numpy.sliding_window_view": _moving(np.lib.stride_tricks.sliding_window_view),
    "numpy.array": _array,
    "numpy.copy": _array,
    "numpy.asarray": as_array,
    "numpy.asanyarray": as_array,
    "numpy.ascontiguousarray": as_array,
    "numpy.asfortranarray": as_array,
    "numpy.atleast_1d": functools.partial(at_least, 1),
    "numpy.atleast_2d": functools.partial(at_least, 2),
    "numpy.shape": lambda item: shape_of(lift(item)),
    "numpy.ndim": lambda item: len(shape_of(lift(item))),
    "numpy.size": lambda item: as_array(item).size,
    "numpy.reshape": reshape,
    "numpy.ravel": lambda item, order="C": reshape(item, -1, order),
    "numpy.concatenate": concatenate,
    "numpy.stack": stack,
    "numpy.hstack": _hstack,
    "numpy.vstack": lambda items: concatenate([at_least(2, item) for item in items]),
    "numpy.column_stack": column_stack,
    "numpy.append": lambda first, second, axis=None: concatenate([first, second], axis),
    "numpy.block": _block,
    "numpy.insert": _insert,
    "numpy.split": _split,
    "numpy.array_split": _split,
    "numpy.take": _take,
    "numpy.take_along_axis": _take_along_axis,
    "numpy.roll": _by_positions(np.roll),
    "numpy.repeat": _by_positions(np.repeat),
    "numpy.delete": _by_positions(np.delete),
    "numpy.tile": _tile,
    "numpy.broadcast_to": lambda item, shape: _full(shape, item),
    "numpy.full": _full,
    "numpy.full_like": _full_like,
    "numpy.zeros_like": lambda item, *rest, **options: _full_like(item, 0.0, *rest, **options),
    "numpy.empty_like": lambda item, *rest, **options: _full_like(item, 0.0, *rest, **options),
    "numpy.ones_like": lambda item, *rest, **options: _full_like(item, 1.0, *rest, **options),
    "numpy.fill_diagonal": _fill_diagonal,
    "numpy.diff": _diff,
    "numpy.sort": _sort,
    "numpy.isscalar": lambda item: isinstance(item, Traced) and not item.shape,
    "scipy.linalg.block_diag": _block_diag,
    "scipy.linalg.toeplitz": _toeplitz,
}
