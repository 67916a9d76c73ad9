"""Profiles on a grid: the numbers behind profile-t plots and likelihood traces."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import listing, warn
from cml.inference.grid import grid_spacing
from cml.inference.inversion.landscape import Landscape
from cml.inference.inversion.limits import report_better
from cml.inference.inversion.profiler import BetterMaximum, Held, Profiler, Unreachable
from cml.inference.inversion.targets import Target
from cml.inference.parallel import run_in_order
from cml.settings import Settings


class Trace(NamedTuple):
    """One parameter's profile. Each row of ``points`` is the maximum with that parameter held."""

    place: int
    points: Array
    loglik: Array
    tau: Array  # sign(value - estimate) * sqrt(2 * fall in the log-likelihood)
    studentised: Array


def profile(landscape: Landscape, places: Sequence[int], settings: Settings) -> tuple[list[Trace], Array | None]:
    """The traces, and a better maximum if one turned up. Infeasible grid points are left out."""
    fitted, basis = landscape.fitted, landscape.fitted.problem.basis
    x, names, scales = fitted.estimates, fitted.problem.names, landscape.shown_scales
    centres, increments = grid_spacing(settings, x, scales, places)
    walks = []
    for place, centre, increment in zip(places, centres, increments, strict=True):
        values = centre + increment * (np.arange(settings.num_cat + 1) - settings.num_cat / 2)
        values = np.unique(
            np.clip(values, fitted.problem.constraints.lower[place], fitted.problem.constraints.upper[place])
        )
        walks += [(place, values[values < x[place]][::-1]), (place, values[values >= x[place]])]
    outcomes = list(run_in_order(functools.partial(_walk, landscape), walks, settings.threads))
    traces, failed = [], []
    for place, below, above in zip(places, outcomes[::2], outcomes[1::2], strict=True):
        failed += [names[place]] * any(math.isnan(held.statistic) for held in below + above)
        found = [held for held in below[::-1] + above if math.isfinite(held.statistic)]
        points = basis.shown(np.reshape([held.x for held in found], (len(found), len(x))))
        statistics, offsets = np.array([held.statistic for held in found]), points[:, place] - x[place]
        tau = np.where(statistics < 0, np.nan, np.sign(offsets) * np.sqrt(np.abs(statistics)))
        traces.append(Trace(place, points, -fitted.solution.cost - statistics / 2, tau, offsets / scales[place]))
    if failed:
        warn(f"some points of the profile of {listing(failed)} did not converge, and are left out")
    higher = [held for walk in outcomes for held in walk if held.statistic < 0]
    return traces, report_better(fitted, min(higher, key=lambda held: held.statistic)) if higher else None


@np.errstate(all="ignore")
def _walk(landscape: Landscape, walk: tuple[int, Array]) -> list[Held]:
    return landscape.confirmed(lambda one: (found := _points(one, walk), [held.x for held in found[-1:]]))


def _points(landscape: Landscape, walk: tuple[int, Array]) -> list[Held]:
    problem, found = landscape.fitted.problem, []
    profiler = Profiler(
        landscape, Target.parameter(walk[0], problem.names, problem.constraints).in_basis(problem.basis)
    )
    for value in walk[1].tolist():
        with contextlib.suppress(Unreachable):
            try:
                held = profiler.at(value)
            except BetterMaximum as better:
                held = better.held
            found.append(profiler.keep(held) if math.isfinite(held.statistic) else held)
    return found
