"""Duration distributions with mean mu = exp(x'b), under right censoring: exponential, gamma and Pareto II."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.errors import InputError
from cml.problem.indices.distribution import Expansion, IndexSteps
from cmlcount.distributions.family import Family, Indices, refuse
from cmlcount.distributions.special import LogRatio, collapse_if_constant, gamma_log_survival


class DurationFamily(Family):
    """A distribution of durations. Its responses are the time, and 1 if that was observed or 0 if censored."""

    equations = ("mean",)
    options = frozenset({"censor"})

    def prepare(self, outcomes: Sequence[Array], observed: Array | None) -> list[Array]:
        return [outcomes[0], np.ones(len(outcomes[0])) if observed is None else observed]

    def check(
        self, outcomes: Sequence[Array], names: Sequence[str], contributing: Array, observed: Array | None
    ) -> None:
        refuse(
            contributing & ~((outcomes[0] >= 0) & (outcomes[0] < np.inf)),
            f"the duration {names[0]} is negative or infinite",
        )
        if observed is not None:
            wrong = contributing & (observed != 0) & (observed != 1)
            refuse(wrong, "censor must be 1 (observed) or 0 (censored), but is neither")

    def count_rows(self, outcomes: Sequence[Array], contributing: Array, observed: Array | None) -> list[Any]:
        return [np.count_nonzero(contributing & (True if observed is None else observed == 1))]

    def check_row_counts(self, row_counts: Sequence[float], names: Sequence[str]) -> None:
        if not row_counts[0]:
            raise InputError("every duration is censored: censor must be 1 for observed and 0 for censored")

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        return self.expand(responses, indices, None).values

    def mean(self, indices: Indices) -> Array:
        return np.exp(indices[0])

    def log_survival(self, times: Array, indices: Indices) -> Array:
        """The log of the survival function, which is the log-likelihood of a censored row."""
        return self.values([times, np.zeros(len(times))], indices)


class Exponential(DurationFamily):
    """Durations with the constant hazard 1/mu (King, Alt, Burns and Laver 1990)."""

    title = "Exponential regression"

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, observed), (index,) = responses, indices
        scaled = y * np.exp(-index)
        return Expansion(-observed * index - scaled, [scaled - observed], [[-scaled]])

    def variance(self, indices: Indices) -> Array:
        return np.exp(2 * indices[0])


class Gamma(DurationFamily):
    """Gamma durations with variance mu^2 exp(g), and so with shape k = exp(-g) (Lawless 2003)."""

    title = "Exponential-gamma regression"
    scalar = dispersion = "dispersion"
    limiting_models = {-1: "the regressors fit the durations exactly"}  # noqa: RUF012
    _STEP = 2e-3  # near the best step for five-point finite differences, eps^(1/6)

    def check(
        self, outcomes: Sequence[Array], names: Sequence[str], contributing: Array, observed: Array | None
    ) -> None:
        super().check(outcomes, names, contributing, observed)
        zeros = contributing & (outcomes[0] == 0) & (True if observed is None else observed == 1)
        refuse(zeros, f"the gamma law has no finite density at 0, but the observed duration {names[0]} is 0")

    def values(self, responses: Sequence[Array], indices: Indices) -> Array:
        (y, observed), (index, dispersion) = responses, indices
        k, scaled, censored = (
            np.exp(-collapse_if_constant(dispersion)),
            y * np.exp(-index),
            np.flatnonzero(observed == 0),
        )
        values = k * (np.log(k * scaled) - scaled) - np.log(y) - special.gammaln(k)
        values[censored] = gamma_log_survival(*_select_rows(censored, k, k * scaled))[0]
        return values

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, observed), (index, dispersion) = responses, indices
        k, scaled = np.exp(-collapse_if_constant(dispersion)), y * np.exp(-index)
        u, log_u = k * scaled, np.log(k * scaled)
        by_dispersion = u - k * (log_u + 1 - special.digamma(k))
        values = k * log_u - u - np.log(y) - special.gammaln(k)
        parts = [values, u - k, by_dispersion, -u, k - u, k - k * k * special.zeta(2, k) - by_dispersion]
        if len(censored := np.flatnonzero(observed == 0)):
            for part, tail in zip(parts, self._censored(*_select_rows(censored, k, scaled)), strict=True):
                part[censored] = tail
        return Expansion(parts[0], parts[1:3], [parts[3:4], parts[4:]])

    def _censored(self, k: Array, scaled: Array) -> list[Array]:
        """The log survival function and its derivatives. Those in g lack a closed form, and are finite differences."""
        shapes = k * np.exp(-self._STEP * np.arange(-2, 3))[:, None]
        tails, hazards = np.array([gamma_log_survival(shape, shape * scaled) for shape in shapes]).swapaxes(0, 1)
        slope = np.array([1, -8, 0, 8, -1]) / (12 * self._STEP)
        curvature = np.array([-1, 16, -30, 16, -1]) / (12 * self._STEP**2)
        hazard, changes = hazards[2], tails - tails[2]
        return [
            tails[2],
            hazard,
            slope @ changes,
            -hazard * (k - k * scaled + hazard),
            slope @ hazards,
            curvature @ changes,
        ]

    def variance(self, indices: Indices) -> Array:
        return np.exp(2 * indices[0] + indices[1])

    def dispersion_starts(self, responses: Sequence[Array], indices: Indices) -> Array:
        return np.array([-3.0, -1.0, 0.0, 1.0])


class Pareto(DurationFamily):
    """Pareto II (Lomax 1954) with variance mu exp(g) + mu^2: shape a = 2 + 2 mu/exp(g) and scale mu (a - 1)."""

    title = "Pareto regression"
    scalar = dispersion = "dispersion"
    limiting_models = {  # noqa: RUF012
        -1: "the durations show no overdispersion, so this is the exponential fit",
        1: "the tail is too heavy for a finite variance, so this is the fit with shape 2",
    }

    def expand(self, responses: Sequence[Array], indices: Indices, steps: IndexSteps | None) -> Expansion:
        (y, d), (index, dispersion) = responses, indices
        # With e = 1/(a - 1), z = y/mu and v = z e: l = d (ln(1 + e) - ln mu) - z q(v) - (1 + d) ln(1 + v).
        odds = index - dispersion + math.log(2)
        log_e, complement = special.log_expit(-odds), special.expit(odds)
        e, z, tail = np.exp(log_e), y * np.exp(-index), 1 + d
        v = LogRatio.at(np.log(z) + log_e)
        logistic_density = v.logistic * v.complement
        # Derivatives in ln z and ln e first.
        by_z, by_e = -z * v.complement - tail * v.logistic, d * e / (1 + e) - z * v.q1 - tail * v.logistic
        by_zz, by_ze = -z * v.complement**2 - tail * logistic_density, (z - tail) * logistic_density
        by_ee = d * e / (1 + e) ** 2 - z * v.q2 - tail * logistic_density
        curvature = complement * (by_ee * complement - by_e * e)
        return Expansion(
            d * (np.log1p(e) - index) - z * v.q - tail * v.log,
            [-d - by_z - complement * by_e, complement * by_e],
            [[by_zz + 2 * complement * by_ze + curvature], [-curvature - complement * by_ze, curvature]],
        )

    def variance(self, indices: Indices) -> Array:
        return np.exp(indices[0] + indices[1]) + np.exp(2 * indices[0])

    def dispersion_starts(self, responses: Sequence[Array], indices: Indices) -> Array:
        return indices[0].mean() + np.array([-2.0, -0.5, 1.0])


def _select_rows(rows: Array, *arrays: Array) -> list[Array]:
    """The given rows of each array, after broadcasting."""
    return [array[rows] for array in np.broadcast_arrays(*arrays)]
