"""The grid search and the random search, for when every line search has failed."""

from collections.abc import Iterator

import numpy as np

from cml.arrays import Array
from cml.optimize.step.merit import Merit
from cml.problem.objective import Point
from cml.settings import Settings


def search_neighbourhood(
    merit: Merit, settings: Settings, random: np.random.Generator, least_gain: float
) -> tuple[Point, str] | None:
    """A better point nearby, and the search that found it. Radii are shares of each parameter's size."""
    iterate = merit.iterate
    scale = iterate.sizes * iterate.constraints.free
    searches = []
    if settings.grid_search:
        searches.append(("grid", _grid(iterate.constraints.free, settings.grid_search_radius)))
    if settings.rand_radius:
        searches.append(("random", _scatter(len(scale), settings.rand_radius, settings.max_try, random)))
    for name, offsets in searches:
        best, least = None, merit.value - least_gain
        for offset in offsets:
            x = iterate.constraints.clip(iterate.x + offset * scale)
            if iterate.constraints.count and iterate.feasible():
                x = iterate.restore(x, iterate.constraints.equality)
            value, point = merit.at(x)
            if value < least:
                best, least = point, value
        if best is not None:
            return best, name
    return None


def _grid(free: Array, radius: float) -> Iterator[Array]:
    for axis in np.eye(len(free))[free]:
        for multiple in (1.0, -1.0, 0.1, -0.1, 0.01, -0.01):
            yield multiple * radius * axis


def _scatter(size: int, radius: float, tries: int, random: np.random.Generator) -> Iterator[Array]:
    for _ in range(tries):
        yield random.uniform(-radius, radius, size) * 10 ** random.uniform(-2, 0)
