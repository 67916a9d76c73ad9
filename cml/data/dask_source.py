"""A Dask DataFrame or array as a Source. The parts are prepared once, and stay on the workers."""

import io
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import numpy as np

from cml.data.base_source import Mapper, Part, Source
from cml.data.blas import one_blas_thread
from cml.data.rows import Block, Rows
from cml.data.shipping import Pickler
from cml.data.tables import Table, count_rows
from cml.errors import Code, InputError
from cml.settings import Settings


class DaskSource(Source):
    """A Source whose parts are the partitions of a Dask collection."""

    sample_cells = 2**15

    def __init__(self, collection: Any, settings: Settings) -> None:
        if collection.ndim != 2:
            raise InputError(
                "a Dask collection must be a matrix or a data frame, with a row per observation; "
                "for a Series, call .to_frame()",
                Code.BAD_DATA_SET,
            )
        self.as_frames = hasattr(collection, "columns")
        if not self.as_frames:
            collection = collection.rechunk({1: -1})
        self._collection = collection
        self._settings = Settings(altnam=settings.altnam, vpad=settings.vpad)
        self.parts = collection.npartitions

    def head(self) -> Table:
        """Return made-up rows of the right types, which cost no computation."""
        collection = self._collection
        return Table(collection._meta_nonempty if self.as_frames else np.ones((2, collection.shape[1])), self._settings)

    def prepare(self, columns: Sequence[str], build: Callable[[int, Table], Part], threads: int | None) -> Mapper:
        collection = self._collection
        if self.as_frames:
            collection = collection[[name for name in collection.columns if str(name) in columns]]
        builder, pieces = _PickledFunction(build), np.ravel(collection.to_delayed())
        prepared = dask.persist(*(_task(_build, builder, at, piece, self._settings) for at, piece in enumerate(pieces)))

        def mapper(function: Callable[[int, Any], Any]) -> Iterator[Any]:
            pickled = _PickledFunction(function)
            outcomes = dask.compute(*(_task(_apply, pickled, at, part) for at, part in enumerate(prepared)))
            return (outcome for found in outcomes for outcome in found)

        return mapper


def _task(function: Callable[..., Any], *arguments: Any) -> Any:
    """Make a delayed call with a unique key."""
    return dask.delayed(function, pure=False)(*arguments, dask_key_name=f"cml{function.__name__}-{uuid.uuid4().hex}")


class _PickledFunction:
    """A function for the workers, pickled without the rows that its objective holds.

    It does not need them, since a kernel reads only the block that it is given.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        buffer = io.BytesIO()
        _RowlessPickler(buffer).dump(function)
        self.payload = buffer.getvalue()

    def __call__(self, *arguments: Any) -> Any:
        with np.errstate(all="ignore"), one_blas_thread():
            return pickle.loads(self.payload)(*arguments)


class _RowlessPickler(Pickler):
    """Pickles every ``Rows`` and ``Block`` as None."""

    def reducer_override(self, item: Any) -> Any:
        return (type(None), ()) if isinstance(item, Rows | Block) else super().reducer_override(item)


# Each part is a list of one item, or of none for an empty partition.
def _build(build: _PickledFunction, number: int, piece: Any, settings: Settings) -> list[Any]:
    return [build(number, Table(piece, settings))] if count_rows(piece) else []


def _apply(function: _PickledFunction, number: int, part: list[Any]) -> list[Any]:
    return [function(number, item) for item in part]
