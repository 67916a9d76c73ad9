"""The objective that replays a recording, and falls back on the function wherever the recording is not valid."""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.data.rows import Block, Rows
from cml.errors import NumericalFailure
from cml.problem.differences.stencil import Region
from cml.problem.differences.steps import lengths_from_matrix, lengths_from_scores
from cml.problem.objective import Derivatives, Objective, Outcome, Point
from cml.problem.recorded.trust import DERIVATIVES_DIFFER, VALUES_DIFFER, agrees, predicts, values_of
from cml.problem.swept import SweptObjective

_SAMPLE = 4096
_SAME_COST = 1e-6  # of the cost's size: a last Newton step is only predicted


class RecordedObjective(Objective):
    """A ``replay`` of a likelihood, together with the ``plain`` objective that calls the function.

    The replay is undefined beyond a branch that it did not take. There ``record`` may give another, which takes its
    place until the fit is ``settled``. Afterwards nothing changes, so that no later result depends on what was computed
    before it.
    """

    cheap_hessian = True
    settled: Array | None = None  # the estimates

    def __init__(
        self, plain: Objective, replay: SweptObjective, kind: str, record: Callable[[Array], SweptObjective | None]
    ) -> None:
        self.plain, self.replay, self.jit, self._record = plain, replay, kind, record
        self.rows, self.nobs, self.by_observation = plain.rows, plain.nobs, plain.by_observation
        self.steps_as_unrecorded = not plain.cheap_hessian

    @property
    def evaluations(self) -> int:
        return self.plain.evaluations + self.replay.evaluations

    @evaluations.setter
    def evaluations(self, count: int) -> None:
        self.plain.evaluations = count - self.replay.evaluations

    @property
    def unrecorded(self) -> Objective:
        return self.plain

    @property
    def replayed(self) -> Objective:
        return self.replay if self.settled is None or self._reaches_estimates else self.plain

    @cached_property
    def _reaches_estimates(self) -> bool:
        assert self.settled is not None
        return not self.replay.guards or bool(np.isfinite(values_of(self.replay, self.settled).sum()))

    def block_values(self, x: Array, block: Block) -> Array:
        return self.plain.block_values(x, block)

    def explain_undefined(self, x: Array) -> str:
        return self.plain.explain_undefined(x)

    def evaluate(self, x: Array) -> Point:
        point = self.replay.evaluate(x)
        return point if point.cost < math.inf else self.plain.evaluate(x)

    def look_ahead(self, x: Array, region: Region, previous: Derivatives, hessian: bool) -> Point:
        point = self.replay.look_ahead(x, region, previous, hessian)
        return point if point.cost < math.inf else self.plain.evaluate(x)

    def costs(self, points: Array) -> Array:
        costs = self.replay.costs(points)
        if (undefined := ~np.isfinite(costs)).any():
            costs[undefined] = self.plain.costs(points[undefined])
        return costs

    def first_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, outer: bool
    ) -> Derivatives:
        # A gradient by finite differences costs less than a recording that is used once.
        anew = self.settled is None
        able, found = self._derived(point, lambda one, at: one.first_order(at, region, previous, guide, outer), anew)
        if able is self.plain or not self.steps_as_unrecorded:
            return found
        # The lengths shape the steps, so they are found as finite differences find them.
        lengths = None
        if previous is None and found.outer is not None:
            squares = found.outer.diagonal() * self.rows.total_weight
            lengths = lengths_from_scores(point.x, squares, found.magnitude, region.free)
        elif previous is not None and guide is not None:
            lengths = lengths_from_matrix(guide, found.magnitude, previous.lengths)
        return found if lengths is None else dataclasses.replace(found, lengths=lengths)

    def second_order(
        self, point: Point, region: Region, previous: Derivatives | None, guide: Array | None, final: bool
    ) -> Derivatives:
        return self._derived(point, lambda one, at: one.second_order(at, region, previous, guide, final))[1]

    def map_scores(
        self, point: Point, region: Region, known: Derivatives, consume: Callable[[Block, Array], Outcome]
    ) -> Iterator[Outcome]:
        able = self._derived(
            point, lambda one, at: one is self.plain or one.first_order(at, region, known, None, False)
        )[0]
        return able.map_scores(point, region, known, consume)

    def _derived(
        self, point: Point, derive: Callable[[Objective, Point], Any], anew: bool = True
    ) -> tuple[Objective, Derivatives]:
        """Compute derivatives from the replay, or else from a new recording if ``anew``, or else from the function.

        Returns the objective that succeeded, and what ``derive`` gave for it.
        """
        with contextlib.suppress(NumericalFailure):
            return self.replay, derive(self.replay, point)
        if anew and self.replay.guards and (other := self._record(point.x)) is not None:
            other = self._reweighted(other, self.rows)
            if self.settled is None:
                other.evaluations, self.replay = self.replay.evaluations, other
            with contextlib.suppress(NumericalFailure):
                return other, derive(other, point)
        return self.plain, derive(self.plain, self.plain.evaluate(point.x))

    def _reweighted(self, replay: SweptObjective, rows: Rows) -> SweptObjective:
        """Return the replay under the weights of these rows."""
        if replay.rows is self.rows:  # an IndexModel's, which serves for any rows
            return replay.on_rows(rows)
        return replay.on_rows(replay.rows.with_weights(rows.weights))

    def on_rows(self, rows: Rows) -> Self:
        """Return the objective on other rows. Only their weights may differ, unless the replay is an IndexModel's."""
        other = copy.copy(self)
        other.plain, other.replay = self.plain.on_rows(rows), self._reweighted(self.replay, rows)
        other.rows, other.nobs = rows, other.plain.nobs
        return other

    def subsample(self, parameters: int) -> Objective | None:
        return self.replay.subsample(parameters)

    def matches(self, x: Array) -> bool:
        """Return whether the replay gives the function's values at x, or leaves that point to the function."""
        compared = self if self.rows.in_memory else self.on_rows(self.rows.sample(_SAMPLE))
        truth = values_of(compared.plain, x)
        return agrees(compared.replay, x, truth) or (
            bool(np.isfinite(truth.sum())) and self.replay.evaluate(x).cost == math.inf
        )

    def fault(self, x: Array, cost: float, known: Derivatives | None, region: Region) -> str:
        """Check the replay's derivatives and values at the estimates, and return what is wrong or an empty string.

        The values are checked last, so that the function's last call is at the estimates.
        """
        plain = self.plain
        if known is not None and self.replay.rows is self.rows:  # a distribution's derivatives show on any rows
            part = self.on_rows(self.rows.sample(_SAMPLE))
            point = part.evaluate(x)
            plain, cost, known = part.plain, point.cost, part.second_order(point, region, None, None, True)
        if known is not None and not predicts(plain, x, cost, known, region):
            return DERIVATIVES_DIFFER
        return "" if self.matches(x) else VALUES_DIFFER

    def matches_original(
        self, x: Array, cost: float | None = None, known: Derivatives | None = None, region: Region | None = None
    ) -> bool:
        if cost is None:
            agreed = self.matches(x)
        else:
            point = self.plain.evaluate(x)
            agreed = abs(point.cost - cost) <= _SAME_COST * max(point.magnitude, 1.0) < math.inf
            agreed = agreed and (known is None or region is None or predicts(self.plain, x, point.cost, known, region))
        return agreed or not self._is_as_fitted()

    def _is_as_fitted(self) -> bool:
        """Return whether the function still agrees with its recording at the estimates.

        If it does not, it is no longer the function that was fitted.
        """
        try:
            return self.settled is None or self.matches(self.settled)
        except (ValueError, KeyError, IndexError, AttributeError, TypeError):  # on data of another shape
            return False

    def answers_for_fit(self, replay_will_do: bool) -> bool:
        return (replay_will_do and not self.replay.guards) or self._is_as_fitted()
