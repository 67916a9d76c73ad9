"""A problem together with its solution: what all inference starts from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cml.arrays import EPS, Array
from cml.caching import cached_property
from cml.data.memory import require_memory
from cml.data.rows import Block, Outcome
from cml.data.sparse import as_dense
from cml.errors import InputError
from cml.optimize.active_set import ActiveSet
from cml.optimize.iterate import Iterate
from cml.optimize.solution import Solution
from cml.problem.objective import Point
from cml.problem.problem import Problem
from cml.problem.sample.sample import Sample, Selection
from cml.settings import Settings

_ROUNDING = 4 * EPS  # of a parameter's size

# Fits the same model to other data, from (data, start, settings, selection). It returns the Fitted first.
Front = Callable[[Any, Any, Any, Selection], tuple[Any, ...]]
_NO_SAMPLE = Sample(None, Settings())


@dataclass(frozen=True)
class Fitted:
    """A problem with its solution, settings and sample, and the derivatives at the estimates that inference needs."""

    problem: Problem
    solution: Solution
    settings: Settings
    sample: Sample = _NO_SAMPLE
    front: Front | None = None
    degrees: float | None = None  # of the residuals of a regression
    known_scale: bool = False  # the errors' variance is given, so ratios are normal
    is_loss: bool = False  # the criterion is a loss of the user's own, and no likelihood
    gauss: bool = False  # made by a GAUSS procedure, whose t ratios take no account of equalities

    def require_maximum(self) -> None:
        if not self.solution.stationary:
            raise InputError(
                f"inference needs a fit that reached a maximum, but this one ended with {self.solution.message}"
            )

    @cached_property
    def unrecorded(self) -> "Fitted":
        """The same fit with the user's own function in place of its recording, for where that is in doubt."""
        return replace(self, problem=replace(self.problem, objective=self.problem.objective.unrecorded))

    @property
    def has_true_derivatives(self) -> bool:
        """Whether the derivatives are the function's own, and not those of one branch of its recording."""
        (point, known), problem = (self.iterate.point, self.iterate.derivatives), self.problem
        return problem.objective.matches_original(point.x, point.cost, known, problem.constraints)

    @property
    def estimates(self) -> Array:
        """The estimates of the user's parameters. All else here is in the coordinates of the problem's basis."""
        x, constraints = self.solution.x, self.problem.constraints
        if constraints.count and self.solution.stationary:
            # A constraint such as a >= 0 leaves its parameter at 0 only up to rounding, which would print as 1e-32.
            x = constraints.clip(np.where(np.abs(x) < _ROUNDING * self.iterate.sizes, 0.0, x))
        return self.problem.basis.shown(x)

    @property
    def mean_gradient(self) -> Array:
        """The gradient of minus the mean log-likelihood, in the user's parameters."""
        return self.problem.basis.shown_gradient(self.solution.gradient) / (self.problem.objective.nobs or 1.0)

    @property
    def iterate(self) -> Iterate:
        """The solver's last point with its derivatives. Raises InputError if the fit did not reach a maximum."""
        if not self.solution.unchecked:
            self.require_maximum()
        assert self.solution.iterate is not None
        return self.solution.iterate

    @cached_property
    def active_set(self) -> ActiveSet:
        solution = self.solution
        return ActiveSet(self.iterate, solution.x, solution.multipliers, solution.bound_multipliers)

    @cached_property
    def free_parameters(self) -> int:
        """The number of estimated parameters less the independent equalities, for AIC, BIC, t and nested tests."""
        constraints, iterate = self.problem.constraints, self.solution.iterate
        if iterate is None or constraints.is_linear[constraints.equality].all():  # those are independent already
            return int(constraints.free.sum() - constraints.equality.sum())
        return ActiveSet.at(iterate).free_directions

    @property
    def hessian(self) -> Array:
        """The Hessian of minus the total log-likelihood at the estimates: the observed information."""
        hessian = self.iterate.derivatives.hessian
        assert hessian is not None
        return hessian

    @cached_property
    def point(self) -> Point:
        return Point(self.solution.x, self.solution.cost, self.iterate.point.magnitude)

    @cached_property
    def outer_product(self) -> Array:
        """The weighted sum of the outer products of the rows' scores at the estimates."""
        self.need_observations("the outer product of the scores")
        with np.errstate(all="ignore"):
            return self.problem.objective.outer_product(self.point, self.problem.constraints, self.iterate.derivatives)

    def map_scores(self, consume: Callable[[Block, Array], Outcome]) -> Iterator[Outcome]:
        """Hand each block's unweighted scores at the estimates (a row per parameter) to ``consume``."""
        problem = self.problem
        return problem.objective.map_scores(self.point, problem.constraints, self.iterate.derivatives, consume)

    def scores(self) -> Array:
        """The unweighted scores of all observations, with a row per parameter."""
        require_memory(2 * len(self.solution.x) * self.problem.objective.rows.count, "a table of all rows' scores")
        return np.concatenate(list(self.map_scores(lambda block, scores: as_dense(scores))), axis=1)

    def need_observations(self, purpose: str) -> None:
        """Raise InputError unless the likelihood returns a value for each observation."""
        if not self.problem.objective.by_observation:
            raise InputError(f"{purpose} needs a log-likelihood that returns one value per observation, not a total")
