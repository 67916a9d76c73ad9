"""The observations of a problem, divided into blocks of rows with their weights."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.blocks import add_up, block_slices, map_blocks, spread_rows
from cml.data.sparse import scaled_columns
from cml.settings import Settings

Outcome = TypeVar("Outcome")


class Block(NamedTuple):
    """Consecutive rows that are computed together: their data, their weights and their positions among all rows."""

    data: Any
    weights: Array | None
    rows: slice
    labels: Array | None = None  # of the clusters, where the data is streamed

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start

    def weigh(self, values: Array) -> Array:
        """Multiply by the weights along the last axis. A row of weight 0 drops out, even if it is NaN."""
        if self.weights is None:
            return values
        if not isinstance(values, np.ndarray | np.generic | float):
            return scaled_columns(values, self.weights)
        weighted = values * self.weights
        if not np.isfinite(weighted.sum()):
            weighted[..., self.weights == 0] = 0.0
        return weighted


def observations(settings: Settings, total_weight: float, weighted_rows: float) -> float:
    """Return how many observations the rows count as.

    That is ``num_obs`` if it is set, and else the total weight. But the scale of sampling weights means nothing, so
    with those it is the number of rows that have weight.
    """
    return settings.num_obs or (weighted_rows if settings.weight_type == "sampling" else total_weight)


class Rows:
    """Observations in memory, over whose blocks a function can be mapped or summed.

    ``take`` turns a selection of rows into what the likelihood reads. With a ``width`` (the number of columns) the rows
    are independent, and may be split and sampled. Without one they are a single block, or the given ``slices`` one
    after another. With ``keep``, each block is taken once and stored.
    """

    in_memory = True
    labels: Array | None = None
    _whole: Block | None = None

    def __init__(
        self,
        take: Callable[[slice | Array], Any],
        count: int,
        width: int | None = None,
        weights: Array | None = None,
        threads: int | None = None,
        keep: bool = False,
        slices: list[slice] | None = None,
    ) -> None:
        self.take = take
        self.count = count
        self.width = width
        self.weights = weights
        self.threads = threads
        self.slices = slices or ([slice(0, count)] if width is None else block_slices(count, width))
        self._kept = [take(rows) for rows in self.slices] if keep or len(self.slices) == 1 else None
        if self._kept and len(self.slices) == 1:
            self._whole = Block(self._kept[0], weights, self.slices[0])

    @classmethod
    def laid_out(
        cls,
        take: Callable[[slice | Array], Any],
        count: int,
        width: int | None,
        weights: Array | None,
        settings: Settings,
        keep: bool = False,
    ) -> "Rows":
        """Make rows whose blocks follow the settings ``row`` and ``rowfac``."""
        slices = None if width is None else block_slices(count, width, settings.rowfac)
        if settings.row:
            slices = [slice(first, min(first + settings.row, count)) for first in range(0, count, settings.row)]
        return cls(take, count, width, weights, 1 if width is None else settings.threads, keep, slices)

    @property
    def is_whole(self) -> bool:
        """Whether all rows are one block."""
        return len(self.slices) == 1

    @property
    def total_weight(self) -> float:
        return float(self.count if self.weights is None else self.weights.sum())

    def block(self, number: int) -> Block:
        if self._whole is not None and self._whole.weights is self.weights and self.labels is None:
            return self._whole
        rows = self.slices[number]
        data = self.take(rows) if self._kept is None else self._kept[number]
        weights, labels = self.weights, self.labels
        return Block(data, None if weights is None else weights[rows], rows, None if labels is None else labels[rows])

    def map(self, kernel: Callable[[Block], Outcome]) -> Iterator[Outcome]:
        """Yield ``kernel(block)`` for each block in order, computed on several threads."""
        return map_blocks(lambda number: kernel(self.block(number)), range(len(self.slices)), self.threads)

    def total(self, kernel: Callable[[Block], Sequence[Any]]) -> Sequence[Any]:
        """Return the sums over all blocks of what the kernel returns."""
        return kernel(self.block(0)) if len(self.slices) == 1 else add_up(self.map(kernel))

    def sample(self, size: int) -> "Rows":
        """Return about ``size`` rows from across the data, avoiding those of weight 0."""
        if size >= self.count:
            return self
        weights = self.weights
        chosen = spread_rows(self.count, size)
        if weights is not None and not weights[chosen].all():
            counted = np.flatnonzero(weights)
            chosen = counted[spread_rows(len(counted), size)]
        return Rows(
            lambda rows: self.take(chosen[rows]),
            len(chosen),
            self.width,
            None if weights is None else weights[chosen],
            self.threads,
            keep=True,
        )

    def pilot(self, size: int) -> Block:
        """Return about ``size`` rows from across the data, in one block."""
        part = self.sample(size)
        if len(part.slices) == 1:
            return part.block(0)
        return Block(part.take(slice(None)), part.weights, slice(0, part.count))

    def with_weights(self, weights: Array | None) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other
