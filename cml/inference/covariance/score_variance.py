"""The variance of the total score under independence, clustering or serial correlation: the filling of a sandwich."""

import math
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.blocks import add_up
from cml.data.per_row import per_row
from cml.data.rows import Block
from cml.errors import InputError
from cml.inference.fitted import Fitted
from cml.settings import Settings


class Filling(NamedTuple):
    matrix: Array
    clusters: int | None = None


def independent(fitted: Fitted) -> Filling:
    """A frequency repeats its row's score, where any other weight scales it."""
    if fitted.settings._weights_repeat_rows:
        return Filling(fitted.outer_product)

    def products(block: Block, scores: Array) -> tuple[Array]:
        scaled = block.weigh(scores)
        return (scaled @ scaled.T,)

    return Filling(add_up(fitted.map_scores(products))[0])


def cluster_codes(cluster: Any, data: Any, settings: Settings, count: int) -> Array:
    """A number from 0 for each row's cluster."""
    if cluster is None:
        raise InputError("the cluster covariance needs cluster=: a column name, or one label per observation")
    labels = per_row(cluster, data, settings, "cluster")
    if len(labels) != count:
        raise InputError(f"cluster needs one label for each of the {count:,} observations, but has {len(labels):,}")
    codes = np.unique(labels.complete("cluster").comparable(), return_inverse=True)[1]
    if not codes.any():
        raise InputError("cluster needs at least two different labels")
    return codes


def clustered(fitted: Fitted, settings: Settings) -> Filling:
    """The outer product of the clusters' score sums, times G / (G - 1)."""
    objective, codes = fitted.problem.objective, None
    if objective.rows.in_memory:
        codes = cluster_codes(settings.cluster, fitted.data, settings, objective.rows.count)
    elif not isinstance(settings.cluster, str) or settings.cluster != fitted.settings.cluster:
        raise InputError("with streamed or distributed data, cluster must name a column in the fit itself")

    def by_cluster(block: Block, scores: Array) -> tuple[Array, Array]:
        labels = block.labels if codes is None else codes[block.rows]
        assert labels is not None
        return _sum_by_label(labels, block.weigh(np.vstack([scores, np.ones(block.size)])))

    labels, sums = zip(*fitted.map_scores(by_cluster), strict=True)
    totals = _sum_by_label(np.concatenate(labels), np.hstack(sums))[1]
    groups = int(np.count_nonzero(totals[-1]))
    if groups < 2:
        raise InputError("cluster needs at least two different labels among the rows that have weight")
    return Filling(totals[:-1] @ totals[:-1].T * (groups / (groups - 1)), groups)


def _sum_by_label(labels: Array, table: Array) -> tuple[Array, Array]:
    present, places = np.unique(labels, return_inverse=True)
    return present, np.array([np.bincount(places, row) for row in table])


def default_lags(count: int) -> int:
    """Newey and West's rule of thumb."""
    return int(4 * (count / 100) ** (2 / 9))


def autocorrelated(fitted: Fitted, lags: int | None, kernel: str) -> Filling:
    """The HAC estimate from rows in time order. A row of weight w counts as w observations at one time."""
    scores = np.concatenate(list(fitted.map_scores(lambda block, scores: block.weigh(scores))), axis=1)
    lags = default_lags(scores.shape[1]) if lags is None else lags
    return Filling(scores @ scores.T + lagged_products(scores, lags, kernel))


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
