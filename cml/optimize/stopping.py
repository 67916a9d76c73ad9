"""The first-order stopping rule, and what counts as a change of the cost."""

import numpy as np

from cml.optimize.direction.subproblem import Direction
from cml.optimize.iterate import Iterate
from cml.settings import Settings

# In multiples of the tolerance: a change that is surely real, and the change that a probe aims at.
VISIBLE, AIM = 100.0, 1e4
TRUSTED = 10.0  # the ratio of a change to the noise from which it is real
FAR_OUT = 5.0  # a parameter of this size is a large number once it is in exp()
_NOISY, _VERY_NOISY = 10.0, 1e3  # multiples of the noise: a gain that cannot be seen, and one that explains a stall
_AHEAD = 0.01
_TINY_STEP = 1e-12  # of each parameter, which is then little more than its rounding
_MERE_ROUNDING = 1e-12  # noise as a share of the cost's size
_HARMLESS = 1e-4  # the decrement that greater noise may excuse: a hundredth of a standard error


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
        return max(self.wanted(iterate), _NOISY * iterate.derivatives.noise)

    def visible(self, iterate: Iterate) -> float:
        return VISIBLE * self.tolerance(iterate)

    def met(self, iterate: Iterate, direction: Direction, exact: bool = True) -> bool:
        """A model that is not ``exact`` must do better, since a Hessian that comes too early is paid for twice."""
        small = direction.decrement <= self.wanted(iterate) * (1.0 if exact else _AHEAD) or _below_noise(
            iterate, direction, _NOISY
        )
        return small and _is_regular(iterate, direction)

    def at_noise(self, iterate: Iterate, direction: Direction) -> bool:
        """Whether rounding alone explains why no step helps."""
        tiny = bool((np.abs(direction.step) <= _TINY_STEP * np.abs(iterate.x)).all())
        return (tiny or _below_noise(iterate, direction, _VERY_NOISY)) and _is_regular(iterate, direction)

    def imminent(self, iterate: Iterate, direction: Direction, optimism: float) -> bool:
        """Whether one Newton step from here will probably meet the rule."""
        squared = direction.decrement * direction.decrement
        return squared <= optimism * self.wanted(iterate) * iterate.derivatives.magnitude


def _below_noise(iterate: Iterate, direction: Direction, factor: float) -> bool:
    known = iterate.derivatives
    harmless = known.noise <= _MERE_ROUNDING * known.magnitude or direction.decrement <= _HARMLESS
    return harmless and direction.decrement <= factor * known.noise


def _is_regular(iterate: Iterate, direction: Direction) -> bool:
    return not direction.limited and (direction.penalties is None or iterate.feasible())
