"""Which Hessian rule each iteration uses: the user's choice, their switching table, or "auto"."""

from typing import Any, NamedTuple

from cml.optimize.direction.rules import RULES, Rule, custom_rule
from cml.problem.objective import Objective
from cml.settings import Settings

_FEW_PARAMETERS = 2  # up to here a numerical Hessian costs little more than a gradient
_MANY_PARAMETERS = 60  # beyond this a secant rule needs too many iterations, whatever they cost
_ROWS_PER_PARAMETER = 5  # with fewer, the outer product of the scores says little about the Hessian
_PATIENCE, _PATIENCE_PER_PARAMETER = 20, 2  # iterations after which a secant rule has had its chance


class Schedule(NamedTuple):
    rule: Rule
    default: Rule  # what "auto" means for this problem
    patience: int
    table: tuple[Any, ...]  # the columns of ``switch``, the next one first
    automatic: bool
    reuses_hessian: bool = False  # on large data, where even an exact Hessian is worth saving
    since_switch: int = 0

    @classmethod
    def of(cls, settings: Settings, objective: Objective, parameters: int) -> "Schedule":
        table, first = tuple(settings.switch or ()), "auto" if settings._searches_alone else settings.algorithm
        if len(table) == 2 and first == "auto":
            first = table[0].algorithm
        if len(table) == 2 and table[0].algorithm == first:
            table = table[::-1]
        default, patience = _suited(objective, parameters), _PATIENCE + _PATIENCE_PER_PARAMETER * parameters
        return cls(_named(first, default), default, patience, table, first == "auto" and not table)

    def after(self, change: float, length: float, age: int) -> "Schedule":
        """After an iteration with this change of the mean log-likelihood, and this step length."""
        count = self.since_switch + 1
        if not self.table:
            return self.finishing() if age >= self.patience else self
        column = self.table[0]
        if change < column.function_change or length < column.step_length or 0 < column.iterations <= count:
            table = self.table[::-1] if len(self.table) == 2 else ()
            return self._replace(rule=_named(column.algorithm, self.default), table=table, since_switch=0)
        return self._replace(since_switch=count)

    def beginning_with(self, rule: Rule) -> "Schedule":
        return self._replace(rule=rule, table=())

    def resumed(self, cheap_hessian: bool) -> "Schedule | None":
        """Let "auto" go on from near a maximum: by BFGS from the Hessian there, where a new one would be dear."""
        if cheap_hessian:
            return self.finishing()
        return self._replace(rule=RULES["bfgs"]) if self.automatic and self.rule.name != "newton" else None

    def reusing_hessian(self, reuse: bool) -> "Schedule":
        """Carry the last Hessian through the next iteration, or measure anew."""
        return self._replace(rule=RULES["bfgs" if reuse else "newton"]) if self.reuses_hessian else self

    def finishing(self) -> "Schedule":
        """Let "auto" go over to Newton's method."""
        return self._replace(rule=RULES["newton"]) if self.automatic and self.rule.name != "newton" else self


def _named(choice: Any, default: Rule) -> Rule:
    return custom_rule(choice) if callable(choice) else default if choice == "auto" else RULES[choice]


def begins_with_newton(objective: Objective, parameters: int) -> bool:
    """On exact Hessians. A recording begins as differences would, so that it reaches the same maximum."""
    return objective.cheap_hessian and (not objective.steps_as_unrecorded or parameters > _MANY_PARAMETERS)


def _suited(objective: Objective, parameters: int) -> Rule:
    if begins_with_newton(objective, parameters) or parameters <= _FEW_PARAMETERS:
        return RULES["newton"]
    if objective.by_observation and objective.rows.count >= _ROWS_PER_PARAMETER * parameters:
        return RULES["bhhh+bfgs"]
    return RULES["bfgs"]
