"""Minus another objective."""

from cml.problem.functions.numerical import NumericalObjective
from cml.problem.objective import Objective
from cml.settings import Settings


class Negated(NumericalObjective):
    def __init__(self, other: Objective) -> None:
        super().__init__(lambda x, block: -other.block_values(x, block), other.rows, Settings())
        self.by_observation, self.nobs = other.by_observation, other.nobs
