"""Maxima on a kink of the likelihood, as abs() makes one."""

import dataclasses
import math

import numpy as np

from cml.arrays import Array
from cml.errors import Code, Reason
from cml.optimize.active_set import ActiveSet
from cml.optimize.direction.program import Infeasible, QPFailure
from cml.optimize.iterate import Iterate
from cml.optimize.recovery.bundle import Bundle, BundleSolution
from cml.optimize.solution import Solution
from cml.optimize.state import Move, QuadraticModel, State, Task
from cml.optimize.step.acceptance import jump
from cml.optimize.step.advance import advance
from cml.optimize.termination import check_limits, solution_at
from cml.problem.differences.noise import measure_noise
from cml.problem.differences.stencil import NoRoom
from cml.problem.differences.steps import natural_lengths
from cml.problem.differences.wide import wide_hessian

KINK = "kink"
_NEAR = 1e-4  # of a constraint's scale: a violation that the bundle's steps will mend
_BESIDE = 1e-3  # of a parameter's length: far enough from the kink that it does not pass for noise
_SETTLED = 1e-8  # of the log-likelihood; the planes are no more accurate
_LARGE = 1e-3  # of the cost's size, which stands in for 1 where the data is large
_NOISIEST = 1e-9  # of the log-likelihood; beyond this the planes of a bundle are mostly noise
_NARROW, _WIDE = 0.1, 2.0  # standard errors; the wide Hessian agrees with the likelihood ratio's 95% limits
_JUMP = 1e-3  # of the gradient, per standard error: more than differences and the planes' distances explain
_DISTORTED = 0.5  # the logarithm of a curvature over the wide one, which kinks right beside the maximum explain
_ROUNDED, _STEEPER = 2.3, 9.0  # the fall at twice a width over that at the width: 2 on a bare kink, 4 on a quadratic


def maximise_nonsmooth(task: Task, state: State, model: QuadraticModel) -> Move | Solution | None:
    """None unless a kink is what stopped the iterations."""
    objective, given = task.problem.objective, task.problem.constraints
    # Bounds that press are held, since the likelihood may curve any way across them.
    held = ActiveSet.at(model.iterate, None, model.direction).strong.bounds != 0
    constraints = given.with_bounds(*(np.where(held, model.iterate.x, end) for end in (given.lower, given.upper)))
    iterate = Iterate.at(model.iterate.point, model.iterate.derivatives, constraints, model.iterate)
    unit, lengths = min(iterate.cost_scale / objective.rows.count, 1.0), iterate.sizes
    beside = constraints.clip(iterate.x + _BESIDE * np.minimum(iterate.derivatives.lengths, lengths))
    noise = min(measure_noise(objective.costs, x, lengths, constraints) for x in (iterate.x, beside))
    noise = max(noise, float(np.spacing(iterate.cost_scale)))
    quiet = noise < _NOISIEST * max(unit, iterate.cost_scale * _LARGE)
    if not (quiet and constraints.any_free and iterate.feasible(tolerance=_NEAR)):
        return None
    try:
        if (hessian := _wide(task, iterate, np.full(len(iterate.x), _WIDE * unit**0.5))) is None:
            return None
        metric, tolerance = hessian + np.diag(~constraints.free), max(task.stopping.wanted(iterate), _SETTLED * unit)
        maximum = Bundle(task.under(constraints), metric, unit, noise).maximise(iterate, tolerance)
    except (NoRoom, Infeasible, QPFailure):
        return None
    point = maximum.iterate.point
    if (move := jump(task, state, model, point, KINK)) is None:
        return None
    if not maximum.confirmed:
        return move if point.cost < iterate.point.cost - task.stopping.visible(iterate) else None
    found = _at_maximum(task, state, model, maximum, metric, unit)
    if found and maximum.iterate is not iterate:
        check_limits(task, state, model)
        found = dataclasses.replace(found, path=advance(task, state, model, move).history)
    return found


