"""The Poisson distribution, its zero-truncated form, and the hurdle model."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.errors import InputError, warn
from cml.problem.indices.distribution import Expansion, IndexSteps
from cmlcount.distributions.family import CountFamily, Indices, TruncatableFamily
from cmlcount.distributions.special import log_prob_positive, log_prob_positive_terms


class Poisson(TruncatableFamily):
    """Poisson counts with rate exp(x'b), optionally conditional on being positive (Cameron and Trivedi 2013)."""

    name = "Poisson"
    equations = ("mean",)

    def __init__(self, truncated: bool = False) -> None:
        super().__init__(truncated)
        self.allows_fractions = not truncated

    def count_rows(self, outcomes: Sequence[Array], contributing: Array, observed: Array | None) -> list[Any]:
        return [np.count_nonzero(contributing & (outcomes[0] != np.floor(outcomes[0])))]

    def check_row_counts(self, row_counts: Sequence[float], names: Sequence[str]) -> None:
        if row_counts[0]:
            warn(
                f"the count {names[0]} is fractional in {row_counts[0]:,} rows, so this is a pseudo-likelihood. "
                'Use cov_par="robust" for its standard errors'
            )

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        (y, log_factorial), (index,) = responses, indices
        values = y * index - np.exp(index) - log_factorial
        return values - log_prob_positive(index) if self.truncated else values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, log_factorial), (index,) = responses, indices
        rate = np.exp(index)
        values, first = y * index, y - rate
        # In place: this is the innermost loop of the most common fit.
        values -= rate
        values -= log_factorial
        second = np.negative(rate, out=rate)
        if self.truncated:
            value, slope, curvature = log_prob_positive_terms(index)
            values, first, second = values - value, first - slope, second - curvature
        return Expansion(values, [first], [[second]])

    def mean(self, indices: Indices) -> Array:
        return np.exp(indices[0] - log_prob_positive(indices[0]) if self.truncated else indices[0])

    def variance(self, indices: Indices) -> Array:
        rate = np.exp(indices[0])
        return rate + log_prob_positive_terms(indices[0])[2] if self.truncated else rate

    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        tail = special.gammainc(count, np.exp(indices[0]))
        return tail / np.exp(log_prob_positive(indices[0])) if self.truncated else tail


class HurdlePoisson(CountFamily):
    """The hurdle model (Mullahy 1986): one rate decides whether a count is 0, and another gives the positive counts."""

    title = "Hurdle Poisson regression"
    equations = ("first", "later")
    options = frozenset({"exposure"})
    exposure_indices = (0, 1)
    _positive_counts = Poisson(truncated=True)

    def count_rows(self, outcomes: Sequence[Array], contributing: Array, observed: Array | None) -> list[Any]:
        return [np.count_nonzero(contributing & (outcomes[0] == 0)), np.count_nonzero(contributing & (outcomes[0] > 1))]

    def check_row_counts(self, row_counts: Sequence[float], names: Sequence[str]) -> None:
        if not row_counts[0]:
            raise InputError(f"a hurdle model needs zeros, but {names[0]} has none. Fit a truncated Poisson model")
        if not row_counts[1]:
            raise InputError(
                f"a hurdle model needs counts above 1 for the rate of later events, but {names[0]} has none"
            )

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        if_positive = log_prob_positive(indices[0]) + self._positive_counts.values(responses, indices[1:])
        return np.where(responses[0] > 0, if_positive, -np.exp(indices[0]))

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        rows = np.flatnonzero(responses[0] > 0)
        values = -np.exp(indices[0])
        slope, curvature = values.copy(), values.copy()
        later_slope, later_curvature = np.zeros((2, len(values)))
        later = self._positive_counts.expand([part[rows] for part in responses], [indices[1][rows]], None)
        log_hurdle, slope[rows], curvature[rows] = log_prob_positive_terms(indices[0][rows])
        values[rows], later_slope[rows], later_curvature[rows] = (
            log_hurdle + later.values,
            later.first[0],
            later.second[0][0],
        )
        return Expansion(values, [slope, later_slope], [[curvature], [None, later_curvature]])

    def mean(self, indices: Indices) -> Array:
        return np.exp(log_prob_positive(indices[0])) * self._positive_counts.mean(indices[1:])

    def variance(self, indices: Indices) -> Array:
        prob_zero = np.exp(-np.exp(indices[0]))
        scaled_variance = (
            self._positive_counts.variance(indices[1:]) + prob_zero * self._positive_counts.mean(indices[1:]) ** 2
        )
        return np.exp(log_prob_positive(indices[0])) * scaled_variance

    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        return np.exp(log_prob_positive(indices[0])) * self._positive_counts.upper_tail(outcome, count, indices[1:])

    def start_outcomes(self, responses: Sequence[Array]) -> list[Array]:
        return [np.minimum(responses[0], 2.0), responses[0]]
