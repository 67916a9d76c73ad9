"""Checking a replay's values and derivatives against the user's function, which is always the reference."""

import math

import numpy as np

from cml.arrays import Array
from cml.data.blocks import block_slices
from cml.data.rows import Block
from cml.problem.differences.nearby import beside
from cml.problem.differences.stencil import Region
from cml.problem.differences.steps import first_lengths
from cml.problem.objective import Derivatives, Objective
from cml.problem.user_calls import Undefined

VALUES_DIFFER = "the recording disagrees with the function at the estimates"
DERIVATIVES_DIFFER = "the function does not follow the recorded derivatives at the estimates"
AT_START = (
    "the recording disagrees with the function at the start. Does it draw random numbers, keep a state between calls, "
    "or compute in single precision?"
)
NEARER = 1e-4  # of the usual distance from the start, for a start of 0 whose regressor is huge
_SAME = 1e-10  # of a row's value and of the typical one; another order of operations leaves far less
_JITTER, _NOISY = 1e-12, 30.0  # a move that changes only the rounding, and the multiple of that which is excused
_MOST_NOISE = 1e-3  # of a typical row, beyond which rounding would excuse anything
_PROBE, _MOST_PROBES = 1e-2, 6  # standard errors; each further step is a tenth of the last
_CUBIC = 400.0  # the fall of a miss from one to the next, between the 100 of a square and the 1,000 of a cube
_GOLDEN = 0.6180339887498949  # its multiples spread evenly
_MISS, _ROUNDINGS = 0.05, 100.0  # of the predicted quadratic term, and of the cost's rounding


def values_of(objective: Objective, x: Array) -> Array:
    """Return the log-likelihood at x: by observation if the objective has those, or else the total.

    Rows without weight count as 0.
    """

    def kernel(block: Block) -> Array:
        values = objective.block_values(x, block)
        return values.copy() if block.weights is None else np.where(block.weights == 0, 0.0, values)

    values, filled = np.empty(objective.rows.count), 0
    try:
        for part in objective.rows.map(kernel):
            values[filled : (filled := filled + len(part))] = part
    except Undefined:
        return np.full(1, np.nan)
    return values if objective.by_observation else values[:filled].sum(keepdims=True)


def agrees(replay: Objective, x: Array, truth: Array) -> bool:
    """Return whether the replay gives the function's values ``truth`` at x up to rounding, or both are undefined."""
    found = values_of(replay, x)
    if not np.isfinite(truth.sum()) or not np.isfinite(found.sum()):
        return bool(np.isfinite(truth.sum()) == np.isfinite(found.sum()))
    if found.shape != truth.shape:
        return False
    parts = block_slices(len(truth), 1)  # whole columns of temporaries would take more memory than the fit
    excess = max(float((np.abs(found[part] - truth[part]) - _SAME * np.abs(truth[part])).max()) for part in parts)
    if excess <= _SAME * (typical := sum(float(np.abs(truth[part]).sum()) for part in parts) / len(truth)):
        return True
    # Where large terms cancel, as after a diffuse start, both are only as good as their rounding.
    nearby = [values_of(replay, x * (1 + _JITTER * step)) for step in (-2, -1, 1, 2)]
    noise = np.abs(np.diff([*nearby[:2], found, *nearby[2:]], 2, axis=0)).max()
    return bool(excess <= min(_NOISY * noise, _MOST_NOISE * typical))


def same_values(found: Array, truth: Array, scales: Array) -> bool:
    """Return whether two vectors agree up to rounding, where entries are often 0, as a constraint's are.

    ``scales`` are the sizes of the terms that make up each entry.
    """
    undefined = ~np.isfinite(truth) & ~np.isfinite(found)
    return bool(((np.abs(found - truth) <= _SAME * (np.abs(truth) + scales)) | undefined).all() and not undefined.all())


def weighted_by_position(objective: Objective, x: Array) -> float:
    """Return the total log-likelihood under uneven weights, which make it depend on the order of the rows."""

    def kernel(block: Block) -> tuple[float]:
        factors = 1 + np.arange(block.rows.start, block.rows.stop) * _GOLDEN % 1
        values = block.weigh(objective.block_values(x, block))
        return (float(values @ factors[: len(values)]),)

    try:
        return float(objective.rows.total(kernel)[0])
    except Undefined:
        return math.nan


def predicts(plain: Objective, x: Array, cost: float, known: Derivatives, region: Region) -> bool:
    """Return whether the function follows the replay's gradient and Hessian along a random direction: a Taylor test.

    The error of the quadratic prediction is watched over shrinking steps. Under a wrong gradient it is proportional to
    the step, and under a wrong Hessian to its square. Taylor's remainder, which is large where many parameters sit on a
    bound, falls with its cube.
    """
    gradient, hessian, noise = known.gradient, known.hessian, _ROUNDINGS * known.noise
    assert hessian is not None
    curvatures, before = np.abs(hessian.diagonal()), math.nan
    errors = np.where(curvatures > 0, np.sqrt(min(abs(cost), 1.0) / curvatures), np.inf)
    longest = beside(x, _PROBE * np.minimum(errors, first_lengths(x) / _PROBE**0.5), region) - x
    for number in range(_MOST_PROBES):
        step = longest / 10**number
        miss = abs(plain.evaluate(x + step).cost - cost - gradient @ step - step @ hessian @ step / 2)
        if (allowance := _MISS * (curvatures @ step**2) / 2) < noise and number > 1:
            break
        if miss <= allowance + noise or _CUBIC * miss < before < math.inf:
            return True
        before = miss
    return bool(np.isinf(miss))  # beyond an active constraint the function may be undefined
