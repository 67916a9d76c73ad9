"""The negative binomial distribution NB1: mean lam = exp(x'b), variance lam (1 + a), a = exp(z'g)."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.problem.indices.distribution import Expansion, IndexSteps
from cmlcount.distributions.family import Indices, TruncatableFamily
from cmlcount.distributions.special import (
    LogRatio,
    collapse_if_constant,
    log_prob_positive,
    log_prob_positive_terms,
    log_rising_factorial_terms,
)

_LEAST_START = 0.1  # of the overdispersion a


class NegativeBinomial(TruncatableFamily):
    """Overdispersed counts whose variance is proportional to the mean (Cameron and Trivedi 1986; King 1989)."""

    name = "negative binomial"
    equations = ("mean", "dispersion")
    dispersion = "dispersion"
    limiting_models = {-1: "the counts show no overdispersion, so this is the Poisson fit"}  # noqa: RUF012

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        return self.expand(responses, indices, None).values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, log_factorial), (index, dispersion) = responses, indices
        # With r = lam/a: l = A(y, r) + y ln(lam) - y ln(1 + a) - lam q - ln(y!), and P(0) = exp(-lam q).
        rising, slope, curvature = log_rising_factorial_terms(y, index - dispersion)
        a = LogRatio.at(collapse_if_constant(dispersion))
        rate = np.exp(index)
        zero_rate, zero_rate_slope = rate * a.q, rate * a.q1
        values = rising + y * (index - a.log) - zero_rate - log_factorial
        first = [y + slope - zero_rate, -slope - y * a.logistic - zero_rate_slope]
        by_mean, cross, by_dispersion = (
            curvature - zero_rate,
            -curvature - zero_rate_slope,
            curvature - y * (a.logistic * a.complement) - rate * a.q2,
        )
        if self.truncated:
            value, slope, curvature = log_prob_positive_terms(index + np.log(a.q))
            log_q_slope = a.q1 / a.q
            values, first = values - value, [first[0] - slope, first[1] - slope * log_q_slope]
            by_mean, cross = by_mean - curvature, cross - curvature * log_q_slope
            by_dispersion = by_dispersion - curvature * log_q_slope**2 - slope * (a.q2 / a.q - log_q_slope**2)
        return Expansion(values, first, [[by_mean], [cross, by_dispersion]])

    def mean(self, indices: Indices) -> Array:
        index, dispersion = indices
        return np.exp(
            index - log_prob_positive(index + np.log(LogRatio.at(collapse_if_constant(dispersion)).q))
            if self.truncated
            else index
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
        """The moment estimate of ln(a), kept away from the Poisson limit, where the likelihood is flat."""
        rate = np.exp(indices[0])
        return np.log([max(((responses[0] - rate) ** 2).sum() / rate.sum() - 1, _LEAST_START)])
