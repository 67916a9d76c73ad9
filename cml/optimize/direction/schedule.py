"""Which Hessian rule each iteration uses: the user's choice, their switching table, or "auto"."""

from typing import Any

from cml.optimize.direction.rules import RULES, Rule, custom_rule
from cml.problem.objective import Objective
from cml.settings import Settings

# Up to this many parameters, a numerical Hessian in each iteration costs less than it saves.
_FEW_PARAMETERS = 20


class Schedule:
    def __init__(self, settings: Settings, objective: Objective, parameters: int) -> None:
        self._objective = objective
        self._parameters = parameters
        self._table = list(settings.switch or ())
        self._since_switch = 0
        first = settings.algorithm
        if len(self._table) == 2 and first == "auto":
            first = self._table[0].algorithm
        if len(self._table) == 2 and self._table[0].algorithm == first:
            self._table.reverse()
        self.automatic = first == "auto" and not self._table
        self.large = False
        self.rule = self._resolve(first)

    def _resolve(self, choice: Any) -> Rule:
        if callable(choice):
            return custom_rule(choice)
        if choice != "auto":
            return RULES[choice]
        objective = self._objective
        if objective.cheap_hessian or self._parameters <= 2:
            return RULES["newton"]
        if objective.by_observation and objective.rows.count >= 5 * self._parameters:
            return RULES["bhhh+bfgs"]
        return RULES["newton" if self._parameters <= _FEW_PARAMETERS else "bfgs"]

    def observe(self, change: float, length: float) -> None:
        """Take note of an iteration: the change of the mean log-likelihood, and the step length."""
        self._since_switch += 1
        if self._table:
            column = self._table[0]
            slow = change < column.function_change or length < column.step_length
            if slow or 0 < column.iterations <= self._since_switch:
                self.rule, self._since_switch = self._resolve(column.algorithm), 0
                self._table = self._table[::-1] if len(self._table) == 2 else []
        elif self._since_switch >= 20 + 2 * self._parameters:
            self.finish()

    def resume(self) -> bool:
        """Let "auto" go on by BFGS from a Hessian that is already known, where a new one would be dear."""
        if self.automatic and self.rule.name == "bhhh+bfgs":
            self.rule = RULES["bfgs"]
            return True
        return False

    def economise(self, coast: bool) -> None:
        """On large data, let "auto" carry the last Hessian through the next iteration, or measure anew."""
        if self.automatic and self.large and self._objective.cheap_hessian:
            self.rule = RULES["bfgs" if coast else "newton"]

    def finish(self) -> None:
        """Let "auto" go over to Newton's method."""
        if self.automatic:
            self.rule = RULES["newton"]
