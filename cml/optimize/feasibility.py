"""The start: consistent linear constraints, and a first point where the likelihood is defined."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from cml.arrays import EPS, Array
from cml.errors import Code, NumericalFailure, listing
from cml.optimize.direction.program import Infeasible, QPFailure, QuadraticProgram
from cml.optimize.direction.qp import QPSolver
from cml.optimize.direction.subproblem import FRACTION_TO_BOUNDARY
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.linear_system import LinearSystem
from cml.problem.differences.steps import first_lengths
from cml.problem.objective import Point
from cml.problem.parameters import Names
from cml.problem.problem import Problem
from cml.settings import Settings

_INSIDE = 0.01  # of an inequality's scale: on its edge a likelihood is often undefined
_KNOWN_SIZE = 1e-3  # of the size that its coefficients imply, the least that a start value is believed to have
_MET = 1e-13  # of a constraint's scale, little more than its rounding
_ROUNDS = 30  # of Newton's method, which needs a handful unless the constraints cannot be met


def first_point(problem: Problem, start: Array, solver: QPSolver, move_first: bool) -> Point:
    """Raises code 9 if the linear constraints clash, and code 7 if no start is defined."""
    for x in candidate_starts(problem.constraints, problem.names, start, solver, move_first):
        if (point := problem.objective.evaluate(x)).cost < math.inf:
            return point
    raise NumericalFailure(
        Code.UNDEFINED_AT_START,
        f"{problem.objective.explain_undefined(start)}. Check the data and the start values",
    )


def candidate_starts(
    constraints: Constraints, names: Names, x: Array, solver: QPSolver, move_first: bool
) -> Iterator[Array]:
    """The user's start and the nearest point that meets the linear constraints; then one inside the inequalities."""
    if not constraints.count:
        yield x
        return
    moved = _onto_linear(constraints, names, x, solver)
    if not np.isfinite(constraints.values(moved)).all():
        moved = x
    if not (defined := np.isfinite(constraints.values(moved))).all():
        broken = constraints.pick(~defined)
        raise NumericalFailure(Code.BAD_CONSTRAINTS, f"{broken} cannot be evaluated at the start values")
    yield from [x] if moved is x else [moved, x] if move_first else [x, moved]
    if move_first and (inside := make_feasible(constraints, moved, first_lengths(moved), _INSIDE)) is not None:
        yield inside


def starts_to_try(constraints: Constraints, names: Names, x: Array, settings: Settings) -> Iterator[Array]:
    """The same for a first look at the likelihood, which leaves faulty constraints for the solver to report."""
    try:
        yield from candidate_starts(constraints, names, x, QPSolver(), settings.feasible_test)
    except NumericalFailure:
        yield x


def _linear_program(constraints: Constraints, x: Array) -> QuadraticProgram:
    offsets = constraints.matrix @ x - constraints.targets
    spans = np.abs(constraints.matrix) @ np.abs(x) + np.abs(constraints.targets)
    # A parameter that starts at 0 has no known size, so take it from its coefficients.
    implied = np.sort(np.where(constraints.matrix != 0, spans[:, None] / np.abs(constraints.matrix), 0.0), axis=0)
    implied = implied[-1 - np.maximum((implied > 0).sum(axis=0) - 1, 0) // 2, np.arange(len(x))]  # the median
    sizes = first_lengths(np.maximum(np.abs(x), implied * np.where(x == 0, 1.0, _KNOWN_SIZE)))
    return QuadraticProgram(
        np.diag(sizes**-2),
        np.zeros(len(x)),
        constraints.matrix,
        np.where(np.abs(offsets) <= 4 * EPS * spans, 0.0, offsets),
        constraints.equality[constraints.is_linear],
        constraints.lower - x,
        constraints.upper - x,
    )


def _onto_linear(constraints: Constraints, names: Names, x: Array, solver: QPSolver) -> Array:
    if not constraints.linear:
        return x
    program = _linear_program(constraints, x)
    if constraints.bounded and program.violation(0 * x) > 0:  # a share that is thrown onto 0 may never come back
        inside = program._replace(
            lower=FRACTION_TO_BOUNDARY * program.lower, upper=FRACTION_TO_BOUNDARY * program.upper
        )
        with contextlib.suppress(Infeasible, QPFailure):
            return constraints.clip(x + solver.solve(inside).step)
    try:
        step = solver.solve(program).step
    except QPFailure:
        return x
    except Infeasible:
        clash = listing(_clash(constraints, names, x), most=20)
        raise NumericalFailure(Code.BAD_CONSTRAINTS, f"no parameter values satisfy all of: {clash}") from None
    return constraints.clip(x + step) if step.any() else x


def _clash(constraints: Constraints, names: Names, x: Array) -> list[str]:
    """Constraints that cannot all hold, as they were stated, with no needless one among them."""
    reduction, stated = constraints.reduction, constraints.stated
    if reduction and (stated.free == constraints.free).all():
        system = reduction.system
    else:
        system, stated = LinearSystem(constraints, {}, x, None), constraints
    numbers = system.clash()
    fixed = np.flatnonzero(system.mentions(numbers) & ~stated.free)
    labels = [stated.label_of(number) for number in numbers]
    return labels + [f"{names[place]} fixed at {stated.lower[place]:g}" for place in fixed]


def make_feasible(constraints: Constraints, x: Array, sizes: Array, margin: float = 0.0) -> Array | None:
    """Shortest Newton steps to a feasible point, ``margin`` times their scale inside the inequalities."""
    if not constraints.count:
        return x
    unit = np.diag(sizes**-2.0)
    for _ in range(_ROUNDS):
        values = constraints.values(x)
        if not np.isfinite(values).all():
            break
        if not constraints.equality.any() and (values > 0).all():
            return x
        rows = constraints.jacobian(x, values, sizes)
        scales = np.abs(rows) @ np.maximum(sizes, np.abs(x))
        values = values - margin * scales * ~constraints.equality
        if (constraints.violations(values) <= max(_MET, margin / 2) * scales).all():
            return x
        limits = constraints.lower - x, constraints.upper - x
        try:
            step = QPSolver().solve(QuadraticProgram(unit, 0 * x, rows, values, constraints.equality, *limits)).step
        except (Infeasible, QPFailure):
            break
        x = constraints.clip(x + step)
    return None
