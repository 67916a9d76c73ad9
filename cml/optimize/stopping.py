"""The first-order stopping rule."""

import numpy as np

from cml.optimize.direction.subproblem import Direction
from cml.optimize.iterate import Iterate
from cml.settings import Settings


class StoppingRule:
    """Judges the decrement g' H^-1 g, which no change of the parameters' or the data's units alters.

    ``scaled_grad_tol`` limits it outright: for a likelihood it is the squared distance to the maximum in
    standard errors. ``dir_tol`` limits its root relative to the size of the cost: the direction's length
    in the parameters' own scales. That second limit is what holds for an objective in tiny units.
    """

    def __init__(self, settings: Settings) -> None:
        self._absolute = settings.scaled_grad_tol
        self._relative = settings.dir_tol**2

    def wanted(self, iterate: Iterate) -> float:
        return min(self._absolute, self._relative * iterate.derivatives.magnitude)

    def tolerance(self, iterate: Iterate) -> float:
        """The change of the cost that counts as nothing."""
        return max(self.wanted(iterate), 10 * iterate.derivatives.noise)

    def met(self, iterate: Iterate, direction: Direction) -> bool:
        small = direction.decrement <= self.wanted(iterate) or self._below_noise(iterate, direction, 10.0)
        return small and self._is_regular(iterate, direction)

    def at_noise(self, iterate: Iterate, direction: Direction) -> bool:
        """Whether rounding alone explains why no step helps."""
        tiny = bool((np.abs(direction.step) <= 1e-12 * np.abs(iterate.x)).all())
        return (tiny or self._below_noise(iterate, direction, 1e3)) and self._is_regular(iterate, direction)

    def imminent(self, iterate: Iterate | None, direction: Direction, optimism: float) -> bool:
        """Whether one Newton step from here will probably meet the rule."""
        if iterate is None:
            return False
        return (
            direction.decrement * direction.decrement <= optimism * self.wanted(iterate) * iterate.derivatives.magnitude
        )

    def _below_noise(self, iterate: Iterate, direction: Direction, factor: float) -> bool:
        known = iterate.derivatives
        # Noise far above rounding excuses only a distance that is small in standard errors too.
        harmless = known.noise <= 1e-12 * known.magnitude or direction.decrement <= 1e-4
        return harmless and direction.decrement <= factor * known.noise

    def _is_regular(self, iterate: Iterate, direction: Direction) -> bool:
        return not direction.limited and (direction.penalties is None or iterate.feasible())
