"""Confidence limits: by t ratios, and by inverting the Wald or the likelihood-ratio statistic."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import BetterMaximumWarning, InputError, listing, warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.inversion.boundary import normal_equivalent
from cml.inference.inversion.crossing import AT_CONSTRAINT, FAILED, FOUND, UNBOUNDED, UNCORRECTED, find_limit
from cml.inference.inversion.local import LocalModel, local_model
from cml.inference.inversion.profiler import BetterMaximum, Profiler, search_scales
from cml.inference.reference import Reference
from cml.inference.refit import quietly, refit
from cml.optimize.linear_algebra import split_space
from cml.problem.constraints import Constraints, LinearRow
from cml.problem.problem import Problem
from cml.problem.quadratic import QuadraticObjective
from cml.settings import Settings

Side = tuple[float, str]
_NO_SIDES: list[Side] = [(math.nan, FAILED)] * 2


class Intervals(NamedTuple):
    sides: list[list[Side]]  # by parameter: the lower and the upper limit, each with its status
    better: Array | None = None


def t_limits(x: Array, errors: Array, critical: float) -> Intervals:
    return Intervals(
        [
            [(estimate + side * critical * error, FOUND if error else AT_CONSTRAINT) for side in (-1, 1)]
            if math.isfinite(error)
            else _NO_SIDES
            for estimate, error in zip(x.tolist(), errors.tolist(), strict=True)
        ]
    )


def lr_limits(fitted: Fitted, places: Sequence[int], alpha: float, boundary: bool, reference: Reference) -> Intervals:
    model = local_model(fitted, Covariance(fitted, Settings()))
    try:
        sides = [_invert(fitted, model, place, alpha, boundary, reference) for place in places]
    except BetterMaximum as found:
        return Intervals([_NO_SIDES] * len(places), report_better(fitted, found.x))
    return Intervals(sides)


def report_better(fitted: Fitted, x: Array) -> Array:
    found = refit(fitted, x)
    message = (
        f"the fit is only a local maximum: profiling found a log-likelihood of {-found.cost:.8g}, above its "
        f"{-fitted.solution.cost:.8g}. Fit again from [{', '.join(f'{value:.8g}' for value in found.x)}]"
    )
    warn(BetterMaximumWarning(message, found.x))
    return found.x


def wald_limits(
    model: LocalModel | None,
    undetermined: Array,
    places: Sequence[int],
    alpha: float,
    boundary: bool,
    reference: Reference,
) -> Intervals:
    """The LR limits of the quadratic likelihood that the covariance describes, under the true constraints."""
    if model is None:
        return Intervals([_NO_SIDES] * len(places))
    problem = _quadratic_problem(model)
    fitted = Fitted(problem, quietly(problem, Settings()), Settings())
    if not fitted.solution.stationary:
        raise InputError(f"the estimates and the constraints do not fit together ({fitted.solution.message})")
    sides = []
    for place in places:
        try:
            sides.append(
                _all_values(model.constraints, place)
                if undetermined[place]
                else _invert(fitted, model, place, alpha, boundary, reference)
            )
        except BetterMaximum:  # the feasible set is not convex, and another part of it lies nearer
            sides.append(_NO_SIDES)
    return Intervals(sides)


def _all_values(constraints: Constraints, place: int) -> list[Side]:
    ends = (float(constraints.lower[place]), float(constraints.upper[place]))
    return [(end, UNBOUNDED if math.isinf(end) else AT_CONSTRAINT) for end in ends]


def _quadratic_problem(model: LocalModel) -> Problem:
    """Directions without variance become linear equalities, unless the problem's own equalities explain them."""
    given, x = model.constraints, model.x
    scale = np.where(model.errors > 0, model.errors, model.sizes)
    root = model.root / scale[:, None]
    inverse = np.linalg.pinv(root, 1e-12)
    everywhere = np.ones(len(x), dtype=bool)
    still = split_space(root.T, everywhere)[1]
    hessian = (inverse.T @ inverse + still @ still.T) / np.outer(scale, scale)
    hessian = hessian if model.information is None else model.information
    normals = given.jacobian(x, given.values(x), model.sizes)[given.equality] * scale
    unexplained = split_space(np.vstack([root.T, normals]), given.free)[1].T / scale
    pinned = [LinearRow(row, float(row @ x), True, "a direction without variance") for row in unexplained]
    nonlinear = given.nonlinear
    if pinned:  # a tangent plane and its curved constraint would leave only the one point that they share
        nonlinear = [
            group for group in nonlinear if model.linearise(Constraints(given.lower, given.upper, (), [group]))[1].any()
        ]
    constraints = Constraints(given.lower, given.upper, given.linear + pinned, nonlinear)
    return Problem(QuadraticObjective(x + model.root @ model.centre, hessian), constraints, given.clip(x), model.names)


def _invert(
    fitted: Fitted, model: LocalModel | None, place: int, alpha: float, boundary: bool, reference: Reference
) -> list[Side]:
    constraints, solution = fitted.problem.constraints, fitted.solution
    estimate, undetermined = float(solution.x[place]), solution.undetermined[place]
    if not constraints.free[place] or (model is not None and not model.errors[place] and not undetermined):
        return [(estimate, AT_CONSTRAINT)] * 2
    target = Reference(math.inf).critical(alpha)
    # Scaling the statistic by chi-square over F is scaling its quantile by F over chi-square.
    shrink = (target / reference.critical(alpha)) ** 2

    def to_z(value: float, statistic: float) -> float:
        if boundary and model is not None and not undetermined:
            return normal_equivalent(model, place, value, statistic * shrink)
        return math.sqrt(statistic * shrink)

    scales = search_scales(fitted, None if model is None else model.errors)
    sides = []
    for side, bound in ((-1, constraints.lower[place]), (1, constraints.upper[place])):
        if solution.verdict.runaway[place] == side and math.isinf(bound):
            sides.append((side * math.inf, UNBOUNDED))
            continue
        step = side * scales[place] / math.sqrt(shrink)
        limit, status = find_limit(Profiler(fitted, place, scales), to_z, estimate, float(step), float(bound), target)
        lacking = boundary and model is None and (constraints.bounded or not constraints.equality.all())
        sides.append((limit, UNCORRECTED if status == FOUND and lacking else status))
    return sides


def warn_of_failures(intervals: Intervals, names: Sequence[str]) -> None:
    failed = [name for name, sides in zip(names, intervals.sides, strict=True) if FAILED in (sides[0][1], sides[1][1])]
    if failed and intervals.better is None:
        warn(f"a limit of {listing(failed)} could not be found and is NaN; see the status of each side")
