"""The tracer of a recording by rows, and its indexing."""

from typing import Any

import numpy as np

from cml.arrays import Array
from cml.recording.recorder import Traced, TracerHolder, lift
from cml.recording.tracer import Tracer

_ALL = slice(None)


class RowArray(Tracer):
    """A tracer whose ``cells`` hold the numbers of nodes in the graph.

    Along ``axis``, if there is one, one cell represents ``count`` rows. After indexing by a traced mask, it represents
    only the rows ``within`` that mask, whose number is not known.
    """

    __slots__ = ("axis", "cells", "count", "is_boolean", "recorder", "source", "within")
    recorder: Any

    def __init__(
        self, recorder: Any, cells: Any, axis: int | None = None, count: int = 0, is_boolean: bool = False
    ) -> None:
        self.recorder = recorder
        self.cells: Array = np.asarray(cells)
        self.axis = axis
        self.count = count
        self.is_boolean = is_boolean
        self.within: int | None = None
        self.source: tuple[RowArray, Any] | None = None  # of which it is a view

    def like(self, cells: Any, axis: int | None) -> "RowArray":
        """Return a tracer for the same rows, with other cells."""
        other = RowArray(self.recorder, cells, axis, self.count, self.is_boolean)
        other.within = self.within
        return other

    @property
    def shape(self) -> tuple[int, ...]:
        if self.within is not None and self.recorder.is_open:
            self.recorder.abort("the number of rows that a mask selects is not known")
        return self.full_shape

    @property
    def full_shape(self) -> tuple[int, ...]:
        """The shape with all rows, whatever a traced mask selects."""
        return tuple(self.count if at == self.axis else length for at, length in enumerate(self.cells.shape))

    @property
    def ndim(self) -> int:
        return self.cells.ndim

    def terms(self) -> list[Any]:
        return self.recorder.terms_of(self.cells)

    def with_terms(self, terms: list[Any], count: int | None = None) -> "RowArray":
        other = self.like(np.reshape([term.index for term in terms], self.cells.shape), self.axis)
        other.count = self.count if count is None else count
        return other

    def plain(self) -> Any:
        values = self.recorder.terms.values(self.terms())
        if self.axis is None:
            array = np.reshape(values, self.cells.shape)
        else:
            by_cell = np.reshape([np.broadcast_to(one, self.count) for one in values], (*self.cells.shape, -1))
            array = by_cell.swapaxes(self.axis, -1)[..., 0]
        if self.within is not None:
            array = array[RowArray(self.recorder, [self.within], 0, self.count, True).plain()]
        return (array != 0 if self.is_boolean else array)[()]

    def pick(self, key: Any) -> Any:
        if isinstance(key, Traced):
            return self._masked(key)
        key = _expanded_key(key, self.ndim)
        if self.axis is None:
            return self.recorder.look_up(self, key)
        if chosen := self._one_per_row(key):
            return self._chosen(*chosen)
        rows, rest = self._split(key)
        result = self.recorder.rearrange(lambda cells: cells[rest], self)
        if isinstance(rows, int):
            row = self.recorder.one_row(result.terms(), range(self.count)[rows])
            result = RowArray(
                self.recorder, result.with_terms(row).cells.squeeze(result.axis), is_boolean=self.is_boolean
            )
        elif rows is not _ALL:
            picks = self._positions(rows)
            result = result.with_terms(
                self.recorder.terms.on_rows(result.terms(), rows if type(rows) is slice else picks), len(picks)
            )
        result.source = None if any(isinstance(part, np.ndarray) for part in key) or not result.ndim else (self, key)
        return result

    def assign_entries(self, key: Any, value: Any) -> None:
        recorder = self.recorder
        if isinstance(key, RowArray):
            selected = recorder.broadcast_to(self._masked(key), value)
            self.cells[...] = recorder.apply(
                "cond",
                key[(..., *[None] * (self.ndim - key.ndim))],
                RowArray(recorder, selected.cells, self.axis, self.count),
                self,
            ).cells
        elif self.axis is None:
            self.cells[_expanded_key(key, self.ndim)] = recorder.small_cells(value)
        else:
            self._put_rows(*self._split(_expanded_key(key, self.ndim)), value)
        if self.source is not None:
            self.source[0].assign_entries(self.source[1], self.like(self.cells, self.axis))

    def _put_rows(self, rows: Any, rest: tuple[Any, ...], value: Any) -> None:
        """Assign the value to some rows, at the cells that ``rest`` chooses. The other rows keep their terms."""
        recorder, numbered = self.recorder, 1 + np.arange(self.cells.size).reshape(self.cells.shape)
        places = recorder.rearrange(lambda cells: cells[rest], self.like(numbered, self.axis))
        old = places.like(self.cells.ravel()[places.cells - 1], places.axis)
        picks = None if rows is _ALL else np.atleast_1d(self._positions(rows))
        if isinstance(rows, int):
            small = np.broadcast_to(recorder.small_cells(value), old.cells.squeeze(old.axis).shape)
            new = recorder.one_row(recorder.terms_of(small), 0)
        else:
            new = recorder.broadcast_to(
                old if picks is None else old.with_terms(old.terms(), len(picks)), value
            ).terms()
        new = new if picks is None else recorder.terms.placed(new, picks, old.terms(), self.count)
        self.cells.flat[places.cells.ravel() - 1] = [term.index for term in new]

    def _positions(self, rows: Any) -> Array:
        self.recorder.need_positions(self)
        return np.arange(self.count)[rows]

    def _masked(self, mask: Any) -> "RowArray":
        """Select rows by a traced mask."""
        if not (
            mask.is_boolean and mask.ndim == 1 and mask.axis == self.axis == 0 and self.within is mask.within is None
        ):
            self.recorder.abort("indexing by a value that depends on the parameters")
        selected = self.like(self.cells.copy(), 0)
        selected.within = int(mask.cells[0])
        return selected

    def _one_per_row(self, key: tuple[Any, ...]) -> tuple[int, Array] | None:
        """Recognise a key that takes one entry from each row, and return the axis and each row's place on it.

        Such a key is ``array[np.arange(n), places]``, or a mask with one true entry in each row.
        """
        is_mask = len(key) == 1 and self.ndim == 2 and np.ndim(key[0]) == 2
        parts = np.nonzero(key[0]) if is_mask else key
        arrays = [at for at, part in enumerate(parts) if isinstance(part, np.ndarray)]
        if (
            self.axis
            or len(arrays) != 2
            or arrays[0]
            or any(parts[at] != _ALL for at in range(len(parts)) if at not in arrays)
        ):
            return None
        places = parts[arrays[1]]
        in_order = places.shape == (self.count,) and np.array_equal(parts[0], np.arange(self.count))
        return (arrays[1], places % self.shape[arrays[1]]) if in_order else None

    def _chosen(self: Any, axis: int, places: Array) -> Any:
        """Take each row's entry at its own place on this axis, as a sum of the entries times dummies."""
        options, places = np.moveaxis(self, axis, -1), places.reshape(-1, *[1] * (self.ndim - 2))
        return sum(self.recorder.apply("guarded", places == at, options[..., at]) for at in range(self.shape[axis]))

    def _split(self, key: tuple[Any, ...]) -> tuple[Any, tuple[Any, ...]]:
        """Split a key into its part for the rows, and the same key with all rows in place of that part."""
        arrays = [part for part in key if isinstance(part, np.ndarray)]
        at = [place for place, part in enumerate(key) if part is not None][self.axis or 0]
        rows = key[at]
        if any(array.ndim != 1 or (len(arrays) > 1 and array is rows) for array in arrays):
            self.recorder.abort("indexing that mixes the rows with another axis")
        return _ALL if type(rows) is slice and rows == _ALL else rows, (*key[:at], _ALL, *key[at + 1 :])


def _expanded_key(key: Any, rank: int) -> tuple[Any, ...]:
    """Return the key as a tuple, with a slice for every axis that it leaves out."""
    parts = [_key_part(part) for part in (key if type(key) is tuple else (key,))]
    used = sum(
        part.ndim if isinstance(part, np.ndarray) and part.dtype.kind == "b" else part is not None and part is not ...
        for part in parts
    )
    at = next((place for place, part in enumerate(parts) if part is ...), len(parts))
    return (*parts[:at], *[_ALL] * (rank - used), *parts[at + 1 :])


def _key_part(part: Any) -> Any:
    if part is None or part is ... or type(part) is slice:
        return part
    array = np.asarray(lift(part) if isinstance(part, TracerHolder) else part)
    return int(array) if not array.ndim and array.dtype.kind in "iu" else array