def _wide(task: Task, iterate: Iterate, widths: Array) -> Array | None:
    steps = widths * np.minimum(
        iterate.derivatives.lengths / iterate.derivatives.magnitude**0.5, iterate.sizes / widths
    )
    return wide_hessian(task.problem.objective.costs, iterate.x, iterate.point.cost, steps, widths, iterate.constraints)


def _at_maximum(
    task: Task, state: State, model: QuadraticModel, maximum: BundleSolution, metric: Array, unit: float
) -> Solution | None:
    """A likelihood with many slight kinks is as quadratic as any, over the distances that matter to inference."""
    iterate, names = maximum.iterate, task.problem.names
    least_jump = _JUMP * np.sqrt(unit * metric.diagonal())
    nonsmooth = np.ptp(maximum.gradients, axis=0) > least_jump
    if not nonsmooth.any() and (near := model.iterate.derivatives.hessian) is not None:
        distorted = ~(np.abs(np.log(near.diagonal() / metric.diagonal())) < _DISTORTED)
        misled = (np.abs(model.iterate.gradient - maximum.gradient) > least_jump) & (
            iterate.point is model.iterate.point
        )
        nonsmooth = iterate.constraints.free & (distorted | misled)
    if not nonsmooth.any():
        return None
    where = f"the maximum is at a kink of the likelihood in {names.pick(nonsmooth)}, as abs() makes one"
    hessian = _wide(task, iterate, np.where(nonsmooth, _WIDE, _NARROW) * unit**0.5)
    growth = math.nan if hessian is None else _growth(task, iterate, hessian, nonsmooth, unit)
    if growth > _STEEPER:  # a higher power, and no kink
        return None
    known, loose = iterate.derivatives, iterate.constraints.free
    solution = solution_at(task, iterate.point, state, model, Code.CONVERGED, confirmed=True)
    solution = dataclasses.replace(
        solution,
        gradient=np.where(loose, maximum.gradient, known.gradient),
        multipliers=maximum.multipliers,
        bound_multipliers=np.where(loose, maximum.bound_multipliers, solution.bound_multipliers),
    )
    if hessian is None or not growth > _ROUNDED:
        code = Code.CONVERGED if task.settings.cov_par == "none" else Code.SINGULAR_HESSIAN
        detail = f'{where}, with no curvature around it to give standard errors; cov_par="none" asks for none'
        return solution.ending(code, detail, Reason.NONSMOOTH_OBJECTIVE)
    assert known.hessian is not None
    hessian = np.where(np.outer(loose, loose), hessian, known.hessian)
    lengths = natural_lengths(maximum.gradient, hessian.diagonal(), known.magnitude, known.lengths)
    known = dataclasses.replace(known, gradient=solution.gradient, hessian=hessian, lengths=lengths, error=0 * hessian)
    iterate = Iterate.at(iterate.point, known, task.problem.constraints, iterate)
    detail = f"{where}, so the curvature there is measured over two standard errors"
    curved = {"iterate": iterate, "lagrangian_hessian": iterate.lagrangian_hessian(hessian, maximum.multipliers)}
    return solution.ending(Code.CONVERGED, detail, Reason.NONSMOOTH_OBJECTIVE, **curved)


def _growth(task: Task, iterate: Iterate, hessian: Array, nonsmooth: Array, unit: float) -> float:
    covariance = np.linalg.inv(hessian + np.diag(~iterate.constraints.free))
    directions = unit**0.5 * covariance[nonsmooth] / np.sqrt(covariance.diagonal()[nonsmooth])[:, None]
    falls = []
    for width in (_WIDE / 2, _WIDE):
        points = iterate.constraints.clip(iterate.x + width * np.vstack([directions, -directions]))
        falls.append(np.nansum(task.problem.objective.costs(points) - iterate.point.cost))
    return float(falls[1] / falls[0])
