"""The Poisson distribution, plain, truncated at zero, and behind a hurdle."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.errors import InputError, warn
from cml.problem.indices.distribution import Expansion, IndexSteps
from cmlcount.distributions.family import CountFamily, Indices, TruncatableFamily
from cmlcount.distributions.special import log_positive, positive_terms


class Poisson(TruncatableFamily):
    name = "Poisson"
    equations = ("mean",)

    def __init__(self, truncated: bool = False) -> None:
        super().__init__(truncated)
        self.takes_fractions = not truncated

    def tally(self, outcomes: Sequence[Array], counted: Array, observed: Array | None) -> list[Any]:
        return [np.count_nonzero(counted & (outcomes[0] != np.floor(outcomes[0])))]

    def check_tallies(self, tallies: Sequence[float], names: Sequence[str]) -> None:
        if tallies[0]:
            warn(
                f"the count {names[0]} is fractional in {tallies[0]:,} rows, so this is a pseudo-likelihood. "
                'Use cov_par="robust" for its standard errors'
            )

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        (y, log_factorial), (index,) = responses, indices
        values = y * index - np.exp(index) - log_factorial
        return values - log_positive(index) if self.truncated else values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, log_factorial), (index,) = responses, indices
        rate = np.exp(index)
        values, first = y * index, y - rate
        # In place: this is the innermost loop of the most common fit.
        values -= rate
        values -= log_factorial
        second = np.negative(rate, out=rate)
        if self.truncated:
            value, slope, bend = positive_terms(index)
            values, first, second = values - value, first - slope, second - bend
        return Expansion(values, [first], [[second]])

    def mean(self, indices: Indices) -> Array:
        return np.exp(indices[0] - log_positive(indices[0]) if self.truncated else indices[0])

    def variance(self, indices: Indices) -> Array:
        rate = np.exp(indices[0])
        return rate + positive_terms(indices[0])[2] if self.truncated else rate

    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        tail = special.gammainc(count, np.exp(indices[0]))
        return tail / np.exp(log_positive(indices[0])) if self.truncated else tail


class HurdlePoisson(CountFamily):
    """One rate decides whether there is a first event; another gives the count, given that there is."""

    title = "Hurdle Poisson regression"
    equations = ("first", "later")
    options = frozenset({"exposure"})
    exposed = (0, 1)
    _beyond = Poisson(truncated=True)

    def tally(self, outcomes: Sequence[Array], counted: Array, observed: Array | None) -> list[Any]:
        return [np.count_nonzero(counted & (outcomes[0] == 0)), np.count_nonzero(counted & (outcomes[0] > 1))]

    def check_tallies(self, tallies: Sequence[float], names: Sequence[str]) -> None:
        if not tallies[0]:
            raise InputError(f"a hurdle model needs zeros, but {names[0]} has none. Fit a truncated Poisson model")
        if not tallies[1]:
            raise InputError(
                f"a hurdle model needs counts above 1 for the rate of later events, but {names[0]} has none"
            )

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        beyond = log_positive(indices[0]) + self._beyond.values(responses, indices[1:])
        return np.where(responses[0] > 0, beyond, -np.exp(indices[0]))

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        rows = np.flatnonzero(responses[0] > 0)
        values = -np.exp(indices[0])
        slope, bend = values.copy(), values.copy()
        later_slope, later_bend = np.zeros((2, len(values)))
        later = self._beyond.expand([part[rows] for part in responses], [indices[1][rows]], None)
        crossing, slope[rows], bend[rows] = positive_terms(indices[0][rows])
        values[rows], later_slope[rows], later_bend[rows] = crossing + later.values, later.first[0], later.second[0][0]
        return Expansion(values, [slope, later_slope], [[bend], [None, later_bend]])

    def mean(self, indices: Indices) -> Array:
        return np.exp(log_positive(indices[0])) * self._beyond.mean(indices[1:])

    def variance(self, indices: Indices) -> Array:
        none = np.exp(-np.exp(indices[0]))
        spread = self._beyond.variance(indices[1:]) + none * self._beyond.mean(indices[1:]) ** 2
        return np.exp(log_positive(indices[0])) * spread

    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        return np.exp(log_positive(indices[0])) * self._beyond.upper_tail(outcome, count, indices[1:])

    def start_outcomes(self, responses: Sequence[Array]) -> list[Array]:
        return [np.minimum(responses[0], 2.0), responses[0]]
