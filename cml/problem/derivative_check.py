"""Comparing derivatives that a user supplied with finite differences."""

from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.problem.differences.stencil import Evaluate, Region
from cml.problem.differences.steps import STEP, StepFitter
from cml.problem.objective import Derivatives, Mismatch, Point

AUDIT_TOLERANCE = 1e-4  # differences are good to far better, and a slip in a formula is far worse
_MARGIN = 30.0  # over an error that was estimated from a single difference
SLOPE_FLOOR, _FLOOR = 1e-7, 1e-6  # of a derivative's natural size: what differences miss where it is near 0
_HARMLESS = 1e-2  # of a difference step: how far a wrong slope may move the estimates unnoticed
_ROOMY = 10.0  # steps from a bound


def compare(given: Derivatives, numerical: Derivatives, tolerance: float) -> list[Mismatch]:
    """The entries of the log-likelihood's gradient, or else of its Hessian, that differ."""
    assert given.hessian is not None and numerical.hessian is not None and numerical.error is not None
    assert given.error is not None
    natural = numerical.magnitude / numerical.lengths
    slack = _MARGIN * np.sqrt(numerical.error.diagonal() + given.error.diagonal())
    return differing("gradient", -given.gradient, -numerical.gradient, tolerance, SLOPE_FLOOR * natural) or differing(
        "Hessian",
        -given.hessian,
        -numerical.hessian,
        tolerance,
        np.outer(slack, slack) + _FLOOR * np.outer(natural, natural) / numerical.magnitude,
    )


def differing(kind: str, given: Array, numerical: Array, tolerance: float, slack: Array) -> list[Mismatch]:
    """Entries whose relative difference exceeds the tolerance, and whose absolute one the slack."""
    close = np.abs(given - numerical) <= tolerance * np.abs(numerical) + slack
    places = [tuple(place) for place in np.argwhere(~close).tolist()]
    return [Mismatch(kind, place, given[place], numerical[place]) for place in places]


def disagrees(costs: Evaluate, point: Point, region: Region, known: Derivatives) -> bool:
    """A cheap test of the gradient and Hessian together, along two directions that mix all parameters."""
    assert known.hessian is not None
    mixing = np.random.default_rng(0).uniform(0.5, 1.5, (2, len(point.x)))
    mixing[1, ::2] *= -1
    steps = STEP * known.lengths * region.free
    directions = mixing * steps
    directions = np.where(region.upper - point.x < _ROOMY * steps, -np.abs(directions), directions)
    directions = np.where(point.x - region.lower < _ROOMY * steps, np.abs(directions), directions)
    axes = StepFitter(costs, point.x, point.cost, known.magnitude, region).accurate(directions)
    directions = axes.stencil.directions
    slopes, bends = directions * known.gradient, directions**2 @ np.abs(known.hessian.diagonal())
    curvatures = ((directions @ known.hessian) * directions).sum(axis=1)
    slack = _MARGIN * axes.errors
    wrong_slope = (
        np.abs(slopes.sum(axis=1) - axes.slopes) > slack + _FLOOR * np.abs(slopes).sum(axis=1) + _HARMLESS * bends
    )
    return bool((wrong_slope | (np.abs(curvatures - axes.curvatures) > slack + AUDIT_TOLERANCE * bends)).any())


def report(mismatches: Sequence[Mismatch], names: Sequence[str]) -> str:
    lines = [
        f"{entry.kind} entry for {', '.join(names[place] for place in entry.position)}: "
        f"analytical {entry.given:.8g}, numerical {entry.numerical:.8g}"
        for entry in mismatches[:8]
    ]
    more = [f"and {len(mismatches) - 8} more"] if len(mismatches) > 8 else []
    return "analytical and numerical derivatives differ:\n  " + "\n  ".join(lines + more)
