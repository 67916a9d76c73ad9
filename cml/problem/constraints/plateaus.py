"""Constraint functions with rows that stay level, as the eigenvalue of a Slutsky matrix that homogeneity holds at 0.

On its plateau such a row is no constraint, and its finite differences are only noise. The largest eigenvalue is
min(0, h(x)), level wherever concavity holds and smooth outside, so h and its derivatives are extrapolated from there.
"""

import numpy as np

from cml.arrays import EPS, Array, some
from cml.errors import Code, NumericalFailure
from cml.problem.constraints.elimination import ROUNDING, Echelon
from cml.problem.constraints.nonlinear import Nonlinear
from cml.problem.differences.stencil import CENTRAL, NoRoom, Region, Stencil

# Of the parameters' sizes: a step that changes only the rounding, and one over which any real slope shows.
_TINY, _PROBE = 1e-12, 1e-4
_FIRST_LOOK = 1e-7  # a step that spares most functions the further probes
_PROBES = 8  # since a few roundings may all be 0 by chance
_SCATTER, _OVER_NOISE = 30.0, 1e3  # the most that a few roundings differ by, and that very many do
_FAR = 0.1  # of the sizes. The function's change over that step, or 1, is its scale
_MOST_NOISE, _LOW = 1e-10, 1e-2  # of that scale: the most that is rounding, and a plateau's greatest height above 0
_SLOPE_STEP, _BEND_STEP = 1e-5, 1e-4  # of the sizes, for central first and second differences
_CLEARANCE = 4.0  # times a row's change over a step: how far outside all the points of a stencil lie


def with_plateau(
    group: Nonlinear, rows: Array, equalities: Array, x: Array, sizes: Array, region: Region
) -> "Plateau | None":
    """None unless one of these rows stays level around x, along the linear ``equalities`` (their coefficients)."""
    random = np.random.default_rng(0)
    if len(equalities):
        basis = _directions(equalities, x, sizes, region)[0]
        lines = random.uniform(-1, 1, (_PROBES, len(basis))) @ basis
    else:
        lines = np.zeros((_PROBES, len(x)))
        lines[:, region.free] = random.uniform(-1, 1, (_PROBES, region.free.sum())) * sizes[region.free]
    lines *= np.where(region.room(x, lines) >= region.room(x, -lines), 1.0, -1.0)[:, None]
    centre = group.values(x)[rows]

    def changes(offsets: Array) -> Array:
        return np.abs([group.values(point)[rows] - centre for point in region.clip(x + offsets)])

    change = changes(_PROBE * lines[:2]).max(axis=0)
    if not (lines.any() and some(change <= _SCATTER * changes(_FIRST_LOOK * lines[:1])[0] + _MOST_NOISE)):
        return None
    noise = np.maximum(changes(_TINY * lines).max(axis=0), EPS * np.abs(centre))
    reach = np.fmax.reduce(changes(_FAR * sizes * random.uniform(-1, 1, (2, len(x)))), axis=None, initial=1.0)
    tolerances = _OVER_NOISE * noise
    # At a repeated root even a tiny step makes a large change, which is no rounding.
    level = (np.maximum(change, changes(_PROBE * lines[2:]).max(axis=0)) <= _SCATTER * noise) & (centre >= -tolerances)
    level &= (noise <= _MOST_NOISE * reach) & (centre <= np.maximum(tolerances, _LOW * reach * (not group.equality)))
    if not level.any():
        return None
    lowest = level & (centre <= centre[level].min() + tolerances[level].max())
    height, tolerance = float(centre[lowest].mean()), float(tolerances[lowest].max())
    return Plateau(group, equalities, height if height > tolerance else 0.0, tolerance)


def _directions(equalities: Array, x: Array, sizes: Array, region: Region) -> tuple[Array, Array]:
    """Steps of the parameters' sizes (rows) along the equalities, and across them. Pivots keep away from bounds."""
    rows = equalities * region.free
    room = np.minimum(np.minimum(x - region.lower, region.upper - x), sizes)
    echelon = Echelon(rows, ROUNDING * np.abs(rows), room + EPS * sizes)
    along = echelon.null_space(region.free).T
    return along / np.abs(along / sizes).max(axis=1, keepdims=True), np.diag(sizes)[echelon.pivots]


