"""What a reduction of the constraints has found, and how multipliers are led back to the constraints as stated.

A stated constraint has a number: the rows come first, then the lower bounds, then the upper bounds.
"""

from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from cml.arrays import Array
from cml.problem.constraints.elimination import difference
from cml.problem.constraints.linear_system import LinearSystem
from cml.problem.constraints.linearity import LinearPart
from cml.problem.constraints.nonlinear import FunctionConstraints, Nonlinear
from cml.problem.constraints.plateaus import with_plateau
from cml.problem.constraints.rows import ConstraintRows
from cml.problem.differences.steps import first_lengths

Stated = TypeVar("Stated", bound=ConstraintRows)


class Degeneracy(NamedTuple):
    """What the gradients at an estimate have shown of the rows, by their stated numbers."""

    # Rows that stay 0 along some equalities: a slack that their noise cannot reach, and those equalities.
    implied: dict[int, tuple[float, list[int]]]
    opposed: list[tuple[int, Array]]  # weights under which inequalities add up to 0, and the one that is then implied
    cuts: list[Array]  # weights under which linear rows add up to an inequality that the solver must be told


NO_DEGENERACY = Degeneracy({}, [], [])


class Repeat(NamedTuple):
    """A stated row that follows from the ``others``, or ``nearly`` does."""

    row: int
    others: list[int]
    nearly: bool = False


@dataclass
class Reduction(Generic[Stated]):
    """The map from the reduced constraints back to those that the user stated.

    ``sources`` holds the stated number of each reduced row, and ``loads`` the weights of the ``basis`` within it.
    """

    stated: Stated
    system: LinearSystem
    sources: Array
    basis: Array
    loads: Array
    opposed: list[Array]
    repeats: list[Repeat]
    linear_parts: dict[Nonlinear, LinearPart]
    audited: list[Nonlinear]  # the stated groups whose own Jacobians can be checked
    degeneracy: Degeneracy = NO_DEGENERACY
    substituted: bool = False

    def stated_weights(self, weights: Array, bound_weights: Array) -> Array:
        """A combination of reduced rows and of bounds (negative at an upper one), by stated number."""
        count, rewritten = self.stated.count, self.sources < 0
        found = np.concatenate([np.zeros(count), np.maximum(bound_weights, 0.0), np.maximum(-bound_weights, 0.0)])
        np.add.at(found, self.sources[~rewritten], weights[~rewritten])
        found[self.basis] += weights[: len(self.loads)] @ self.loads
        cut_weights = weights[rewritten][rewritten.sum() - len(self.degeneracy.cuts) :]
        return sum((weight * cut for weight, cut in zip(cut_weights, self.degeneracy.cuts, strict=True)), found)

    def stated_multipliers(self, multipliers: Array, bound_multipliers: Array) -> tuple[Array, Array]:
        """Of inequalities that make an equality, only those that press get a multiplier."""
        found, count = self.stated_weights(multipliers, bound_multipliers), self.stated.count
        unequal = np.append(~self.stated.equality, np.ones(2 * len(bound_multipliers), dtype=bool))
        for weights in reversed(self.opposed):
            members = unequal & (weights > 0)
            found = difference(found, (found[members] / weights[members]).min() * weights)
        lower, upper = np.split(found[count:], 2)
        return found[:count], lower - upper

    def is_linear(self, group: Nonlinear) -> bool:
        """Whether all the rows of a function have proved so."""
        return group in self.linear_parts and len(self.linear_parts[group].rows) == len(group.labels)

    def describes(self, x: Array, sizes: Array) -> bool:
        """Whether, here too, the rows that were taken as linear are so, and no other function has a plateau."""
        if not all(part.holds_at(x, group.values(x)).all() for group, part in self.linear_parts.items()):
            return False
        for group, span in zip(self.stated.nonlinear, self.stated.spans, strict=True):
            rows = np.setdiff1d(np.arange(span.start, span.stop), self.system.numbers) - span.start
            if group in self.audited and with_any_plateau(group, rows, self.system, x, sizes) is not group:
                return False
        return True


def with_any_plateau(group: Nonlinear, rows: Array, system: LinearSystem, x: Array, sizes: Array | None) -> Nonlinear:
    """Return the group, wrapped if one of these rows has a plateau."""
    if not len(rows) or not isinstance(group, FunctionConstraints):
        return group
    region, x = system.region, system.onto_equalities(x)
    sizes = first_lengths(x) if sizes is None else sizes
    return with_plateau(group, rows, system.echelon.rows[:, :-1], x, sizes, region) or group
