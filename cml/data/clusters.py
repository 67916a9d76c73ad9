"""Cluster labels, for one-way clustering or for two ways that cross, such as firms and years."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.columns import Column, is_pandas, library_of
from cml.errors import InputError

_MOST_WAYS = 2


def ways_of(cluster: Any) -> list[Any]:
    """Split the ``cluster`` setting into its one or two ways, each a column's name or the labels themselves."""
    if cluster is None:
        return []
    if isinstance(cluster, list | tuple):
        few = len(cluster) <= _MOST_WAYS and all(isinstance(one, str) for one in cluster)
        ways = list(cluster) if few or any(hasattr(one, "shape") and np.ndim(one) for one in cluster[:2]) else [cluster]
    elif len(shape := list(getattr(cluster, "shape", ()))) == 2 and shape[0] > 1 and library_of(cluster) != "pyarrow":
        ways = [(cluster.iloc if is_pandas(cluster) else cluster)[:, at] for at in range(shape[1])]
    else:
        ways = [cluster]
    if not 0 < len(ways) <= _MOST_WAYS:
        raise InputError(f"cluster takes one column or two, not {len(ways):,}")
    return ways


class Clusters(NamedTuple):
    """The cluster of each observation.

    ``codes`` numbers the clusters from 0. With two ways, it numbers the cells of their cross table, which has this
    ``shape``.
    """

    codes: Array
    shape: tuple[int, ...]

    @classmethod
    def of(cls, columns: Sequence[Column]) -> "Clusters":
        codes = [np.unique(column.complete("cluster").comparable(), return_inverse=True)[1] for column in columns]
        if not all(way.any() for way in codes):
            raise InputError("cluster needs at least two different labels")
        shape = tuple(int(way.max()) + 1 for way in codes)
        return cls(codes[0] if len(codes) == 1 else np.ravel_multi_index(codes, shape), shape)

    def ways(self, cells: Array) -> Sequence[Array]:
        """Return the cluster numbers of these cells, in each way."""
        return np.unravel_index(cells, self.shape)

    def one_way(self, purpose: str) -> Array:
        """Return the codes, or raise InputError if there are two ways, which ``purpose`` cannot use."""
        if len(self.shape) > 1:
            raise InputError(
                f"{purpose} draws whole clusters, which two ways that cross do not allow; give it one as cluster="
            )
        return self.codes


def joined_labels(columns: Sequence[Column]) -> Array:
    """Return the cluster labels as one array, which has two fields if there are two ways.

    Data that comes in parts needs the labels themselves, since no codes span the parts.
    """
    labels = [column.complete("cluster").comparable() for column in columns]
    return labels[0] if len(labels) == 1 else np.asarray(np.rec.fromarrays(labels))


def split_labels(labels: Array) -> Sequence[Array]:
    """Undo ``joined_labels``: return an array of labels for each way."""
    return [labels[field] for field in labels.dtype.names] if labels.dtype.names else [labels]
