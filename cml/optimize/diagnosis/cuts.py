"""Linear inequalities whose large terms hide the violation of their small ones.

In ``gdp <= aid <= 0`` with GDP in dollars, both rows hold to the solver's tolerance whatever gdp is. Their sum,
``gdp <= 0``, does not: it is a cut, a consequence that is worth stating (Fourier-Motzkin elimination).
"""

import numpy as np

from cml.arrays import Array, some
from cml.optimize.active_set import ActiveSet
from cml.problem.constraints.elimination import ROUNDING, Echelon

_SLIGHT = 1e-5  # of a row's largest term: a QP solver cannot tell rows apart by a smaller one


def has_slight_terms(active_set: ActiveSet, rows: Array) -> bool:
    iterate = active_set.iterate
    terms = np.abs(iterate.jacobian[rows & iterate.constraints.is_linear]) * iterate.sizes
    return some((terms > 0) & (terms < _SLIGHT * terms.max(axis=1, keepdims=True)))


def new_cuts(active_set: ActiveSet) -> list[Array]:
    """Sums of active inequalities in which the large terms cancel: a weight for every stated row and bound."""
    iterate, size, (rows, sides) = active_set.iterate, len(active_set.x), active_set.active
    constraints, reduction = iterate.constraints, iterate.constraints.reduction
    if reduction is None or not has_slight_terms(active_set, rows & ~constraints.equality):
        return []
    places, bounds = np.flatnonzero(rows & constraints.is_linear), np.flatnonzero((sides != 0) & constraints.free)
    normals = np.vstack([iterate.jacobian[places], np.eye(size)[bounds] * sides[bounds, None]])
    echelon = Echelon(normals, ROUNDING * np.abs(normals), iterate.sizes)
    unequal = np.append(~constraints.equality[places], np.ones(len(bounds), dtype=bool))
    cuts, known = [], {(cut != 0).tobytes() for cut in reduction.degeneracy.cuts}
    for row, mix in zip(echelon.rows, echelon.mixes, strict=True):
        weights = np.bincount(echelon.independent, mix, len(normals))
        weights *= np.sign(weights[unequal].sum())
        cancels = np.abs(row) @ iterate.sizes < _SLIGHT * np.abs(weights) @ np.abs(normals) @ iterate.sizes
        if cancels and (weights[unequal] >= 0).all():
            on_rows = np.bincount(places, weights[: len(places)], constraints.count)
            cut = reduction.stated_weights(on_rows, np.bincount(bounds, weights[len(places) :], size) * sides)
            cuts += [cut] * ((cut != 0).tobytes() not in known)
    return cuts
