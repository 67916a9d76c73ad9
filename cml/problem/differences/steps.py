"""Fitting difference steps to a function, whatever the units of its parameters and its value."""

import math
from dataclasses import dataclass

import numpy as np

from cml.arrays import EPS, Array, every
from cml.problem.differences.stencil import CENTRAL, FIVE_POINT, Evaluate, Nodes, NoRoom, Region, Stencil

# A parameter's "length" is the distance over which the function changes by its own size.
# Second differences balance rounding against truncation at about this share of it.
STEP = 2e-4
ACCURATE, ROUGH = 3e-6, 1e-4  # relative errors of a curvature: for standard errors, and for a step
_UNRESOLVED = 0.02  # a relative error at which one failure to improve proves nothing
_SLACK, _ACCURATE_SLACK = 30.0, 10.0  # factors by which a step may miss its natural size
_MOST_TRIES, _MOST_CHANGE = 10, 1e4
_RUNG, _BLIND_UP, _BLIND_DOWN = 6.0, 8, 3  # the factor between steps that are tried, and how many while none helps
_ACHIEVED = 0.1  # of the logarithm of a wanted change
_GOOD_GUESS = 1e5  # the factor by which a length may be off and leave a forward difference the digits for a first step
_BESIDE_ZERO = 1e-4  # a smaller start may have no scores only because its step is lost in rounding
GRADUALLY = 10.0  # the most that a length grows on the word of an estimated matrix


