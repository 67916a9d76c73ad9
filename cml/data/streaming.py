"""Streaming the rows of a Source, part by part.

A front, such as ``fit`` or a count model, builds each part just as it builds a table in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from cml.arrays import Array
from cml.data.base_source import Mapper, Source
from cml.data.blocks import add_up, spread_rows
from cml.data.clusters import ways_of
from cml.data.formulas.formula import Formula
from cml.data.rows import Block, Outcome, Rows, observations
from cml.data.tables import Table, stack
from cml.errors import Code, InputError, rows_counted_from
from cml.settings import Settings


class Built(Protocol):
    """What a front makes of a table: its rows, and counts that add up over the parts."""

    @property
    def rows(self) -> Rows: ...

    @property
    def tallies(self) -> Sequence[float]: ...

    @property
    def sample(self) -> Any: ...


B = TypeVar("B", bound=Built)


class Plain(NamedTuple):
    """The simplest ``Built``, whose only count is that of the dropped rows."""

    rows: Rows
    sample: Any
    extra: Any = None

    @property
    def tallies(self) -> Sequence[float]:
        return [self.sample.dropped]


class PartedRows(Rows):
    """The rows of a Source. Only a sample of them is in memory, and any further sample is drawn from that."""

    in_memory = False

    def __init__(self, mapper: Mapper, counts: dict[int, int], weight: float, sample: Rows, factor: float) -> None:
        self._mapper = mapper
        self._firsts = dict(zip(counts, np.cumsum([0, *counts.values()]).tolist(), strict=False))
        self._weight = weight * factor
        self._sample = sample.with_weights(_scaled(sample.weights, factor, sample.count))
        self._factor = factor
        self.count, self.width, self.threads = sum(counts.values()), sample.width, sample.threads
        self.weights = self.labels = None

    @property
    def total_weight(self) -> float:
        return self._weight

    @property
    def is_whole(self) -> bool:
        return False

    def map(self, kernel: Callable[[Block], Outcome]) -> Iterator[Outcome]:
        return (outcome for outcomes in self._over_parts(kernel, list) for outcome in outcomes)

    def total(self, kernel: Callable[[Block], Sequence[Any]]) -> Sequence[Any]:
        """Return the sums over all blocks. Each part adds up its own, and so sends back only one set of sums."""
        return add_up(sums[0] for sums in self._over_parts(kernel, lambda outcomes: [add_up(outcomes)]) if sums)

    def _over_parts(
        self, kernel: Callable[[Block], Any], gather: Callable[[Iterator[Any]], list[Any]]
    ) -> Iterator[list[Any]]:
        """Run the kernel on every block, and yield for each part what ``gather`` makes of its outcomes."""
        firsts, factor = self._firsts, self._factor

        def on_part(number: int, built: Built | None) -> list[Any]:
            if built is None:
                return []
            blocks = map(built.rows.block, range(len(built.rows.slices)))
            return gather(kernel(_placed(block, firsts[number], factor)) for block in blocks)

        return self._mapper(on_part)

    def sample(self, size: int) -> Rows:
        return self._sample.sample(size)

    def with_weights(self, weights: Array | None) -> Self:
        raise InputError(NEEDS_MEMORY.format("new weights"))


NEEDS_MEMORY = (
    "{} needs the data in memory, but it is streamed or on a cluster. Pass it, or a sample of it, as a data frame"
)


def _scaled(weights: Array | None, factor: float, count: int) -> Array | None:
    return weights if factor == 1 else factor * (np.ones(count) if weights is None else weights)


def _placed(block: Block, first: int, factor: float) -> Block:
    """Give a part's block its positions among all rows, and scale its weights by the factor."""
    weights = _scaled(block.weights, factor, block.size)
    return block._replace(weights=weights, rows=slice(first + block.rows.start, first + block.rows.stop))


class Streamed(NamedTuple, Generic[B]):
    """What ``stream`` returns: a pilot sample in memory, all the rows, and the counts summed over the parts."""

    pilot: B  # built on a sample that holds every level of every category
    rows: Rows
    tallies: Sequence[float]


