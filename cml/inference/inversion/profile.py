"""Profiles on a grid: the numbers behind profile-t plots and profile traces (Bates and Watts 1988, chapter 6)."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import listing, warn
from cml.inference.grid import grid_spacing
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.limits import report_better
from cml.inference.inversion.profiler import BetterMaximum, ProfilePoint, Profiler, Unreachable
from cml.inference.inversion.targets import Target
from cml.inference.parallel import run_in_order
from cml.inference.watch import STOPS, Watch, cause_of, checkpoint, current_watch, watching
from cml.settings import Settings


class Trace(NamedTuple):
    """One parameter's profile. Each row of ``points`` is the maximum with that parameter held."""

    place: int
    points: Array
    loglik: Array
    tau: Array  # sign(value - estimate) * sqrt(2 * fall in the log-likelihood)
    studentised: Array


def profile(context: ProfileContext, places: Sequence[int], settings: Settings) -> tuple[list[Trace], Array | None]:
    """Profile these parameters, and return their traces and any better maximum that turned up.

    Each side of each estimate is a branch of its own, so that they can run in parallel. Infeasible grid points are left
    out.
    """
    fitted, basis = context.fitted, context.fitted.problem.basis
    x, names, scales = fitted.estimates, fitted.problem.names, context.shown_scales
    centres, increments = grid_spacing(settings, x, scales, places)
    branches = []
    for place, centre, increment in zip(places, centres, increments, strict=True):
        values = centre + increment * (np.arange(settings.num_cat + 1) - settings.num_cat / 2)
        values = np.unique(
            np.clip(values, fitted.problem.constraints.lower[place], fitted.problem.constraints.upper[place])
        )
        branches += [(place, values[values < x[place]][::-1]), (place, values[values >= x[place]])]
    outcomes: list[list[ProfilePoint]] = []
    try:
        for found, stopped in run_in_order(
            functools.partial(_profile_branch, context, current_watch().deadline), branches, settings.threads
        ):
            outcomes.append(found)
            checkpoint(done=1)
            if stopped:
                raise stopped
    except STOPS as stop:
        left = dict.fromkeys(names[place] for place, _ in branches[max(len(outcomes) - 1, 0) :])
        warn(f"{cause_of(stop)}, so points of the profile of {listing(left)} are left out")
        outcomes += [[]] * (len(branches) - len(outcomes))
    traces, failed = [], []
    for place, below, above in zip(places, outcomes[::2], outcomes[1::2], strict=True):
        failed += [names[place]] * any(math.isnan(point.statistic) for point in below + above)
        found = [point for point in below[::-1] + above if math.isfinite(point.statistic)]
        points = basis.shown(np.reshape([point.x for point in found], (len(found), len(x))))
        statistics, offsets = np.array([point.statistic for point in found]), points[:, place] - x[place]
        tau = np.where(statistics < 0, np.nan, np.sign(offsets) * np.sqrt(np.abs(statistics)))
        traces.append(Trace(place, points, -fitted.solution.cost - statistics / 2, tau, offsets / scales[place]))
    if failed:
        warn(f"some points of the profile of {listing(failed)} did not converge, and are left out")
    higher = [point for branch in outcomes for point in branch if point.statistic < 0]
    with watching(Watch()):
        return traces, report_better(fitted, min(higher, key=lambda point: point.statistic)) if higher else None


@np.errstate(all="ignore")
def _profile_branch(
    context: ProfileContext, deadline: float, branch: tuple[int, Array]
) -> tuple[list[ProfilePoint], BaseException | None]:
    """Profile one parameter over one side's values. It returns the points, and what interrupted it, if anything did."""
    found: list[ProfilePoint] = []

    def points(one: ProfileContext) -> tuple[None, list[Array]]:
        found.clear()
        found.extend(_points(one, branch))
        return None, [point.x for point in found[-1:]]

    try:
        with watching(Watch(deadline)):
            context.with_checked_recording(points)
    except STOPS as stop:
        return found, stop
    return found, None


def _points(context: ProfileContext, branch: tuple[int, Array]) -> Iterator[ProfilePoint]:
    """Solve at each value in turn, starting from the points before it."""
    problem = context.fitted.problem
    profiler = Profiler(
        context, Target.parameter(branch[0], problem.names, problem.constraints).in_basis(problem.basis)
    )
    for value in branch[1].tolist():
        try:
            point = profiler.at(value)
        except Unreachable:
            continue
        except BetterMaximum as better:
            point = better.point
        yield profiler.keep(point) if math.isfinite(point.statistic) else point
