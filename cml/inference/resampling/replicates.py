"""Refits under random weights. Replicate r depends on the seed and on r alone, never on who computes it."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.blocks import map_blocks, one_blas_thread
from cml.errors import Code
from cml.inference.fitted import Fitted
from cml.inference.parallel import has_chosen_backend, run_in_order
from cml.inference.refit import refit
from cml.inference.resampling.batches import BatchedNewton


class Replicate(NamedTuple):
    retcode: int
    f: float  # the mean log-likelihood under the replicate's weights
    x: Array
    g: Array


class Scheme(NamedTuple):
    """Poisson weights, or with an ``exponent`` those of the weighted likelihood bootstrap."""

    seed: int
    exponent: float | None
    clusters: Array | None

    def weights(self, number: int, base: Array | None, count: int) -> Array:
        random = np.random.default_rng([self.seed, number])
        if self.clusters is not None:
            factors = self._draw(random, None, int(self.clusters.max()) + 1)[self.clusters]
            return factors if base is None else factors * base
        return self._draw(random, base, count)

    def _draw(self, random: np.random.Generator, base: Array | None, count: int) -> Array:
        """A row of frequency w is resampled like w rows."""
        if self.exponent is None:
            return unit_poisson(random, count) if base is None else random.poisson(base).astype(float)
        if base is None:
            weights = random.standard_exponential(count) ** self.exponent
            return weights / weights.mean()
        variance = math.gamma(1 + 2 * self.exponent) / math.gamma(1 + self.exponent) ** 2 - 1
        weights = random.gamma(base / variance)
        return weights * (base.sum() / weights.sum())


_CELLS = 2**16
_POISSON_CDF = _CELLS * np.cumsum([1 / (math.e * math.factorial(count)) for count in range(18)])
_POISSON_TABLE = np.searchsorted(_POISSON_CDF, np.arange(_CELLS), side="right").astype(np.int8)
_POISSON_TABLE[np.minimum(_POISSON_CDF.astype(int), _CELLS - 1)] = -1


def unit_poisson(random: np.random.Generator, count: int) -> Array:
    """Exact Poisson(1) draws by inversion, several times faster than NumPy's.

    Sixteen random bits settle all but the few draws whose cell holds a step of the distribution function.
    """
    cells = random.bit_generator.random_raw(-(-count // 4)).astype("<u8", copy=False).view("<u2")[:count]
    draws = _POISSON_TABLE.take(cells)
    if len(open_cells := (draws < 0).nonzero()[0]):
        draws[open_cells] = np.searchsorted(
            _POISSON_CDF, cells[open_cells] + random.random(len(open_cells)), side="right"
        )
    return draws


class Replicator:
    def __init__(self, fitted: Fitted, scheme: Scheme) -> None:
        self._fitted = fitted
        self._scheme = scheme
        with np.errstate(all="ignore"), one_blas_thread():
            self._batched = BatchedNewton.suited_to(fitted)

    def run(self, begin: int, end: int, workers: int | None) -> Iterator[list[Replicate]]:
        """Replicates ``begin`` to ``end``, in order and a few at a time."""
        size = self._batched.size if self._batched else 1
        # Always whole batches: a matrix product's last digits depend on its shape.
        firsts = range(begin - begin % size, end, size) if begin < end else range(0)
        if self._batched and not has_chosen_backend():
            batches = map_blocks(self._batch, firsts, workers) if firsts else iter(())
        else:
            batches = run_in_order(self._batch, firsts, workers)
        for first, batch in zip(firsts, batches, strict=True):
            yield batch[max(begin - first, 0) : end - first]

    def _batch(self, first: int) -> list[Replicate]:
        rows = self._fitted.problem.objective.rows
        numbers = range(first, first + (self._batched.size if self._batched else 1))
        weights = np.array([self._scheme.weights(number, rows.weights, rows.count) for number in numbers])
        totals, found = weights.sum(axis=1, dtype=float), {}
        with np.errstate(all="ignore"), one_blas_thread():
            for at, x, cost, gradient in self._batched.solve(weights) if self._batched else ():
                found[at] = Replicate(0, -cost / totals[at], x, gradient / totals[at])
            return [
                found.get(at) or refit_weighted(self._fitted, weights[at].astype(float)) for at in range(len(weights))
            ]


def refit_weighted(fitted: Fitted, weights: Array) -> Replicate:
    objective, x, total = fitted.problem.objective, fitted.solution.x, weights.sum()
    if not total:
        return Replicate(Code.BAD_WEIGHTS, math.nan, x * np.nan, x * np.nan)
    found = refit(fitted, x, objective=objective.on_rows(objective.rows.with_weights(weights)))
    return Replicate(int(found.code), -found.cost / total, found.x, found.gradient / total)
