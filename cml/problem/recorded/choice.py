"""Choosing whether to record a likelihood, and by which recorder.

The choice depends on what a call does, never on the clock or on earlier fits, so that results are reproducible.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, listing
from cml.problem.differences.nearby import generic_point_near
from cml.problem.differences.stencil import Region
from cml.problem.functions.numerical import asks_for_differences
from cml.problem.indices.distribution import UserDistribution
from cml.problem.indices.objective import IndexObjective
from cml.problem.objective import Objective, Recordable
from cml.problem.recorded.by_rows import record_distribution, record_rows
from cml.problem.recorded.objective import RecordedObjective
from cml.problem.recorded.on_tape import record_tape
from cml.problem.recorded.trust import AT_START, NEARER, agrees, values_of
from cml.problem.swept import SweptObjective
from cml.recording.costs import Budget
from cml.recording.refusal import Unrecordable
from cml.recording.subject import Subject
from cml.settings import Settings
from cml.settings.fields import own_derivatives

_LEAST_INDEX_WORK = 10_000  # rows times the calls of one pass with finite differences
_PILOT_ROWS = 256
_UNDEFINED = "the function is undefined at the start"


def with_recording(
    objective: Objective, starts: Iterable[Array], region: Region, settings: Settings, branches: bool = True
) -> Objective:
    """Return a recorded version of the objective, or else the objective itself with the reason in its ``jit``.

    ``starts`` are the points that the solver will try, of which the first defined one is used. Without ``branches``, a
    function that branches on a parameter is not recorded.
    """
    if settings.workers > 1 and getattr(objective, "workers", None) is None:
        raise InputError(
            "workers is for plain likelihoods on data in memory; other models divide the rows among threads"
        )
    try:
        with np.errstate(all="ignore"):
            recorded = _recorded(objective, starts, region, settings)
        if recorded.replay.guards and not branches:
            raise Unrecordable("the function branches on a parameter")
    except Unrecordable as refusal:
        if settings.jit and str(refusal) != _UNDEFINED:  # which the solver reports better
            raise InputError(f"jit=True, but the function cannot be recorded: {refusal}") from None
        objective.jit = f"off: {refusal}"
        return objective
    return recorded


def _recorded(objective: Objective, starts: Iterable[Array], region: Region, settings: Settings) -> RecordedObjective:
    """Record the objective if the settings allow it. Raises Unrecordable."""
    if settings.jit is False:
        raise Unrecordable("jit=False")
    if given := own_derivatives(settings):
        raise Unrecordable(f"the derivatives come from {listing(given)}")
    if asks_for_differences(settings):
        raise Unrecordable("grad_method, grad_order or grad_step asks for differences")
    if isinstance(objective, IndexObjective) and isinstance(objective.distribution, UserDistribution):
        return _recorded_distribution(objective, objective.distribution, next(iter(starts)), region, settings)
    if objective.recordable is None:
        raise Unrecordable(objective.jit.removeprefix("off: "))
    return _recorded_function(objective, objective.recordable, starts, region, settings)


def _recorded_distribution(
    objective: IndexObjective, distribution: UserDistribution, start: Array, region: Region, settings: Settings
) -> RecordedObjective:
    """Record the function of an IndexModel, and check it on a sample of the rows."""
    if not distribution.trusted:
        raise Unrecordable("the IndexModel has derivatives of its own")
    indices = len(objective.spans)
    if not settings.jit and objective.rows.count * (1 + indices + indices**2) < _LEAST_INDEX_WORK:
        raise Unrecordable("the problem is too small to gain")
    subject, sample = (
        Subject(distribution.loglik, [()], compiled=bool(settings.jit)),
        objective.rows.sample(_PILOT_ROWS),
    )
    replay = record_distribution(subject, objective, generic_point_near(start, region), sample.pilot(_PILOT_ROWS))
    recorded = RecordedObjective(objective, replay, "rows", _no_new_recording)
    if not recorded.on_rows(sample).matches(start):
        raise Unrecordable(AT_START)
    return recorded


def _no_new_recording(_: Array) -> None:
    return None


def _recorded_function(
    objective: Objective, source: Recordable, starts: Iterable[Array], region: Region, settings: Settings
) -> RecordedObjective:
    """Record a plain function by rows, or else onto a tape."""
    weights = objective.rows.weights
    tried = itertools.chain([source.first] if source.first else [], ((x, values_of(objective, x)) for x in starts))
    for x, values in tried:  # noqa: B007
        if np.isfinite((truth := values if weights is None else np.where(weights == 0, 0.0, values)).sum()):
            break
    else:
        raise Unrecordable(_UNDEFINED)
    budget = None if settings.jit else Budget(int(region.free.sum()), functools.partial(values_of, objective, x))
    if budget and not budget.is_worth_a_try(source.size):
        raise Unrecordable("the problem is too small to gain")
    subject = Subject(source.function, source.pieces(), bool(settings.jit))
    rows = functools.partial(record_rows, subject, rows=source.size, weights=weights, settings=settings, budget=budget)
    if len(subject.pieces) == 1:
        try:
            replay = _verified_replay(objective, rows, x, truth, region)
            return RecordedObjective(
                objective, replay, "rows", functools.partial(_record_again, objective, rows, region)
            )
        except Unrecordable as refusal:
            if refusal.is_final:
                raise
    tape = functools.partial(record_tape, subject, weights=weights)
    replay = _verified_replay(objective, functools.partial(tape, budget=budget), x, truth, region)
    return RecordedObjective(objective, replay, "tape", functools.partial(_record_again, objective, tape, region))


def _verified_replay(
    objective: Objective, record: Callable[[Array], Any], x: Array, truth: Array, region: Region
) -> Any:
    """Record the function near x, and check that the replay gives its values at x, which are ``truth``.

    The points differ so that any dependence on the parameters that has escaped the tracers shows. If a guard lies
    between them, the replay is checked where it was recorded.
    """
    for share in (1.0, NEARER):
        replay = _matching_output(objective, record(nearby := generic_point_near(x, region, share)))
        if agrees(replay, x, truth):
            return replay
        if not np.isfinite((there := values_of(objective, nearby)).sum()):
            continue
        if replay.guards and replay.evaluate(x).cost == math.inf and agrees(replay, nearby, there):
            return replay
        break
    raise Unrecordable(AT_START)


def _matching_output(objective: Objective, replay: SweptObjective) -> SweptObjective:
    """Make the replay give values by observation or a total, as the objective does. Raises Unrecordable."""
    if objective.by_observation and (not replay.by_observation or replay.rows.count != objective.rows.count):
        raise Unrecordable(AT_START)
    replay.by_observation = objective.by_observation
    return replay


def _record_again(objective: Objective, record: Callable[[Array], Any], region: Region, x: Array) -> Any:
    """Record the function anew near x, which lies beyond a guard. Return None if that fails.

    It fails on the very edge of a branch, where a recording would give the derivatives of one side only.
    """
    with contextlib.suppress(Unrecordable):
        replay = _matching_output(objective, record(generic_point_near(x, region, NEARER**0.5)))
        return replay if agrees(replay, x, values_of(objective, x)) else None
    return None
