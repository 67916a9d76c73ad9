"""Moving the boundaries of the local model to the distances that the likelihood itself gives them.

The quadratic model may see a scale's bound at 0 two standard errors away, though the likelihood never comes near it. So
the likelihood ratio's boundary correction measures each near boundary, by profiling up to it.
"""

import math
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, QuadraticProfile, parallel
from cml.inference.inversion.profile_path import PathEnd, ProfilePath
from cml.inference.inversion.profiler import BetterMaximum, ProfilePoint, Profiler
from cml.inference.inversion.targets import Target
from cml.optimize.direction.program import Infeasible, QPFailure

_WORTH_MEASURING = 8.0  # standard errors away by the model
NEGLIGIBLE_ROOT = 5.0  # the root of the true statistic beyond which a boundary changes no critical value
_REMOTE = 5.0  # times further from the estimates than the model would go, plus one: the ridge has left its tangent
_SWEEPS = 3
_MOST_MEASURED = 12
_REPEATED = 1e-9  # the distance from 1 of the cosine between a boundary and its repeat


class Measured(NamedTuple):
    """The boundaries at their measured distances.

    A ``remote`` one is reached only as other parameters run far off, so it has a distance but no direction.
    """

    polyhedron: Polyhedron
    remote: Array

    def relevant_to(self, axis: Array) -> Polyhedron:
        """The boundaries that count for the function along ``axis``: a remote one only if it is that function's own."""
        return self.polyhedron[~self.remote | parallel(self.polyhedron.rows, axis)]


def worth_measuring(model: LocalModel, axis: Array) -> tuple[int, ...]:
    """Choose the boundaries to measure: those that are near but inactive, without repeats.

    Of many, only the function's own are chosen, since each costs a profile path.
    """
    feasible = model.feasible
    near = np.flatnonzero((feasible.offsets >= TOUCHING) & (feasible.offsets < _WORTH_MEASURING))
    keys = np.column_stack([feasible.rows, feasible.offsets])[near].round(9)
    near = near[np.sort(np.unique(keys, axis=0, return_index=True)[1])]
    return tuple((near if len(near) <= _MOST_MEASURED else near[parallel(feasible.rows[near], axis)]).tolist())


def measured_boundaries(context: ProfileContext, model: LocalModel, rows: tuple[int, ...]) -> Measured:
    """Place each of these boundaries where the model falls as far as the true profile does on it.

    One that the profile does not reach is dropped, and the other near ones stay where they are.
    """
    feasible, statistics = model.feasible, {}
    remote, offsets = np.zeros(len(feasible), dtype=bool), feasible.offsets.copy()
    for row in rows:
        if not _is_hidden(model, row) and (point := _on_boundary(context, model, int(model.sources[row]))):
            statistics[row] = point.statistic
            remote[row] = np.linalg.norm(model.whitened(point.x[None])) > _REMOTE * (1 + math.sqrt(point.statistic))
        offsets[(feasible.rows @ feasible.rows[row] > 1 - _REPEATED) & (offsets >= TOUCHING)] = np.inf
    offsets[offsets >= _WORTH_MEASURING] = np.inf
    # One boundary may bar the way to another, so each is placed again once the rest are.
    for _ in range(_SWEEPS if len(statistics) > 1 else 1):
        for row, statistic in statistics.items():
            offsets[row] = np.inf
            others = Polyhedron.of_inequalities(feasible.rows, offsets)[np.isfinite(offsets)]
            offsets[row] = distance_at(others, model.centre, feasible.rows[row], statistic)
    kept = np.isfinite(offsets)
    return Measured(Polyhedron.of_inequalities(feasible.rows, offsets)[kept], remote[kept])


def distance_at(others: Polyhedron, centre: Array, row: Array, statistic: float) -> float:
    """The offset at which a boundary has this statistic in the model."""
    return max(-float(row @ QuadraticProfile(others, centre, -row).point_at(statistic)[0]), 0.0)


def _is_hidden(model: LocalModel, row: int) -> bool:
    """Whether the other boundaries keep the model from reaching this one, within the distance worth measuring."""
    feasible = model.feasible
    try:
        statistic = QuadraticProfile(feasible, model.centre, -feasible.rows[row]).statistic(feasible.offsets[row])
    except (Infeasible, QPFailure):
        return True
    return not statistic < _WORTH_MEASURING**2


def _on_boundary(context: ProfileContext, model: LocalModel, source: int) -> ProfilePoint | None:
    """The best fit on this boundary; None if the profile fails or falls too far to matter before it gets there."""
    given = model.constraints
    if source < given.count:
        target, side, bound = Target.row_of(given, source), -1, 0.0
    else:
        upper, place = divmod(source - given.count, len(model.x))
        target, side = Target.parameter(place, model.names, given), 1 if upper else -1
        bound = target.bound(side)
    path = ProfilePath(Profiler(context, target, rough=True, quick=True), side * context.scale_of(target), bound)
    try:
        end = path.advance(path.distance_of(bound), NEGLIGIBLE_ROOT)
    except BetterMaximum:  # such as the spike of a mixture, at a variance of 0
        return None
    return path.nodes[-1].point if end == PathEnd.ARRIVED and path.statistic_at_end < math.inf else None
