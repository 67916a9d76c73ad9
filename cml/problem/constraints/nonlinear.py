"""Nonlinear constraints, from a user's function or from text."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.sparse import as_matrix
from cml.errors import Code, InputError, NumericalFailure
from cml.expressions.graph import Graph, Term
from cml.expressions.program import Program
from cml.problem.basis import Basis
from cml.problem.derivative_check import SLOPE_FLOOR, differing
from cml.problem.differences import matrices
from cml.problem.differences.stencil import NoRoom, Region
from cml.problem.differences.steps import Axes
from cml.problem.objective import Mismatch
from cml.problem.recorded.vector import RecordedVector
from cml.problem.user_calls import Undefined, as_returned, call, describe
from cml.recording.refusal import Unrecordable
from cml.settings import Settings

_EQUALITY_FORM = "Return what must be 0: for p[0] == p[1], write `return p[0] - p[1]`"
_FORMS = {
    "eq": _EQUALITY_FORM,
    "the hypothesis": _EQUALITY_FORM + '. An inequality is tested as text, such as "a <= b"',
    "ineq": "Return what must be at least 0: for p[0] <= p[1], write `return p[1] - p[0]`",
}


class Nonlinear(ABC):
    """Constraints ``values(x) = 0`` or ``values(x) >= 0``. ``sizes`` are the parameters' typical sizes."""

    equality: bool
    labels: list[str]
    has_plateau = False

    @property
    def is_differenced(self) -> bool:
        """So that its curvature takes K squared calls."""
        return False

    @abstractmethod
    def values(self, x: Array) -> Array: ...

    @abstractmethod
    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array: ...

    @abstractmethod
    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        """The Hessian of ``multipliers @ values``."""

    def linearise(self, x: Array, sizes: Array, region: Region) -> tuple[Array, Array]:
        """The values and the Jacobian of the tangent planes at x."""
        return (values := self.values(x)), self.jacobian(x, values, sizes, region)

    def check_jacobian(self, x: Array, sizes: Array, region: Region, tolerance: float) -> list[Mismatch]:
        """Entries of a Jacobian of the user's that differences contradict."""
        return []


