"""Sample: what every front, and every method after a fit, knows of the rows."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.data.alignment import aligned
from cml.data.clusters import Clusters, joined_labels, ways_of
from cml.data.columns import Column, is_pandas
from cml.data.groups import Groups
from cml.data.per_row import counted, per_row
from cml.data.tables import Table, count_rows, take_rows
from cml.errors import InputError, warn
from cml.problem.sample.weights import check_weights, scaled_weights
from cml.settings import Settings

# The arguments that have a value for each row, and what messages call them.
PER_ROW = {name: name for name in ("weight", "cluster", "group", "censor", "sigma", "response")} | {
    "fix": "the exposure"
}


class Selection(NamedTuple):
    """``where`` is a condition on the rows, and ``drop`` leaves out those that lack a value."""

    where: Any = None
    drop: bool = False
    group: Any = None


@dataclass(frozen=True, eq=False)
class Sample:
    """An observation is a row that is kept, or a group of them. Rows of weight 0 keep their places.

    Attributes
    ----------
    data, table
        The rows that are kept: as the kind of object that was given, and as named columns if those were needed.
    index, kept
        The labels of the rows given, if they have any; and a mask over them, or None for all.
    dropped
        The number of rows that passed ``where``, but lack a value.
    columns
        Of the arguments with a value for each row, on the rows given. Only ``cluster`` may have two.
    order
        The observation behind each value that the likelihood returns, if its labels say that they are in another order.
    whole
        The data with all its rows, where a refit needs those for lags.
    """

    data: Any
    settings: Settings
    selection: Selection = field(default_factory=Selection)
    table: Table | None = None
    index: Any = None
    kept: Array | None = None
    dropped: int = 0
    columns: dict[str, list[Column]] = field(default_factory=dict)
    order: Array | None = None
    whole: Any = None

    @property
    def rows(self) -> Table:
        assert self.table is not None
        return self.table

    def narrowed(self, values: Any, label: str) -> Any:
        """Something with a row for each one given, on the rows that are kept."""
        values = aligned(values, self.index, label)
        return values if self.kept is None else take_rows(values, np.flatnonzero(self.kept))

    def _on_kept(self, column: Column) -> Column:
        kept = self.kept
        return column if kept is None or len(column) != len(kept) else column.take(np.flatnonzero(kept))

    def _by_observation(self, column: Column, label: str) -> Column:
        column, lag = self._on_kept(column), self.settings.lag
        if groups := self.groups:
            if is_pandas(stored := column.stored) and len(column) != len(groups.codes) and not _is_numbered(stored):
                column = Column(aligned(stored, _as_index(groups.labels), label), column.label)
            column = counted(groups.by_group(column, label), groups.count, label, "groups")
        if lag and len(column) == count_rows(self.data):
            column = column.take(np.arange(lag, len(column)))
        return column if self.order is None or len(column) != len(self.order) else column.take(self.order)

    def numbers(self, name: str) -> Array | None:
        """Of an argument such as ``weight``, for each observation."""
        return self._by_observation(self.columns[name][0], PER_ROW[name]).numbers() if name in self.columns else None

    def weights(self, count: int) -> Array | None:
        if (weights := self.numbers("weight")) is not None and self.groups:  # they may have come by group
            check_weights(weights)
        return scaled_weights(weights, count, self.settings)

    @cached_property
    def groups(self) -> Groups | None:
        return Groups(self._on_kept(self.columns["group"][0])) if "group" in self.columns else None

    def clusters(self, cluster: Any, count: int) -> Clusters:
        """The fit's own, or others: by name, or with a label for each row given, for each kept, or for each group."""
        if cluster is None:
            raise InputError("the cluster covariance needs cluster=: a column name, or one label per observation")
        own = cluster is self.settings.cluster and "cluster" in self.columns
        columns = self.columns["cluster"] if own else [self._read(way, "cluster") for way in ways_of(cluster)]
        columns = [self._by_observation(column, "cluster") for column in columns]
        if wrong := [len(column) for column in columns if len(column) != count]:
            raise InputError(f"cluster needs one label for each of the {count:,} observations, but has {wrong[0]:,}")
        return Clusters.of(columns)

    def _read(self, value: Any, label: str) -> Column:
        if isinstance(value, str):
            return per_row(value, self.table or self.data, self.settings, label)
        index = self.index if self.index is None or self.kept is None else self.index[self.kept]
        return Column(aligned(value, index, label), label)

    def cluster_labels(self) -> Array | None:
        """For a part of streamed data."""
        return joined_labels(list(map(self._on_kept, self.columns["cluster"]))) if "cluster" in self.columns else None

    def row_labels(self, count: int) -> Any:
        """Of the ``count`` rows that are kept: their labels, or else their positions among the rows given."""
        labels = _as_index(range(count if self.kept is None else len(self.kept)) if self.index is None else self.index)
        return labels if self.kept is None else labels[self.kept]

    def observation_labels(self, count: int) -> Any:
        """Numbers from 0 where the observations are neither rows nor groups."""
        if self.groups:
            group = self.selection.group
            labels = _as_index(self.groups.labels).rename(group if isinstance(group, str) else "group")
        else:
            labels = self.row_labels(count_rows(self.data) or count)[self.settings.lag :]
        return _as_index(range(count)) if len(labels) != count else labels if self.order is None else labels[self.order]

    def mask(self, count: int) -> Array:
        """Which of the rows given took part in the ``count`` observations."""
        part, weights = np.ones(count_rows(self.data) or count, dtype=bool), replace(self, order=None).numbers("weight")
        part[: self.settings.lag] = False
        if weights is not None and (self.groups or len(weights) == part.sum()):
            part[part] = (weights[self.groups.codes] if self.groups else weights) > 0
        mask = np.ones(len(part), dtype=bool) if self.kept is None else self.kept.copy()
        mask[mask] = part
        return mask

    def as_returned(self, values: Any) -> "Sample":
        """With the observations in the order of a Series that the likelihood has returned."""
        if not is_pandas(values):
            return self
        labels, index = self.observation_labels(len(values)), values.index
        if index.equals(labels) or not (labels.is_unique and index.is_unique and index.nlevels == labels.nlevels):
            return self
        if ((order := labels.get_indexer(index)) < 0).any():
            return self
        if not _is_numbered(values):
            return replace(self, order=order)
        if self.groups and self.columns.keys() & {"weight", "cluster"}:
            warn(
                "the likelihood's Series is labelled 0, 1, 2 and so on, which may be the groups' labels or their "
                "positions. It is taken in order of first appearance; name its index to have it matched by label"
            )
        return self

    def for_refits(self) -> tuple[Any, Settings, Selection]:
        """The data for a simulation to change, and what makes a fit to the changed data use the same rows."""
        stated = {
            name: self.selection.group if name == "group" else getattr(self.settings, name) for name in self.columns
        }
        narrow = self._on_kept if self.whole is None else lambda column: column
        unnamed = self.table is not None and isinstance(self.data, np.ndarray)  # GAUSS's matrix may lack those columns
        changes = {
            name: [narrow(column).stored for column in columns]
            for name, columns in self.columns.items()
            if unnamed
            or not all(isinstance(way, str) for way in (ways_of(stated[name]) if name == "cluster" else [stated[name]]))
        }
        given = stated | {name: values if len(values) > 1 else values[0] for name, values in changes.items()}
        selection = Selection(None if self.whole is None else self.kept, self.selection.drop, given.pop("group", None))
        return self.data if self.whole is None else self.whole, self.settings.replace(**given), selection


def _as_index(labels: Any) -> Any:
    import pandas as pd

    return labels if isinstance(labels, pd.Index) else pd.Index(labels)


def _is_numbered(values: Any) -> bool:
    """Whether a Series has the labels that pandas gives by default, which are no labels at all."""
    return values.index.name is None and bool(values.index.equals(_as_index(range(len(values)))))
