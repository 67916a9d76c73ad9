"""A population of Metropolis chains that is tempered from a known distribution to the posterior.

This is a sequential Monte Carlo sampler (Del Moral, Doucet and Jasra 2006).
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.polyhedron import Polyhedron
from cml.inference.resampling.surrogate import LIGHT, Surrogate, best_surrogate

_KEPT_SHARE = 0.5  # of the effective sample, at each rise of the temperature
_LONGEST_STRETCH = 10.0
_FAR_STRETCH = 2.0  # stretches from this factor on reach well beyond the population
_RIDGE = 1e-10  # of the spread, which resampling may have left singular


class TailProposals(NamedTuple):
    """Proposals that went far along one parameter each, with their Metropolis-Hastings ratios.

    Counting the others as 0, the mean ratio of those in a region estimates its mass, even if no chain has been there.
    """

    places: Array
    values: Array
    ratios: Array


class Particles:
    """The chains' current states, which follow the density ``initial ** (1 - exponent) * posterior ** exponent``.

    ``points`` are in the model's whitened coordinates. ``density`` maps them to parameters and their log posterior.
    """

    def __init__(
        self,
        model: LocalModel,
        linear: Polyhedron,
        density: Callable[[Array], tuple[Array, Array]],
        initial: Surrogate,
        points: Array,
        random: np.random.Generator,
    ) -> None:
        self._model, self._linear, self._density, self._initial, self._random = model, linear, density, initial, random
        self.points = points
        self.x, self.logs = density(points)
        self.exponent = 0.0  # the exponent of the posterior; the rest goes to the first distribution
        self._share = 1.0  # of the directions that one proposal moves

    def _tempered(self, points: Array, logs: Array) -> Array:
        return (
            logs
            if self.exponent == 1
            else self.exponent * logs + (1 - self.exponent) * self._initial.log_density(points)
        )

    def temper(self) -> None:
        """Raise the exponent as far as the importance weights keep enough of the effective sample, and resample."""
        gains = self.logs - self._initial.log_density(self.points)
        wanted, rise = _KEPT_SHARE * np.isfinite(gains).sum(), 1 - self.exponent
        while 1 / ((weights := special.softmax(rise * gains)) @ weights) < wanted:
            rise *= 0.8
        self.exponent = 1.0 if rise == 1 - self.exponent else self.exponent + rise
        # Systematic resampling adds the least noise.
        marks = (np.arange(len(weights)) + self._random.random()) / len(weights)
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), np.flatnonzero(weights)[-1])
        self.points, self.x, self.logs = self.points[chosen], self.x[chosen], self.logs[chosen]

    def _spread(self) -> Array:
        """The covariance of the points, with a slight ridge."""
        spread = np.atleast_2d(np.cov(self.points.T))
        return spread + (_RIDGE * spread.trace() or 1.0) * np.eye(len(spread))

    def surrogate_move(self) -> float:
        """Make a Metropolis-Hastings move by Gibbs steps of the best surrogate, and return the share accepted."""
        size, spread, random = self.points.shape[1], self._spread(), self._random
        now = self._tempered(self.points, self.logs)
        surrogate = best_surrogate(self.points, now, spread, Surrogate(self._model.centre, np.eye(size), LIGHT))
        directions = random_directions(spread, random)[: math.ceil(self._share * size)]
        proposed = surrogate.moved(self.points, self._linear, directions, random)
        accepted = self._accept_or_reject(
            proposed, surrogate.log_density(self.points) - surrogate.log_density(proposed)
        )[0]
        self._share = min(max(self._share * (0.5 if accepted < 0.25 else 1.5), 1 / size), 1.0)
        return accepted

    def stretch_move(self) -> TailProposals:
        """Make a Metropolis-Hastings move into the tails, and return the proposals that went far.

        It multiplies one parameter's distance from the median, with the others following as they correlate.
        """
        random, root, count = self._random, self._model.root, len(self.points)
        places = random.choice(np.flatnonzero(self._model.errors), count)
        axes = root[places]
        directions = axes @ self._spread()
        offsets = self.points - np.median(self.points, axis=0)
        along = directions * ((offsets * axes).sum(axis=1) / (directions * axes).sum(axis=1))[:, None]
        factors = _LONGEST_STRETCH ** random.uniform(-1, 1, count)
        others = factors ** random.choice([0.0, 0.5], count)  # the tail of a variance is a funnel in the means
        proposed = self.points + along * (factors - 1)[:, None] + (offsets - along) * (others - 1)[:, None]
        _, x, ratios = self._accept_or_reject(proposed, np.log(factors) + (root.shape[1] - 1) * np.log(others))
        far = factors > _FAR_STRETCH
        return TailProposals(places[far], x[np.arange(count), places][far], np.exp(ratios[far]))

    def _accept_or_reject(self, proposed: Array, corrections: Array) -> tuple[float, Array, Array]:
        """Apply the Metropolis-Hastings rule, with ``corrections`` as the logs of the proposals' Hastings factors.

        It returns the share accepted, the proposed parameters, and the log acceptance ratios.
        """
        x, logs = self._density(proposed)
        ratios = self._tempered(proposed, logs) - self._tempered(self.points, self.logs) + corrections
        taken = -self._random.standard_exponential(len(ratios)) < ratios
        self.points = np.where(taken[:, None], proposed, self.points)
        self.x, self.logs = np.where(taken[:, None], x, self.x), np.where(taken, logs, self.logs)
        return float(taken.mean()), x, ratios


def random_directions(spread: Array, random: np.random.Generator) -> Array:
    """Rows that are uncorrelated under this covariance, turned at random."""
    return np.linalg.qr(random.standard_normal(spread.shape))[0] @ np.linalg.cholesky(spread).T
