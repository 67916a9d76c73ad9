"""Curved constraints whose gradients depend on each other at an estimate, which linear independence forbids.

A row that stays 0 along the others is no constraint. One that does not only touches them, and has no multiplier.
"""

import numpy as np

from cml.arrays import EPS, Array, some
from cml.optimize.active_set import ActiveSet
from cml.optimize.diagnosis.qualification import random_lines
from cml.optimize.direction.program import WorkingSet
from cml.optimize.iterate import FEASIBLE
from cml.optimize.linear_algebra import least_norm, unit_rows
from cml.problem.constraints.elimination import nonnegative_mix, opposed_rows
from cml.problem.constraints.reduction import NEARLY
from cml.problem.constraints.reduction_record import Degeneracy, Repeat

_FOLLOWED, _TINY = 1e-2, 1e-10  # of the sizes: a step over which any bend shows, and one that changes only rounding
_OVER_NOISE = 1e3
_NEWTON_ROUNDS = 30
_PARALLEL = 1e-7  # what differences leave of a unit gradient outside the span of others that hold it
_SLACK = 1e-8  # of a row's scale, beyond its noise and within the tolerance for being active


class Dependence:
    """What the active rows add to each other. Rows are numbered as in the reduced constraints.

    Attributes
    ----------
    degeneracy
        The reduction's own, with the curved rows added that are no constraint, or that together make an equality.
    tangent
        Curved rows whose gradients depend on the others, though their values do not: they meet in a single point.
    repeats
        Rows that follow from others here, or nearly do. These have stated numbers.
    """

    def __init__(self, active_set: ActiveSet) -> None:
        self._active_set, self._iterate = active_set, active_set.iterate
        constraints = self._iterate.constraints
        assert constraints.reduction is not None
        self._sources, known = constraints.reduction.sources, constraints.reduction.degeneracy
        self.degeneracy = Degeneracy(dict(known.implied), list(known.opposed), known.cuts)
        self.tangent = np.zeros(constraints.count, dtype=bool)
        self.repeats: list[Repeat] = []
        settled = np.isin(self._sources, list(known.implied)) | constraints.has_plateau
        unequal = np.flatnonzero(active_set.active.rows & ~constraints.equality & ~settled)
        equal = np.flatnonzero(constraints.equality)
        is_curved = not constraints.is_linear[np.append(equal, unequal)].all()
        if is_curved and not active_set.is_plainly_independent(active_set.active):
            self._examine(equal, unequal)

    def _examine(self, equal: Array, unequal: Array) -> None:
        iterate, linear = self._iterate, self._iterate.constraints.is_linear
        echelon = self._active_set.independent(equal)
        basis = equal[echelon.independent]
        for at in np.flatnonzero(~linear[equal] & (echelon.remainders > 0) & (echelon.remainders < NEARLY)):
            self._repeat(equal[at], self._involved(equal[at], basis[basis < equal[at]]), nearly=True)
        left, _, weights = echelon.eliminate(*self._active_set.gradients(unequal))
        moving = left.any(axis=1)
        for row in np.append(np.setdiff1d(equal, basis), unequal[~moving]):
            if not linear[row] and (slack := self._slack(row, basis)):
                self.degeneracy.implied[int(self._sources[row])] = slack, self._stated(self._involved(row, basis))
            else:
                self.tangent[row] = not linear[row] and self._active_set.strong.rows[row]
        bounds = np.flatnonzero((self._active_set.active.bounds != 0) & iterate.constraints.free)
        normals = np.eye(len(iterate.x))[bounds] * self._active_set.active.bounds[bounds, None]
        beside, _, more = echelon.eliminate(normals, 0 * normals)
        rows = np.vstack([left[moving], beside]) * iterate.sizes
        places = np.append(unequal[moving], iterate.constraints.count + bounds)
        kept = rows.any(axis=1)
        if kept.sum() > 1 and not linear[unequal[moving]].all():
            self._among_inequalities(rows[kept], places[kept], basis, np.vstack([weights[moving], more])[kept])

    def _among_inequalities(self, rows: Array, places: Array, basis: Array, loads: Array) -> None:
        """``rows`` are their gradients less ``loads`` times the ``basis``. Bounds have the last ``places``."""
        constraints, (units, lengths) = self._iterate.constraints, unit_rows(rows)
        if len(rows) <= rows.shape[1] and np.linalg.svd(units, compute_uv=False)[-1] > _PARALLEL:
            return
        curved = np.append(~constraints.is_linear, np.zeros(rows.shape[1], dtype=bool))[places]
        shares = opposed_rows(units, _PARALLEL) / lengths
        if not some(members := (shares > 0) & curved):
            for at in np.flatnonzero(curved & (len(rows) <= rows.shape[1] + 1))[::-1]:
                if (mix := nonnegative_mix(units[:at], units[at], _PARALLEL)) is not None:
                    self._repeat(places[at], places[:at][mix > 0])
            return
        last = places[members][-1]
        if not self._slack(last, np.append(basis, np.setdiff1d(places[shares > 0], last))):
            self.tangent[places[members]] = True
            return
        stated = self._stated_weights(np.append(places, basis), np.append(shares, -shares @ loads))
        self.degeneracy.opposed.append((int(self._sources[last]), stated))

    def _involved(self, row: int, basis: Array) -> Array:
        """Those of the basis that the row's gradient is made of."""
        units = unit_rows(self._iterate.jacobian[np.append(basis, row)] * self._iterate.sizes)[0]
        return basis[np.abs(np.linalg.lstsq(units[:-1].T, units[-1], rcond=None)[0]) > NEARLY]

    def _repeat(self, row: int, others: Array, nearly: bool = False) -> None:
        self.repeats.append(Repeat(int(self._sources[row]), self._stated(others), nearly))

    def _stated(self, places: Array) -> list[int]:
        return np.flatnonzero(self._stated_weights(places, np.ones(len(places)))).tolist()

    def _stated_weights(self, places: Array, weights: Array) -> Array:
        constraints = self._iterate.constraints
        assert constraints.reduction is not None
        spread = np.bincount(places, weights, constraints.count + len(self._iterate.x))
        on_rows, on_bounds = np.split(spread, [constraints.count])
        return constraints.reduction.stated_weights(on_rows, on_bounds * self._active_set.active.bounds)

    def _slack(self, row: int, others: Array) -> float:
        """If the row stays 0 all along the others, a margin that its noise cannot reach; else 0."""
        iterate, constraints = self._iterate, self._iterate.constraints
        rows, bounds = np.split(np.isin(np.arange(constraints.count + len(iterate.x)), others), [constraints.count])
        lines = random_lines(self._active_set, WorkingSet(rows, 1.0 * bounds))
        if not lines.any():  # the others leave one point, where it holds
            return _SLACK * float(iterate.row_scales[row])
        noise, change = (
            np.fmax.reduce(
                [abs(self._along(rows, bounds, offset)[row]) for offset in step * np.vstack([lines, -lines])]
            )
            for step in (_TINY, _FOLLOWED)
        )
        scale = float(np.abs(iterate.jacobian[row]) @ iterate.sizes)
        if not change <= FEASIBLE * scale + _OVER_NOISE * noise:
            return 0.0
        return max(_SLACK * scale, _OVER_NOISE * float(change), EPS * EPS)

    def _along(self, rows: Array, bounds: Array, offset: Array) -> Array:
        """The values at a point near x + offset that lies on these rows; NaN if there is none."""
        iterate, constraints = self._iterate, self._iterate.constraints
        x, before = constraints.clip(iterate.x + offset), np.inf
        for _ in range(_NEWTON_ROUNDS):
            values = constraints.values(x)
            if not 0 < (worst := np.abs(values / iterate.row_scales)[rows].max(initial=0.0)) < before:
                break
            scale, before = iterate.sizes * (constraints.free & ~bounds), worst
            x = constraints.clip(x - scale * least_norm(iterate.jacobian[rows] * scale, values[rows]))
        return values if worst <= FEASIBLE / _OVER_NOISE else values * np.nan