class FunctionConstraints(Nonlinear):
    """A constraint function, with its Jacobian if there is one; or in another ``role``, a function of the estimates.

    ``kind`` is "eq" or "ineq" for a constraint whose role is not ``eq_proc`` or ``ineq_proc``.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        jacobian: Callable[..., Any] | None,
        equality: bool,
        x: Array,
        role: str | None = None,
        kind: str | None = None,
    ) -> None:
        self.equality = equality
        self._kind = "eq" if equality else "ineq"
        self._function = function
        self._jacobian = jacobian
        self._jacobian_name = f"the Jacobian of {role}" if role else f"{self._kind}_jacobian"
        self._recorded: RecordedVector | None = None
        self.role, self.jit = role or f"{self._kind}_proc", "off: its rows are linear"
        self._label = describe(self.role, function)
        self._form = _FORMS.get(kind or role or self._kind, "Return the numbers themselves, as in `return p[0] / p[1]`")
        try:
            self._count = len(self._call(x))
        except Undefined as error:
            where = "the estimates" if role and not kind else "the start values"
            raise InputError(f"{self._label} raised {error} at {where}", Code.BAD_CONSTRAINTS) from None
        self.labels = [f"{self.role}[{row}]" for row in range(self._count)]

    @property
    def is_differenced(self) -> bool:
        return self._jacobian is None and self._recorded is None

    @np.errstate(all="ignore")
    def record(self, x: Array, region: Region, settings: Settings, hessians: int) -> None:
        """Take the derivatives from a recording, where that pays for about so many Hessians. ``jit`` tells."""
        try:
            if self._jacobian is not None:
                raise Unrecordable("its Jacobian is given")
            self._recorded = RecordedVector.of(self._function, x, self.values(x), region, settings, hessians)
            self.jit = "tape"
        except Unrecordable as refusal:
            self.jit = f"off: {refusal}"

    def _call(self, x: Array) -> Array:
        returned = call(self._function, x.copy())
        if not (fault := _fault_of(returned)):
            values = as_returned(returned, self._label, Code.BAD_CONSTRAINTS).flatten()
            if len(values):
                return values
        raise InputError(f"{self._label} returned {fault or 'no values'}. {self._form}", Code.BAD_CONSTRAINTS)

    def values(self, x: Array) -> Array:
        try:
            values = self._call(x)
        except Undefined:
            return np.full(self._count, np.nan)
        if len(values) != self._count:
            raise InputError(
                f"{self._label} returned {self._count} values at first, and now {len(values)}",
                Code.BAD_CONSTRAINTS,
            )
        return values

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        if self._recorded and (exact := self._recorded.jacobian(x, values, sizes)) is not None:
            return exact * region.free
        try:
            found = self._numerical(x, values, sizes, region) if self._jacobian is None else self._given(x, region)
            if np.isfinite(found).all():
                return found
        except NoRoom:
            pass
        code = Code.EQ_JACOBIAN_FAILED if self.equality else Code.INEQ_JACOBIAN_FAILED
        raise NumericalFailure(code, f"the derivatives of {self._label} are not finite")

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        def gradients(points: Array) -> Array:
            return np.array([multipliers @ self._given(point, region) for point in points])

        def totals(points: Array) -> Array:
            return self._many(points) @ multipliers

        if self._jacobian is not None:
            found = matrices.jacobian(gradients, x, gradients(x[None])[0], sizes, region)
            return (found + found.T) / 2
        centre = self.values(x)
        if self._recorded and (exact := self._recorded.curvature(x, centre, sizes, multipliers)) is not None:
            return exact if region.all_free else exact * region.free * region.free[:, None]
        stencil, changes = matrices.smooth_stencil(self._many, x, centre, sizes, region)
        axes = Axes(stencil, changes @ multipliers, 1.0)
        along = matrices.directional_hessian(totals, float(centre @ multipliers), axes)
        dual = stencil.dual()
        return dual @ along @ dual.T

    def check_jacobian(self, x: Array, sizes: Array, region: Region, tolerance: float) -> list[Mismatch]:
        if self._jacobian is None:
            return []
        values = self.values(x)
        rows = zip(self.jacobian(x, values, sizes, region), self._numerical(x, values, sizes, region), strict=True)
        return [
            mismatch
            for row, (given, found) in enumerate(rows)
            for mismatch in differing(
                f"{self._jacobian_name}[{row}]",
                given,
                found,
                tolerance,
                SLOPE_FLOOR * np.abs(found * sizes).sum() / sizes,
            )
        ]

    def _many(self, points: Array) -> Array:
        return np.array([self.values(point) for point in points])

    def _numerical(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        return matrices.jacobian(self._many, x, values, sizes, region)

    def _given(self, x: Array, region: Region) -> Array:
        assert self._jacobian is not None
        label, shape = describe(self._jacobian_name, self._jacobian), (self._count, len(x))
        try:
            given = as_returned(as_matrix(call(self._jacobian, x.copy())), label, Code.BAD_CONSTRAINTS)
        except Undefined:
            return np.full(shape, np.nan)
        if given.shape != shape and not (1 in shape and given.size == shape[0] * shape[1]):
            raise InputError(
                f"{label} must return shape {shape}, a row per constraint, but returned {given.shape}",
                Code.BAD_CONSTRAINTS,
            )
        return np.where(region.free, given.reshape(shape), 0.0)


def _fault_of(returned: Any) -> str:
    """Why this is no value of a constraint, or "". NumPy would read True as 1, and None in a list as NaN."""
    if isinstance(returned, float) or (kind := getattr(getattr(returned, "dtype", None), "kind", "")) == "f":
        return ""
    if returned is None:
        return "nothing (is a return statement missing?)"
    if isinstance(returned, bool) or kind == "b":
        return "a comparison, which is only true or false and does not tell how far off a point is"
    parts = np.ravel(returned) if kind == "O" else returned if isinstance(returned, list | tuple) else ()
    return next(filter(None, map(_fault_of, parts)), "")


class Derived(Nonlinear):
    """Another form of a group."""

    _group: Nonlinear

    @property
    def is_differenced(self) -> bool:
        return self._group.is_differenced


class Part(Derived):
    """Some rows of a group, less ``offsets``, as equalities or as inequalities."""

    def __init__(self, group: Nonlinear, rows: Array, offsets: Array | float, equality: bool) -> None:
        self.equality = equality
        self.labels = [group.labels[row] for row in rows]
        self._group = group
        self._rows = rows
        self._offsets = offsets
        self.has_plateau = group.has_plateau

    def values(self, x: Array) -> Array:
        return self._group.values(x)[self._rows] - self._offsets

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        return self.linearise(x, sizes, region)[1]

    def linearise(self, x: Array, sizes: Array, region: Region) -> tuple[Array, Array]:
        values, jacobian = self._group.linearise(x, sizes, region)
        return values[self._rows] - self._offsets, jacobian[self._rows]

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        spread = np.zeros(len(self._group.labels))
        spread[self._rows] = multipliers
        return self._group.curvature(x, spread, sizes, region)


class Turned(Derived):
    """A group as a function of the coordinates of a basis."""

    def __init__(self, group: Nonlinear, basis: Basis, region: Region) -> None:
        self.equality = group.equality
        self.labels = group.labels
        self._group = group
        self._basis = basis
        self.has_plateau = group.has_plateau
        self._region = region  # the user's own: holding a coordinate does not hold the parameter of its name

    def _shown(self, z: Array, sizes: Array) -> tuple[Array, Array]:
        return self._basis.shown(z), self._basis.shown_spread(sizes)

    def values(self, x: Array) -> Array:
        return self._group.values(self._basis.shown(x))

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        x, sizes = self._shown(x, sizes)
        return self._basis.solved_gradient(self._group.jacobian(x, values, sizes, self._region)) * region.free

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        (x, sizes), turn = self._shown(x, sizes), self._basis.solved_gradient
        curvature = self._group.curvature(x, multipliers, sizes, self._region)
        return turn(turn(curvature).T) * np.outer(region.free, region.free)

    def linearise(self, x: Array, sizes: Array, region: Region) -> tuple[Array, Array]:
        values, jacobian = self._group.linearise(*self._shown(x, sizes), self._region)
        return values, self._basis.solved_gradient(jacobian) * region.free

    def check_jacobian(self, x: Array, sizes: Array, region: Region, tolerance: float) -> list[Mismatch]:
        return self._group.check_jacobian(*self._shown(x, sizes), self._region, tolerance)


class TextConstraint(Nonlinear):
    """One nonlinear constraint written as text, with exact derivatives."""

    def __init__(self, graph: Graph, term: Term, equality: bool, label: str) -> None:
        self.equality = equality
        self.labels = [label]
        self._places = graph.symbols([term])
        symbols = [graph.symbol(place) for place in self._places]
        slopes = [graph.derivative(term, symbol) for symbol in symbols]
        self._value = Program(graph, [term])
        self._slopes = Program(graph, slopes)
        self._bends = Program(graph, [graph.derivative(slope, symbol) for slope in slopes for symbol in symbols])

    def values(self, x: Array) -> Array:
        return np.array(self._value(x), dtype=float)

    def jacobian(self, x: Array, values: Array, sizes: Array, region: Region) -> Array:
        row = np.zeros((1, len(x)))
        row[0, self._places] = self._slopes(x)
        row[0, ~region.free] = 0.0
        if np.isfinite(row).all():
            return row
        # sqrt(a^2 + b^2) has no derivative at 0, but differences still show a way on.
        return FunctionConstraints(self.values, None, self.equality, x).jacobian(x, values, sizes, region)

    def curvature(self, x: Array, multipliers: Array, sizes: Array, region: Region) -> Array:
        hessian = np.zeros((len(x), len(x)))
        hessian[np.ix_(self._places, self._places)] = np.reshape(self._bends(x), (len(self._places), -1))
        return multipliers[0] * np.where(np.isfinite(hessian) & np.outer(region.free, region.free), hessian, 0.0)
