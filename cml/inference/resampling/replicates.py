"""Bootstrap replicates as refits under random weights.

Replicate r depends on the seed and on r alone, never on which worker computes it.
"""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.blas import one_blas_thread
from cml.data.blocks import map_blocks
from cml.data.processes import has_chosen_backend
from cml.errors import Code
from cml.inference.fitted import Fitted
from cml.inference.parallel import run_in_order
from cml.inference.refit import refit
from cml.inference.resampling.batches import BatchedNewton
from cml.optimize.solution import Solution
from cml.problem.basis import Basis
from cml.problem.objective import Objective


class Replicate(NamedTuple):
    """The outcome of one refit, in the user's parameters. ``g`` is the gradient of minus the mean log-likelihood."""

    retcode: int
    f: float  # the mean log-likelihood under the replicate's weights
    x: Array
    g: Array
    undetermined: tuple[int, ...] | None = None  # after code 20: which estimates are not finite or not unique

    @property
    def estimates(self) -> Array:
        """The estimates, with NaN for each parameter that the replicate does not determine."""
        if self.undetermined is None:
            return self.x * np.nan if self.retcode else self.x
        return np.where(np.isin(np.arange(len(self.x)), self.undetermined), np.nan, self.x)


def determined(replicates: Sequence[Replicate], size: int) -> Array:
    """The estimates of the replicates that determine any parameter."""
    estimates = np.reshape([one.estimates for one in replicates], (-1, size))
    return estimates[np.isfinite(estimates).any(axis=1)]


class Scheme(NamedTuple):
    """How a replicate's weights are drawn, by row, by cluster or by block.

    They are Poisson, or with an ``exponent`` those of the weighted likelihood bootstrap (Newton and Raftery 1994).
    """

    seed: int
    exponent: float | None
    clusters: Array | None
    scaled: bool = False  # whether the rows' own weights scale them, and do not repeat them
    block: int | None = None  # neighbouring rows that share a weight

    def weights(self, number: int, base: Array | None, count: int) -> Array:
        """The weights of replicate ``number`` for ``count`` rows, whose own weights are ``base``."""
        random = np.random.default_rng([self.seed, number])
        if self.block:  # from a random first row, so that no two neighbours are always parted
            blocks = (np.arange(count) + random.integers(self.block)) // self.block
            factors = self._draw(random, None, int(blocks[-1]) + 1)[blocks]
        elif self.clusters is not None:
            factors = self._draw(random, None, int(self.clusters.max()) + 1)[self.clusters]
        elif self.scaled:
            factors = self._draw(random, None, count)
        else:
            return self._draw(random, base, count)
        return factors if base is None else factors * base

    def _draw(self, random: np.random.Generator, base: Array | None, count: int) -> Array:
        """Draw ``count`` independent weights. A row of frequency w in ``base`` is resampled like w rows."""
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
    """Makes the replicates of a weighted bootstrap: in batches where the model allows, and else by single refits."""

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
        batch_from = functools.partial(self._batch, end)
        if self._batched and not has_chosen_backend():
            batches = map_blocks(batch_from, firsts, workers) if firsts else iter(())
        else:
            batches = run_in_order(batch_from, firsts, workers)
        for first, batch in zip(firsts, batches, strict=True):
            yield batch[max(begin - first, 0) : end - first]

    def complete(self, saved: list[Replicate]) -> None:
        """Refit those saved replicates whose file does not say which parameters they left undetermined."""
        rows = self._fitted.problem.objective.rows
        for number, one in enumerate(saved):
            if one.retcode == Code.SINGULAR_HESSIAN and one.undetermined is None:
                again = refit_weighted(self._fitted, self._scheme.weights(number, rows.weights, rows.count) * 1.0)
                saved[number] = again if again.retcode == one.retcode else one

    def _batch(self, end: int, first: int) -> list[Replicate]:
        """The replicates of the batch from ``first``, short of ``end``. Any left unsettled get a whole refit."""
        objective, basis = self._fitted.problem.objective, self._fitted.problem.basis
        rows = objective.rows
        numbers = range(first, first + (self._batched.size if self._batched else 1))
        weights = np.array([self._scheme.weights(number, rows.weights, rows.count) for number in numbers])
        totals, found = weights.sum(axis=1, dtype=float), {}
        with np.errstate(all="ignore"), one_blas_thread():
            solved = list(self._batched.solve(weights)) if self._batched else []
            for at, x, cost, gradient in (one for one in solved if first + one[0] < end):
                if objective.unrecorded is objective or _weighted(objective, weights[at] * 1.0).matches_original(
                    x, cost
                ):
                    mean_gradient = basis.shown_gradient(gradient) / totals[at]
                    found[at] = Replicate(0, -cost / totals[at], basis.shown(x), mean_gradient)
            return [
                found.get(at) or refit_weighted(self._fitted, weights[at].astype(float))
                for at in range(min(len(weights), end - first))
            ]


def _weighted(objective: Objective, weights: Array) -> Objective:
    return objective.on_rows(objective.rows.with_weights(weights))


def refit_weighted(fitted: Fitted, weights: Array) -> Replicate:
    """Refit from the estimates under these weights; with the user's own function, if its recording proves wrong."""
    objective, x, total = fitted.problem.objective, fitted.solution.x, weights.sum()
    if not total:
        return Replicate(Code.BAD_WEIGHTS, math.nan, x * np.nan, x * np.nan)
    found = refit(fitted, x, objective=(objective := _weighted(objective, weights)))
    if not objective.matches_original(found.x):
        return refit_weighted(fitted.unrecorded, weights)
    return replicate_of(found, fitted.problem.basis, total)


def replicate_of(found: Solution, basis: Basis, total: float) -> Replicate:
    """The Replicate of a solution, whose rows' weights add up to ``total``."""
    undetermined = None
    if found.code == Code.SINGULAR_HESSIAN:  # short of a stationary point, no estimate can be trusted
        undetermined = tuple(np.flatnonzero(basis.shown_mask(found.undetermined) | (not found.stationary)).tolist())
    gradient = basis.shown_gradient(found.gradient) / total
    return Replicate(int(found.code), -found.cost / total, basis.shown(found.x), gradient, undetermined)