class Plateau(Nonlinear):
    """A group whose values count as 0 within ``tolerance`` of ``height``, which is 0 or a user's allowance above it."""

    has_plateau = True

    def __init__(self, group: Nonlinear, equalities: Array, height: float, tolerance: float) -> None:
        self.equality, self.labels = group.equality, group.labels
        self._group, self._equalities = group, equalities
        self._height, self._tolerance = height, tolerance

    @property
    def is_differenced(self) -> bool:
        return True

    def values(self, x: Array) -> Array:
        values = self._group.values(x)
        return np.where(self._is_level(values), 0.0, values)

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        return self.linearise(x, sizes, region)[1]

    def linearise(self, x: Array, sizes: Array, region: Region) -> tuple[Array, Array]:
        """Beside the edge of the plateau the values are those of the smooth branch, so they tell the distance."""
        values, slopes, edge = self._around(x, _SLOPE_STEP * sizes, region)
        if edge.any():
            offset = self._outward(x, slopes[edge], _SLOPE_STEP * sizes, region)
            near, far = (self._around(point, _SLOPE_STEP * sizes, region) for point in (x + offset, x + 2 * offset))
            slopes[edge] = (2 * near[1] - far[1])[edge]
            inside = near[0] - (near[1] + slopes) @ offset / 2
            values = np.where(edge & (values == 0), np.maximum(inside, 0.0), values)
        return values, slopes

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        """Only along the equalities, which is all that the solver and the covariance use."""
        steps = _BEND_STEP * sizes
        _, slopes, edge = self._around(x, 2 * steps, region)
        if not (edge := edge & (multipliers != 0)).any():
            return self._bends(x, multipliers, steps, region)
        offset = self._outward(x, slopes[edge], 2 * steps, region)
        near, far = (self._bends(point, multipliers, steps, region) for point in (x + offset, x + 2 * offset))
        return 2 * near - far

    def _is_level(self, values: Array) -> Array:
        return np.abs(values - self._height) <= self._tolerance

    def _around(self, x: Array, steps: Array, region: Region) -> tuple[Array, Array, Array]:
        """The values, their central differences, and which rows fall off the plateau within a step."""
        along, across = _directions(self._equalities, x, steps, region)
        centre = self._group.values(x)
        stencil = Stencil.place(x, np.vstack([along, across]), region, CENTRAL)
        try:
            changes = stencil.changes(lambda points: np.array([self._group.values(one) for one in points]), centre)
        except NoRoom:
            code = Code.EQ_JACOBIAN_FAILED if self.equality else Code.INEQ_JACOBIAN_FAILED
            raise NumericalFailure(code, f"the derivatives of {self.labels[0]} are not finite") from None
        around = (centre + changes)[: len(along)]
        level = self._is_level(around)
        bent = (level[:, 0] != level[:, 1]).any(axis=0)
        edge = bent & (~level & (around < self._height)).any(axis=(0, 1))
        # A row that only rises from the plateau, as the next eigenvalue does, repeats the one that falls.
        absent = level.all(axis=(0, 1)) | (bent & ~edge)
        slopes = (stencil.dual() @ stencil.derivative(changes)).T * ~absent[:, None]
        return np.where(self._is_level(centre), 0.0, centre), slopes, edge

    def _outward(self, x: Array, slopes: Array, steps: Array, region: Region) -> Array:
        """A short move along the equalities that takes these rows, with all their stencil, off the plateau."""
        along = _directions(self._equalities, x, steps, region)[0]
        along = along[np.minimum(region.room(x, along), region.room(x, -along)) > 4 * _CLEARANCE]
        changes = slopes @ along.T
        changes /= np.maximum(np.abs(changes).max(axis=1, keepdims=True, initial=0.0), EPS * EPS)
        return np.linalg.lstsq(changes, np.full(len(changes), -_CLEARANCE), rcond=1 / _CLEARANCE**2)[0] @ along

    def _bends(self, x: Array, multipliers: Array, steps: Array, region: Region) -> Array:
        along, across = _directions(self._equalities, x, steps, region)
        stencil = Stencil.place(x, np.vstack([along, across]), region, CENTRAL)
        ways, bends = stencil.directions[: len(along)], np.zeros((len(stencil.directions),) * 2)

        def function(point: Array) -> float:
            return float(multipliers @ self._group.values(point))

        centre = function(x)

        def bend(way: Array) -> float:
            one, other = (1, -1) if region.room(x, -way) >= 1 else (2, 1)
            ends = function(region.clip(x + one * way)), function(region.clip(x + other * way))
            return ends[0] + ends[1] - 2 * centre if other < 0 else ends[0] - 2 * ends[1] + centre

        for row, way in enumerate(ways):
            bends[row, row] = bend(way)
            for column in range(row):
                mixed = bend(way + ways[column]) - bends[row, row] - bends[column, column]
                bends[row, column] = bends[column, row] = mixed / 2
        dual = stencil.dual()
        return np.nan_to_num(dual @ bends @ dual.T)
