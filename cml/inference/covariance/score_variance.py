"""The meat of a sandwich: the variance of the total score under independence, clustering or serial correlation."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.blocks import add_up
from cml.data.clusters import split_labels, ways_of
from cml.data.memory import require_memory
from cml.data.rows import Block
from cml.data.sparse import as_dense, dummies, stacked
from cml.errors import InputError, warn
from cml.inference.fitted import Fitted
from cml.settings import Settings

_HAC_COPIES = 4  # of the scores, which the convolution holds at once
_ROUNDING = 1e-10  # an eigenvalue of a matrix whose diagonal is about 1


class Meat(NamedTuple):
    """The variance of the total score, with the number of clusters behind it, and that of each way if there are two."""

    matrix: Array
    clusters: int | None = None  # of two ways, in the one with fewer
    ways: tuple[int, ...] = ()

    @property
    def counted(self) -> str:
        return " and ".join(f"{count:,}" for count in self.ways or [self.clusters]) + " clusters"


def independent(fitted: Fitted) -> Meat:
    """The meat for independent rows. A frequency repeats its row's score, where any other weight scales it."""
    if fitted.settings._weights_repeat_rows:
        return Meat(fitted.outer_product)

    def products(block: Block, scores: Array) -> tuple[Array]:
        scaled = block.weigh(scores)
        return (as_dense(scaled @ scaled.T),)

    return Meat(add_up(fitted.map_scores(products))[0])


def clustered(fitted: Fitted, settings: Settings) -> Meat:
    """The meat for rows that are independent between clusters, from score sums that are gathered block by block."""
    objective, clusters = fitted.problem.objective, None
    if objective.rows.in_memory:
        clusters = fitted.sample.clusters(settings.cluster, objective.rows.count)
    elif not all(isinstance(way, str) for way in ways_of(settings.cluster)) or (
        settings.cluster is None or settings.cluster != fitted.settings.cluster
    ):
        raise InputError("with streamed or distributed data, cluster must name a column in the fit itself")

    def by_cluster(block: Block, scores: Array) -> tuple[Array, Array]:
        labels = block.labels if clusters is None else clusters.codes[block.rows]
        assert labels is not None
        return _sum_by_label(labels, block.weigh(stacked([scores, np.ones((1, block.size))])))

    labels, sums = zip(*fitted.map_scores(by_cluster), strict=True)
    return cluster_products(
        np.concatenate(labels), stacked([one.T for one in sums]).T, clusters.ways if clusters else split_labels
    )


def cluster_products(labels: Array, table: Array, ways: Callable[[Array], Sequence[Array]]) -> Meat:
    """The outer product of the clusters' score sums, times G / (G - 1). The table's last row holds the weights.

    Two ways are added, and their intersection is taken off (Cameron, Gelbach and Miller 2011).
    """
    cells, totals = _sum_by_label(labels, table)

    def products(totals: Array) -> Meat:
        if (count := int(np.count_nonzero(as_dense(totals[-1:])))) < 2:
            raise InputError("cluster needs at least two different labels among the rows that have weight")
        return Meat(as_dense(totals[:-1] @ totals[:-1].T) * (count / (count - 1)), count)

    if len(by_way := ways(cells)) == 1:
        return products(totals)
    first, second = (products(_sum_by_label(way, totals)[1]) for way in by_way)
    scale = np.sqrt(first.matrix.diagonal() + second.matrix.diagonal())
    scale[~(scale > 0)] = 1.0
    matrix, counts = first.matrix + second.matrix - products(totals).matrix, (first.clusters or 0, second.clusters or 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix / np.outer(scale, scale)))
    if values[0] >= -_ROUNDING:
        return Meat(matrix, min(counts), counts)
    warn(
        "the two-way cluster covariance is not positive semidefinite, as happens with few clusters or with dummies for "
        "them; its negative eigenvalues are set to 0"
    )
    return Meat((vectors * np.maximum(values, 0.0)) @ vectors.T * np.outer(scale, scale), min(counts), counts)


def _sum_by_label(labels: Array, table: Array) -> tuple[Array, Array]:
    """The distinct labels, and the table with the columns of each label added up."""
    present, places = np.unique(labels, return_inverse=True)
    if not isinstance(table, np.ndarray):
        return present, (table @ dummies(places, len(present))).tocsr()
    return present, np.array([np.bincount(places, row) for row in table])


def default_lags(count: int) -> int:
    """The number of lags for so many observations, by Newey and West's rule of thumb."""
    return int(4 * (count / 100) ** (2 / 9))


def autocorrelated(fitted: Fitted, lags: int | None, kernel: str) -> Meat:
    """The HAC meat (Newey and West 1987; Andrews 1991), from rows in time order.

    A row of weight w counts as w observations at one time.
    """
    require_memory(_HAC_COPIES * len(fitted.solution.x) * fitted.problem.objective.rows.count, "the HAC covariance")
    scores = np.concatenate(list(fitted.map_scores(lambda block, scores: as_dense(block.weigh(scores)))), axis=1)
    lags = default_lags(scores.shape[1]) if lags is None else lags
    return Meat(scores @ scores.T + lagged_products(scores, lags, kernel))


def lagged_products(scores: Array, lags: int, kernel: str) -> Array:
    """The kernel-weighted autocovariances at all lags but 0, from scores with a row per parameter."""
    from scipy.signal import oaconvolve

    count = scores.shape[1]
    reach = count - 1 if kernel == "quadratic-spectral" and lags else min(lags, count - 1)
    if not reach:
        return np.zeros((len(scores), len(scores)))
    z = np.arange(1, reach + 1) / (lags + 1)
    if kernel == "bartlett":
        weights = 1 - z
    elif kernel == "parzen":
        weights = np.where(z <= 0.5, 1 - 6 * z**2 + 6 * z**3, 2 * (1 - z) ** 3)
    else:
        angle = 6 * math.pi * z / 5
        weights = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2
    past = oaconvolve(scores, np.concatenate([[0.0], weights])[None], axes=1)[:, :count]
    products = scores @ past.T
    return products + products.T
