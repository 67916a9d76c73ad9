"""The objective that replays a tape."""

from typing import TYPE_CHECKING

from cml.arrays import Array
from cml.data.rows import Block, Rows
from cml.problem.differences.stencil import Region
from cml.problem.objective import Derivatives, cross_product, total_and_magnitude
from cml.problem.swept import Sums, SweptObjective
from cml.recording.costs import Budget
from cml.recording.subject import Subject
from cml.recording.tape.making import make_tape

if TYPE_CHECKING:
    from cml.recording.tape.tape import Tape


class TapeObjective(SweptObjective):
    """A log-likelihood whose observations are the outputs of a tape, all in one block."""

    rounding = 1e-14  # recursions gather more than one sum does

    def __init__(self, tape: "Tape", weights: Array | None) -> None:
        self._tape = tape
        self.rows = Rows(lambda rows: None, len(tape), weights=weights)
        self.nobs, self.guards = self.rows.total_weight, tape.guards

    def block_values(self, x: Array, block: Block) -> Array:
        return self._tape.values(x)

    def block_scores(self, x: Array, block: Block) -> tuple[Array, Array]:
        found = self._tape.expand(x, None, hessian=False, scores=True)
        assert found.scores is not None
        return found.values, found.scores

    def sums(
        self, x: Array, region: Region, previous: Derivatives | None, hessian: bool, outer: bool, final: bool
    ) -> Sums:
        self.evaluations += 1
        block = self.rows.block(0)
        found = self._tape.expand(x, block.weights, hessian, outer)
        products = None if found.scores is None else cross_product(block, found.scores)
        return Sums(*total_and_magnitude(block.weigh(found.values)), found.gradient, found.hessian, products)


def record_tape(subject: Subject, x: Array, weights: Array | None, budget: Budget | None = None) -> TapeObjective:
    """Record the function at x onto a tape, and return it as an objective. Raises Unrecordable."""
    return TapeObjective(make_tape(subject, x, budget), weights)
