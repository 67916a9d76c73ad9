"""A covariance with several eigenvalues at 0. That is a kink, but the matrices of that rank are a smooth face."""

import dataclasses
import functools
import itertools

import numpy as np

from cml.arrays import Array
from cml.errors import Reason
from cml.optimize.direction.rules import RULES
from cml.optimize.run import Run
from cml.optimize.solution import Solution, better
from cml.optimize.solve import sqp
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reduction import reduce_constraints
from cml.problem.constraints.semidefinite import Face, Semidefinite

_NULL = 1e-5  # of the largest eigenvalue, or of the start's: about as near to a kink as the iterations get
_ACTIVE = 1e-6  # of a constraint's scale
_LEAST_MULTIPLIER = 1e-3  # of the largest; a direction that hardly presses still needs a row
_ROUNDS = 3


def semidefinite_face(run: Run, best: Solution) -> Solution:
    """Go on with the rows of each face added, which change no feasible point."""
    given, found = best.problem.constraints, best
    cones = [group for group in given.stated.nonlinear if isinstance(group, Semidefinite)]
    for _ in range(_ROUNDS if cones else 0):
        spaces = {cone: space for cone in cones if (space := _spaces(cone, found.x))[1].shape[1] > 1}
        if not spaces or found.iterate is None or run.ended or found.reason == Reason.ITERATION_LIMIT:
            break
        multipliers = _multipliers(given, spaces, found)
        faces = [Face(cone, kept, null @ _frame(multipliers[cone])) for cone, (kept, null) in spaces.items()]
        groups = [
            group.loosened() if isinstance(group, Semidefinite) and group in spaces else group
            for group in given.stated.nonlinear
        ]
        constraints = reduce_constraints(given.stated.with_rows(given.stated.linear, groups + faces), found.x)
        problem = dataclasses.replace(best.problem, constraints=constraints)
        found = run.attempt(problem, found.x, functools.partial(sqp, rule=RULES["newton"]))
        if found.stationary:
            return better(found, best)
    return best


def _spaces(cone: Semidefinite, x: Array) -> tuple[Array, Array]:
    """The range of the matrix and its null space, as columns."""
    values, vectors = np.linalg.eigh(cone.matrix(x))
    # In the start's units a matrix may be tiny and yet regular, so only one that is 0 to rounding counts as 0.
    null = values < max(_NULL * values[-1], _NULL**2)
    return vectors[:, ~null], vectors[:, null]


def _multipliers(
    given: Constraints, spaces: dict[Semidefinite, tuple[Array, Array]], found: Solution
) -> dict[Semidefinite, Array]:
    """The matrix of multipliers on each null space: what the other active constraints leave of the gradient."""
    assert found.iterate is not None
    x, sizes = found.x, found.iterate.sizes
    labels = {label for cone in spaces for label in cone.labels}
    values = given.values(x)
    rows = given.jacobian(x, values, sizes)
    active = (np.abs(values) <= _ACTIVE * (np.abs(rows) @ sizes)) & np.array(
        [one not in labels for one in given.labels]
    )
    loose = (given.lower < x) & (x < given.upper)
    for cone in spaces:
        loose[cone.places] = given.free[cone.places]
    own = [cone.slope(a, b, len(x)) for cone, (_, null) in spaces.items() for a in null.T for b in null.T]
    normals = (np.vstack([*own, rows[active]]) * sizes)[:, loose]
    weights = iter(np.linalg.lstsq(normals.T, (found.iterate.gradient * sizes)[loose], rcond=None)[0])
    return {cone: np.array([[next(weights) for _ in null.T] for _ in null.T]) for cone, (_, null) in spaces.items()}


def _frame(lagrangian_gradient: Array) -> Array:
    """As many vectors u as the matrix has entries, whose uu' add up to it, so that each of their rows presses.

    The edges of a regular simplex do that for the identity.
    """
    values, vectors = np.linalg.eigh(lagrangian_gradient)
    root, size = (
        vectors * np.sqrt(np.maximum(values / np.abs(values).max(), _LEAST_MULTIPLIER)),
        len(lagrangian_gradient),
    )
    corners = np.linalg.svd(np.eye(size + 1) - 1 / (size + 1))[0][:, :size]
    return root @ np.array([one - other for one, other in itertools.combinations(corners, 2)]).T
