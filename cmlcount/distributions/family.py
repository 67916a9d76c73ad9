"""The interface of a count or duration distribution. An index is a linear predictor, such as x'b."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, describe_rows
from cml.problem.indices.distribution import Distribution
from cmlcount.distributions.special import log_factorial

Indices = Sequence[Array]


class Family(Distribution):
    """A distribution with its equations, moments and start values."""

    title: str
    equations: tuple[str, ...]  # those that take regressors
    scalar: str | None = None  # a further parameter that takes none
    dispersion: str | None = None  # the equation that gets the ``dispersion`` setting as its start
    outcomes = 1
    options: frozenset[str] = frozenset()  # which of truncated, exposure and censor it takes
    exposure_indices: tuple[int, ...] = ()  # the indices to which ln(exposure) is added
    # The model that is reached as the log dispersion goes to minus (-1) or plus (1) infinity.
    limiting_models: dict[int, str] = {}  # noqa: RUF012

    @abstractmethod
    def prepare(self, outcomes: Sequence[Array], observed: Array | None) -> list[Array]:
        """The responses that ``values`` reads: the outcomes, and any terms that do not depend on the parameters."""

    @abstractmethod
    def check(
        self, outcomes: Sequence[Array], names: Sequence[str], contributing: Array, observed: Array | None
    ) -> None:
        """Refuse outcomes that the distribution cannot have. ``contributing`` marks the rows that take part."""

    def count_rows(self, outcomes: Sequence[Array], contributing: Array, observed: Array | None) -> list[Any]:
        """Counts of rows for ``check_row_counts``, which may be added up over the parts of the data."""
        return []

    def check_row_counts(self, row_counts: Sequence[float], names: Sequence[str]) -> None:
        """Refuse, or warn of, faults that show only in the whole sample, such as a hurdle model without zeros."""

    @abstractmethod
    def mean(self, indices: Indices) -> Array:
        """The expected outcome of each row, with a column per outcome where there are two."""

    @abstractmethod
    def variance(self, indices: Indices) -> Array:
        """The variance of the outcome, in the shape of ``mean``."""

    def start_outcomes(self, responses: Sequence[Array]) -> list[Array]:
        """For each log-linear equation in order, the outcome whose regression gives its start values."""
        return [responses[0]]

    def dispersion_starts(self, responses: Sequence[Array], indices: Indices) -> Array:
        """Candidate start values of the last index, given the others. 0 is valid for every distribution."""
        return np.zeros(1)


class CountFamily(Family):
    """A distribution of one or two counts."""

    allows_fractions = False
    truncated = False

    def prepare(self, outcomes: Sequence[Array], observed: Array | None) -> list[Array]:
        return [*outcomes, log_factorial(outcomes[0])]

    def check(
        self, outcomes: Sequence[Array], names: Sequence[str], contributing: Array, observed: Array | None
    ) -> None:
        for y, name in zip(outcomes, names, strict=True):
            if not 0 <= y.min() <= y.max() < np.inf:
                refuse(contributing & ~((y >= 0) & (y < np.inf)), f"the count {name} is negative or infinite")
            if not self.allows_fractions:
                refuse(
                    contributing & (y != np.floor(y)),
                    f"the count {name} is fractional",
                    "Only plain Poisson takes fractions",
                )

    def probability(self, counts: Sequence[float], indices: Indices) -> Array:
        """By row, the probability of one value of the outcomes."""
        responses = self.prepare([np.full(len(indices[0]), float(count)) for count in counts], None)
        return np.exp(self.values(responses, indices))

    @abstractmethod
    def upper_tail(self, outcome: int, count: float, indices: Indices) -> Array:
        """By row, the probability that one of the outcomes is ``count`` or more, for a count of at least 1."""


class TruncatableFamily(CountFamily):
    """A count distribution that may be truncated at zero (Grogger and Carson 1991)."""

    options = frozenset({"truncated", "exposure"})
    exposure_indices = (0,)
    name: str

    def __init__(self, truncated: bool = False) -> None:
        self.truncated = truncated
        self.title = (
            f"Zero-truncated {self.name} regression"
            if truncated
            else f"{self.name[0].upper()}{self.name[1:]} regression"
        )

    def check(
        self, outcomes: Sequence[Array], names: Sequence[str], contributing: Array, observed: Array | None
    ) -> None:
        super().check(outcomes, names, contributing, observed)
        if self.truncated:
            problem = f"a truncated model allows no zeros, but {names[0]} is zero"
            refuse(contributing & (outcomes[0] == 0), problem, "Drop those rows, or leave out the truncation")

    def probability(self, counts: Sequence[float], indices: Indices) -> Array:
        return np.zeros(len(indices[0])) if self.truncated and not counts[0] else super().probability(counts, indices)


def refuse(rows: Array, problem: str, advice: str = "") -> None:
    """Raise an InputError that names the marked rows, if there are any."""
    if rows.any():
        raise InputError(f"{problem} in {describe_rows(np.flatnonzero(rows))}" + (f". {advice}" if advice else ""))
