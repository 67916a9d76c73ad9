"""The bivariate Poisson distribution, by trivariate reduction (Holgate 1964).

Of three independent Poisson counts, y1 = n1 + n3 and y2 = n2 + n3 are observed. The derivatives of the log-likelihood
are moments of the three given y1 and y2 (Louis 1982).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.problem.indices.distribution import Expansion, IndexSteps
from cmlcount.distributions.family import CountFamily, Indices
from cmlcount.distributions.poisson import Poisson
from cmlcount.distributions.special import log_factorial

_MOST_TERMS = 2**17  # summed at a time, which bounds the memory
_PAIRS = [(row, column) for row in range(3) for column in range(row + 1)]
# Stands in for a mean of 0, where moments divided by its square must keep their limits.
_NEARLY_ZERO = 1e-60
_FEASIBILITY_TOLERANCE = 1e-10  # of xi: how far below 0 rounding may leave a mean that a constraint holds there


class LatentMoments(NamedTuple):
    """The log-likelihood, and moments of the three unobserved counts given the two observed ones."""

    values: Array
    means: Array  # E[n_a]
    products: dict[tuple[int, int], Array]  # E[n_a n_b], or E[n_a (n_a - 1)] for a = b


def latent_counts(y1: Array, y2: Array, logs: Sequence[Array], moments: bool = True) -> LatentMoments:
    """Sum the joint probability over the unobserved shared count. ``logs`` are the logarithms of the three means."""
    log_ratio = logs[2] - logs[0] - logs[1]
    counts = np.array([y1, y2, np.zeros(len(y1))])
    sums = -log_factorial(y1) - log_factorial(y2)
    products = {(a, b): counts[a] * (counts[b] - (a == b)) for a, b in _PAIRS if moments}
    shared = np.flatnonzero((np.minimum(y1, y2) > 0) & np.isfinite(log_ratio))
    lowest, lengths = _summation_ranges(y1[shared], y2[shared], log_ratio[shared])
    for part in _chunks(lengths):
        rows, spans = shared[part], lengths[part]
        begins = np.cumsum(spans) - spans
        j = np.arange(spans.sum()) + np.repeat(lowest[part] - begins, spans)
        latent = [np.repeat(y[rows].astype(np.int64), spans) - j for y in (y1, y2)] + [j]
        terms = j * np.repeat(log_ratio[rows], spans) - sum(map(log_factorial, latent))
        largest = np.maximum.reduceat(terms, begins)
        weights = np.exp(terms - np.repeat(largest, spans))
        totals = np.add.reduceat(weights, begins)
        sums[rows] = largest + np.log(totals)
        for a in range(3 if moments else 0):
            weighted = weights * latent[a]
            counts[a, rows] = np.add.reduceat(weighted, begins) / totals
            for b in range(a + 1):
                products[a, b][rows] = np.add.reduceat(weighted * (latent[b] - (a == b)), begins) / totals
    values = sums + y1 * logs[0] + y2 * logs[1] - sum(map(np.exp, logs))
    return LatentMoments(values, counts, products)


def _summation_ranges(y1: Array, y2: Array, log_ratio: Array) -> tuple[Array, Array]:
    """For each row, the first shared count j and the number of terms that are not negligible.

    The terms are log-concave in j, so they fall quickly on both sides of their mode.
    """
    most = np.minimum(y1, y2)
    inverse = np.exp(-np.clip(log_ratio, -300, 300))
    total = y1 + y2 + inverse
    mode = np.minimum(2 * y1 * y2 / (total + np.sqrt((y1 - y2) ** 2 + inverse * (y1 + y2 + total))), most)
    # Ten standard deviations of a normal approximation, and a margin for the skewness of small counts.
    half_width = 12 + 10 / np.sqrt(1 / (mode + 1) + 1 / (y1 - mode + 1) + 1 / (y2 - mode + 1))
    lowest = np.maximum(mode - half_width, 0).astype(np.int64)
    return lowest, np.minimum(mode + half_width, most).astype(np.int64) - lowest + 1


def _chunks(lengths: Array) -> Iterator[slice]:
    """Split the rows into groups of about _MOST_TERMS terms."""
    if len(lengths):
        cuts = np.flatnonzero(np.diff(np.cumsum(lengths) // _MOST_TERMS)) + 1
        yield from map(slice, [0, *cuts], [*cuts, len(lengths)])


class Bivariate(CountFamily):
    """Two counts whose marginal distributions are Poisson."""

    outcomes = 2

    def prepare(self, outcomes: Sequence[Array], observed: Array | None) -> list[Array]:
        return list(outcomes)

    def variance(self, indices: Indices) -> Array:
        return self.mean(indices)

    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        return Poisson().upper_tail(0, count, [np.log(self.mean(indices)[:, outcome])])


class Supreme(Bivariate):
    """Seemingly unrelated Poisson regressions (King 1989) for the two marginal means; xi is the covariance."""

    title = "Seemingly unrelated Poisson regression (Supreme)"
    equations = ("mean1", "mean2")
    scalar = dispersion = "xi"

    def _latent(self, responses: Sequence[Array], indices: Indices, moments: bool) -> tuple[LatentMoments, Array]:
        xi = indices[2]
        means = np.array([np.exp(indices[0]) - xi, np.exp(indices[1]) - xi, xi])
        inside = (means >= -_FEASIBILITY_TOLERANCE * np.abs(xi)).all(axis=0)
        means = np.maximum(means, _NEARLY_ZERO)
        found = latent_counts(responses[0], responses[1], list(np.log(means)), moments)
        return found._replace(values=np.where(inside, found.values, np.nan)), means

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        return self._latent(responses, indices, moments=False)[0].values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        found, means = self._latent(responses, indices, moments=True)
        # Derivatives in the three means, then the chain rule for m1 = rate1 - xi and m2 = rate2 - xi.
        ratios = found.means / means
        h = {(a, b): found.products[a, b] / (means[a] * means[b]) - ratios[a] * ratios[b] for a, b in _PAIRS}
        rate1, rate2 = np.exp(indices[0]), np.exp(indices[1])
        first = [rate1 * (ratios[0] - 1), rate2 * (ratios[1] - 1), ratios[2] - ratios[0] - ratios[1] + 1]
        with1, with2 = h[2, 0] - h[0, 0] - h[1, 0], h[2, 1] - h[1, 1] - h[1, 0]
        second = [
            [rate1**2 * h[0, 0] + first[0]],
            [rate1 * rate2 * h[1, 0], rate2**2 * h[1, 1] + first[1]],
            [rate1 * with1, rate2 * with2, h[2, 2] - h[2, 0] - h[2, 1] - with1 - with2],
        ]
        return Expansion(found.values, first, second)

    def mean(self, indices: Indices) -> Array:
        return np.exp(np.column_stack(indices[:2]))

    def start_outcomes(self, responses: Sequence[Array]) -> list[Array]:
        return list(responses)


class Supreme2(Bivariate):
    """Regressions for the means of the two own counts and of the shared one (King 1989)."""

    title = "Poisson regression with unobserved counts (Supreme2)"
    equations = ("own1", "own2", "shared")

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        return latent_counts(responses[0], responses[1], indices, moments=False).values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        values, means, products = latent_counts(responses[0], responses[1], indices)
        first = [mean - np.exp(index) for mean, index in zip(means, indices, strict=True)]
        second = [[products[a, b] - means[a] * means[b] + (a == b) * first[a] for b in range(a + 1)] for a in range(3)]
        return Expansion(values, first, second)

    def mean(self, indices: Indices) -> Array:
        return np.exp(np.column_stack(indices[:2])) + np.exp(indices[2])[:, None]

    def start_outcomes(self, responses: Sequence[Array]) -> list[Array]:
        shared = np.minimum(*responses) / 4
        return [responses[0] - shared, responses[1] - shared, shared]