class NoRowsLeft(InputError):
    """Raised when every row has dropped out. In one part among many, that is no fault."""


def stream(
    source: Source,
    columns: Sequence[str],
    formulas: Sequence[Formula],
    build: Callable[[Table, Settings], B],
    settings: Settings,
    keep: Callable[[Table], Array] | None = None,
) -> Streamed[B]:
    """Prepare a Source for fitting, in two passes over its data.

    The first draws a sample and finds the categories' levels, and the second checks and counts every part. ``keep``
    marks the rows that ``build`` will not filter out.
    """
    for formula in formulas:
        formula.refuse_stateful()
    head = source.head()
    named = [settings.weight] * (settings.weight is not None) + ways_of(settings.cluster)
    if not all(isinstance(value, str) for value in named):
        raise InputError("with streamed or distributed data, weight and cluster must name columns", Code.BAD_WEIGHTS)
    columns = list(dict.fromkeys(head.names[head.position(name)] for name in (*columns, *named)))
    size, local = (
        max(2, source.sample_cells // len(columns) // source.parts),
        settings.replace(num_obs=None, weight_type=None, threads=1, callback=None),
    )
    sampled = list(
        source.prepare(columns, lambda _, table: table, settings.threads)(_PartSampler(columns, formulas, size, keep))
    )
    if not sampled:
        raise InputError("the data has no rows", Code.BAD_DATA_SET)
    numbers, lengths, samples = zip(*sampled, strict=True)
    firsts = dict(zip(numbers, np.cumsum([0, *lengths]).tolist(), strict=False))

    def build_part(number: int, table: Table) -> B | None:
        with rows_counted_from(firsts[number]):
            try:
                part = build(table, local)
            except NoRowsLeft:
                return None
            part.rows.labels = part.sample.cluster_labels()
        return part

    def count_parts(mapper: Mapper) -> list[tuple[int, int, int, float, Sequence[float]]]:
        found = mapper(lambda at, part: part and (at, *_counts(part.rows), part.tallies))
        return [entry for entry in found if entry]

    try:
        sample = build(
            stack([one for one in samples if one.count] or list(samples)), local.replace(threads=settings.threads)
        )
    except InputError:
        count_parts(
            source.prepare(columns, build_part, settings.threads)
        )  # meets the same fault, and knows its true row
        raise
    mapper = source.prepare(columns, build_part, settings.threads)
    numbers, counts, weighted, weights, tallies = zip(*count_parts(mapper), strict=True)
    factor = observations(settings, sum(weights), sum(weighted)) / sum(weights)
    return Streamed(
        sample,
        PartedRows(mapper, dict(zip(numbers, counts, strict=True)), sum(weights), sample.rows, factor),
        add_up(tallies),
    )


def _counts(rows: Rows) -> tuple[int, int, float]:
    """Return the number of rows, the number of those with weight, and their total weight."""
    return rows.count, rows.count if rows.weights is None else int(np.count_nonzero(rows.weights)), rows.total_weight


@dataclass
class _PartSampler:
    """Draws about ``size`` complete rows from a part, and also one for each level of each category."""

    columns: list[str]
    formulas: Sequence[Formula]
    size: int
    keep: Callable[[Table], Array] | None

    def __call__(self, number: int, table: Table) -> tuple[int, int, Table]:
        wanted = np.ones(table.count, dtype=bool) if self.keep is None else self.keep(table)
        chosen = [np.flatnonzero(wanted)[spread_rows(int(wanted.sum()), self.size)]]
        coded = [formula for formula in self.formulas if not formula.is_plain]
        if coded and len(complete := np.flatnonzero(wanted & ~table.incomplete_rows(self.columns))):
            whole = table if len(complete) == table.count else table.subset(complete)
            chosen += [complete[rows] for formula in coded for rows in formula.rows_of_each_level(whole)]
        sample = table.subset(np.unique(np.concatenate(chosen)) if len(chosen) > 1 else chosen[0])
        return number, table.count, sample.subset(np.flatnonzero(~sample.incomplete_rows(self.columns)))
