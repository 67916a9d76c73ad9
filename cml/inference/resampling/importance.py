"""The importance step that turns weighted-likelihood draws into a posterior sample.

Newton and Raftery (1994) weight each draw by the posterior over a kernel estimate of the draws' density.
Here the points are drawn from that kernel estimate itself. Its density is then known exactly, so the
smoothing causes no bias, and draws that pile up on a boundary are spread out again.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from cml.arrays import Array
from cml.errors import InputError
from cml.inference.fitted import Fitted
from cml.inference.inversion.local import LocalModel
from cml.problem.user_calls import Undefined, as_returned, call

_POINTS_PER_DRAW, _FEWEST_POINTS, _MOST_KERNELS = 8, 2000, 500


class Posterior(NamedTuple):
    draws: Array
    mean: Array
    cov: Array
    ess: float


def posterior_sample(
    fitted: Fitted, model: LocalModel, raw: Array, prior: Callable[..., Any] | None, seed: int
) -> Posterior:
    random = np.random.default_rng([seed, 0, 1])
    offsets, log_density = _smoothed(model.whitened(raw), max(_POINTS_PER_DRAW * len(raw), _FEWEST_POINTS), random)
    constraints, iterate = fitted.problem.constraints, fitted.iterate
    points = model.x + offsets @ model.root.T
    with np.errstate(all="ignore"):
        allowed = (constraints.clip(points) == points).all(axis=1)
        for at in np.flatnonzero(allowed) if constraints.count else ():
            if (constraints.equality & ~constraints.is_linear).any():
                points[at] = iterate.restore(points[at], constraints.equality, rounds=60, equalities_only=True)
            allowed[at] = iterate.feasible(constraints.values(points[at]))
        points, log_density = points[allowed], log_density[allowed]
        logs = -fitted.problem.objective.costs(points) - log_density
        logs += np.log([_prior_density(prior, x) for x in points]) if prior else 0.0
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    if not np.isfinite(logs).any():
        raise InputError(
            "the posterior is 0 wherever the likelihood has weight; prior_proc must return a density, not its log"
        )
    weights = special.softmax(logs)
    mean = weights @ points
    centred = points - mean
    # Systematic resampling adds the least noise.
    marks = (np.arange(len(raw)) + random.random()) / len(raw)
    chosen = np.minimum(np.searchsorted(np.cumsum(weights), marks), len(points) - 1)
    ess = min(1 / float(weights @ weights), float(len(raw)))
    return Posterior(points[random.permutation(chosen)], mean, (centred.T * weights) @ centred, ess)


def _smoothed(draws: Array, count: int, random: np.random.Generator) -> tuple[Array, Array]:
    """Points from a normal-kernel estimate of the draws' density, and that density's log up to a constant."""
    draws = draws[:_MOST_KERNELS]
    number, size = draws.shape
    mean = draws.mean(axis=0)
    # Silverman's width, with the centres pulled in so that the spread stays what it was.
    width = min((4 / ((size + 2) * number)) ** (1 / (size + 4)), 0.95)
    centres = mean + math.sqrt(1 - width**2) * (draws - mean)
    values, vectors = np.linalg.eigh((draws - mean).T @ (draws - mean) / number)
    # Where the draws barely vary, as on a bound, the likelihood's own unit spread takes over.
    root = vectors * np.sqrt(np.maximum(width**2 * values, 1 - (1 - width**2) * values))
    points = centres[np.arange(count) % number] + random.standard_normal((count, size)) @ root.T
    unit_points, unit_centres = (np.linalg.solve(root, part.T).T for part in (points, centres))
    shares = np.log(np.bincount(np.arange(count) % number, minlength=number)) - (unit_centres**2).sum(axis=1) / 2
    chunks = np.array_split(unit_points, -(-count // 4096))
    density = np.concatenate([special.logsumexp(chunk @ unit_centres.T + shares, axis=1) for chunk in chunks])
    return points, density - (unit_points**2).sum(axis=1) / 2


def _prior_density(prior: Callable[..., Any], x: Array) -> float:
    try:
        value = as_returned(call(prior, x.copy()), "prior_proc")
    except Undefined:
        return 0.0
    if value.size != 1 or value.item() < 0:
        raise InputError(f"prior_proc must return one density that is not negative (not its log), but returned {value}")
    return float(value.item())
