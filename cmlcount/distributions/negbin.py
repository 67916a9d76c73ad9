"""The negative binomial distribution NB1: mean lam = exp(x'b), variance lam (1 + a), a = exp(z'g)."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.problem.indices.distribution import Expansion, IndexSteps
from cmlcount.distributions.family import Indices, TruncatableFamily
from cmlcount.distributions.special import LogRatio, log_positive, positive_terms, rising_terms, shared


class NegativeBinomial(TruncatableFamily):
    name = "negative binomial"
    equations = ("mean", "dispersion")
    dispersion = "dispersion"
    limit_notes = {-1: "the counts show no overdispersion, so this is the Poisson fit"}  # noqa: RUF012

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        return self.expand(responses, indices, None).values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, log_factorial), (index, dispersion) = responses, indices
        # With r = lam/a: l = A(y, r) + y ln(lam) - y ln(1 + a) - lam q - ln(y!), and P(0) = exp(-lam q).
        rising, slope, bend = rising_terms(y, index - dispersion)
        a = LogRatio.at(shared(dispersion))
        rate = np.exp(index)
        none, none_slope = rate * a.q, rate * a.q1
        values = rising + y * (index - a.log) - none - log_factorial
        first = [y + slope - none, -slope - y * a.share - none_slope]
        own, cross, other = bend - none, -bend - none_slope, bend - y * (a.share * a.rest) - rate * a.q2
        if self.truncated:
            value, slope, bend = positive_terms(index + np.log(a.q))
            lean = a.q1 / a.q
            values, first = values - value, [first[0] - slope, first[1] - slope * lean]
            own, cross = own - bend, cross - bend * lean
            other = other - bend * lean**2 - slope * (a.q2 / a.q - lean**2)
        return Expansion(values, first, [[own], [cross, other]])

    def mean(self, indices: Indices) -> Array:
        index, dispersion = indices
        return np.exp(
            index - log_positive(index + np.log(LogRatio.at(shared(dispersion)).q)) if self.truncated else index
        )

    def variance(self, indices: Indices) -> Array:
        mean = self.mean(indices)
        return mean * (1 + np.exp(indices[1]) + (np.exp(indices[0]) - mean))

    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        index, dispersion = indices
        size, chance = np.exp(index - dispersion), special.expit(dispersion)
        tail = special.betainc(count, size, chance)
        return tail / special.betainc(1, size, chance) if self.truncated else tail

    def dispersion_starts(self, responses: Sequence[Array], indices: Indices) -> Array:
        rate = np.exp(indices[0])
        return np.log([max(((responses[0] - rate) ** 2).sum() / rate.sum() - 1, 0.1)])