@dataclass
class Axes:
    """A function sampled along each direction of a stencil. Derivatives are per unit of direction."""

    stencil: Stencil
    changes: Array
    magnitude: float

    @classmethod
    def sample(cls, evaluate: Evaluate, centre: float, magnitude: float, stencil: Stencil) -> "Axes":
        return cls(stencil, stencil.changes(evaluate, centre), magnitude)

    def __post_init__(self) -> None:
        derivatives = (self.stencil.all_weights() @ self.changes[:, :, None])[:, :, 0].T
        self.slopes, self.curvatures = derivatives[:2]
        self._fourth = np.abs(derivatives[3]) if len(derivatives) > 3 else np.zeros(len(self.slopes))
        # The error of each curvature: the fourth difference holds both the noise and the truncation.
        self.errors = np.maximum(self._fourth, 4 * EPS * self.magnitude) / 3

    @property
    def noise(self) -> float:
        """The function's noise where it exceeds rounding; fourth differences are about eight times it."""
        typical = sorted(self.errors.tolist())[(len(self.errors) - 1) // 2]
        return typical / 3 if typical > 2 * EPS * self.magnitude else 0.0

    @property
    def relative_errors(self) -> Array:
        return self.errors / np.maximum(np.abs(self.curvatures), STEP * np.abs(self.slopes))

    @property
    def oversize(self) -> Array:
        """Each step as a multiple of its natural size; 0 where the function did not respond."""
        bends = np.maximum(np.abs(self.curvatures), self._fourth / 12)  # a quartic responds too
        return np.maximum(np.sqrt(bends / self.magnitude), np.abs(self.slopes) / self.magnitude) / STEP

    def adopt(self, number: int, other: "Axes") -> None:
        self.stencil.directions[number] = other.stencil.directions[0]
        self.stencil.one_sided[number] = other.stencil.one_sided[0]
        self.changes[number] = other.changes[0]
        self.__post_init__()


class StepFitter:
    """Searches the step along each direction of a function around one point, up to ``widest`` per parameter."""

    def __init__(
        self,
        evaluate: Evaluate,
        x: Array,
        centre: float,
        magnitude: float,
        region: Region,
        widest: Array | None = None,
    ) -> None:
        self._widest = widest
        self._evaluate = evaluate
        self._x = x
        self._centre = centre
        self._magnitude = magnitude
        self._region = region

    def natural(self, directions: Array, nodes: Nodes = CENTRAL, slack: float = _SLACK, share: float = 1.0) -> Axes:
        """Steps within a factor ``slack`` of this ``share`` of their natural size."""
        axes = self._sample(directions * share, nodes)
        oversize = axes.oversize / share
        for number in np.flatnonzero((oversize > slack) | (oversize < 1 / slack)).tolist():
            if resized := self._resize(axes.stencil.directions[number], oversize[number], nodes, slack, share):
                axes.adopt(number, resized)
        return axes

    def accurate(self, directions: Array, tolerance: float = ACCURATE) -> Axes:
        """Steps whose curvatures are good to ``tolerance``, or as good as the function's noise allows."""
        axes = self.natural(directions, FIVE_POINT, slack=_ACCURATE_SLACK)
        errors = axes.relative_errors
        if every(errors <= tolerance):
            return axes
        # One fourth difference may be small by luck, but noise that most directions show is in all of them.
        noise = 3 * axes.noise if np.median(errors) > tolerance else 0.0
        errors = errors * np.maximum(noise / axes.errors, 1.0)
        for number in np.flatnonzero((errors > tolerance) & axes.changes.any(axis=1)).tolist():
            floor = max(noise, axes.errors[number])
            if better := self._climb(axes.stencil.directions[number], errors[number], floor, tolerance):
                axes.adopt(number, better)
        return axes

    def _sample(self, directions: Array, nodes: Nodes) -> Axes:
        stencil = Stencil.place(self._x, directions, self._region, nodes)
        return Axes.sample(self._evaluate, self._centre, self._magnitude, stencil)

    def _scaled(self, direction: Array, factor: float, nodes: Nodes) -> Axes | None:
        """The direction times a factor, or None where bounds or rounding keep it as it was."""
        if self._widest is not None and factor > 1:
            factor = min(factor, float(np.nanmin(self._widest / np.abs(direction))))
            if factor < 2:
                return None
        try:
            axes = self._sample(direction[None] * factor, nodes)
        except NoRoom:
            return None
        achieved = np.abs(axes.stencil.directions).max() / np.abs(direction).max()
        return axes if np.log(achieved) / np.log(factor) > _ACHIEVED else None

    def _resize(self, direction: Array, oversize: float, nodes: Nodes, slack: float, share: float) -> Axes | None:
        best, best_misfit = None, abs(np.log(oversize))
        damping, growing = 1.0, oversize < 1
        for attempt in range(_MOST_TRIES):
            if growing != (oversize < 1):  # an exponential wall would bounce the step to and fro
                damping, growing = damping / 2, not growing
            factor = float(np.clip(1 / oversize, 1 / _MOST_CHANGE, _MOST_CHANGE)) ** damping
            # A parameter that rounding has left beside 0 says nothing about its scale.
            blind = oversize == 0 and attempt >= 2 and growing
            axes = self._scaled(direction, max(factor, STEP / np.abs(direction).max()) if blind else factor, nodes)
            if axes is None:
                break
            direction, oversize = axes.stencil.directions[0], axes.oversize[0] / share
            if (misfit := abs(np.log(oversize))) < best_misfit:
                best, best_misfit = axes, misfit
            if misfit < np.log(slack) or (oversize == 0 and attempt >= 2 and np.abs(direction).max() > STEP / 2):
                break
        return best

    def _climb(self, start: Array, error: float, noise: float, tolerance: float) -> Axes | None:
        """Try longer steps, against noise, and then shorter ones, against truncation."""
        best, best_error = None, error
        for factor, blind_tries in ((_RUNG, _BLIND_UP), (1 / _RUNG, _BLIND_DOWN)):
            direction, last = start, error
            for attempt in range(_MOST_TRIES):
                axes = self._scaled(direction, factor, FIVE_POINT)
                if axes is None:
                    break
                direction, current = axes.stencil.directions[0], axes.relative_errors[0]
                if factor > 1:
                    current *= max(noise / axes.errors[0], 1.0)
                if current < best_error / 2:
                    best, best_error = axes, current
                if best_error <= tolerance:
                    return best
                if not (current < last / 2 or (best_error > _UNRESOLVED and attempt < blind_tries)):
                    break
                last = current
        return best


def first_lengths(x: Array) -> Array:
    """A guess at the parameters' lengths before the function has been seen."""
    return np.where(x != 0, np.abs(x), 1.0)


def lengths_from_scores(x: Array, squares: Array, magnitude: float, free: Array) -> Array | None:
    """From N times the scores' sums of squares. None if they are too far from the first guess to be believed."""
    guess = first_lengths(x)
    lengths = np.where(free, magnitude / np.sqrt(squares), guess)
    lengths = np.where(np.isinf(lengths) & (guess > _BESIDE_ZERO), guess, lengths)
    return lengths if every(np.abs(np.log(lengths / guess)) < math.log(_GOOD_GUESS)) else None


def lengths_from_matrix(guide: Array, magnitude: float, previous: Array) -> Array:
    """From an estimate of the Hessian."""
    return np.minimum(np.sqrt(magnitude / np.abs(guide.diagonal())), GRADUALLY * previous)


def natural_lengths(gradient: Array, curvatures: Array, magnitude: float, fallback: Array) -> Array:
    lengths = 1 / np.maximum(np.sqrt(np.abs(curvatures) / magnitude), np.abs(gradient) / magnitude)
    if math.isfinite(lengths.dot(1 / lengths)):
        return lengths
    return np.where(np.isfinite(lengths) & (lengths > 0), lengths, fallback)
