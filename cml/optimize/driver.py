"""From a problem to its best solution: a first-stage search, the main method, and several starts."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError
from cml.optimize.solution import Optimum, Solution
from cml.optimize.solve import solve
from cml.optimize.watch.monitor import is_watched
from cml.problem.differences.steps import first_lengths
from cml.problem.problem import Problem
from cml.settings import Settings

_SAME_HEIGHT, _SAME_PLACE = 1e-6, 1e-3  # of the log-likelihood and of each parameter: what convergence leaves open
Method = Callable[[Problem, Settings], Solution]


def by_sqp(problem: Problem, settings: Settings) -> Solution:
    if not is_watched(settings):
        return solve(problem, settings, own=True)
    from cml.optimize.watch.steering import solve_watched

    return solve_watched(problem, settings)


def maximise(problem: Problem, settings: Settings, method: Method = by_sqp) -> Solution:
    if settings._searches_alone and is_watched(settings):
        raise InputError(
            "callback, key, diagnostic, user_search and output follow iterations with derivatives; "
            "use the search as a first stage, with search="
        )
    began = time.monotonic()
    solution = _from_all_starts(problem, settings, method)
    solution.minutes = (time.monotonic() - began) / 60
    return solution


def _from_all_starts(problem: Problem, settings: Settings, method: Method) -> Solution:
    if settings.search_step is not None and not settings.search and not settings._searches_alone:
        raise InputError("search_step belongs to a search without derivatives; choose one with search or algorithm")
    if settings.starts == 1:
        return _from_one_start(problem, settings, method)
    deadline, solutions = time.monotonic() + 60 * settings.max_time, []
    for start in _starts(problem, settings):
        left = settings.replace(max_time=max(deadline - time.monotonic(), 0.0) / 60)
        solutions.append(_from_one_start(dataclasses.replace(problem, start=start), left, method))
        if solutions[-1].code in (Code.FORCED_EXIT, Code.MAX_TIME) and not settings.df_tol:
            break
    converged = sorted((one for one in solutions if one.code == Code.CONVERGED), key=lambda one: one.cost)
    ranked = sorted(solutions, key=lambda one: (not (one.stationary or one.code == Code.CONVERGED), _finite(one.cost)))
    best = converged[0] if converged and converged[0].cost <= ranked[0].cost + _SAME_HEIGHT else ranked[0]
    if len(solutions) < settings.starts:
        detail = f"only {len(solutions)} of {settings.starts} starts were tried"
        best = dataclasses.replace(best, code=solutions[-1].code, detail=detail)
    return dataclasses.replace(best, optima=_distinct(converged))


def _from_one_start(problem: Problem, settings: Settings, method: Method) -> Solution:
    alone = settings._searches_alone
    if not (settings.search or alone):
        return method(problem, settings)
    from cml.optimize.direct.search import search

    history = []
    if settings.search:
        stage = search(problem, settings, settings.search, alone=False)
        if stage.code not in (Code.CONVERGED, Code.MAX_ITERATIONS):
            return stage
        problem, history = dataclasses.replace(problem, start=stage.x), stage.history
    found = search(problem, settings, settings.algorithm, alone=True) if alone else method(problem, settings)
    return dataclasses.replace(found, history=history + found.history)


def _starts(problem: Problem, settings: Settings) -> Iterator[Array]:
    """The user's start, then a Latin hypercube: across finite bounds, or heavy-tailed around that start."""
    yield problem.start
    lower, upper, count = problem.constraints.lower, problem.constraints.upper, settings.starts - 1
    random = np.random.default_rng(settings.state)
    strata = random.permuted(np.tile(np.arange(count), (len(lower), 1)), axis=1).T
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low, width = np.where(boxed, lower, 0.0), np.where(boxed, upper, 0.0) - np.where(boxed, lower, 0.0)
    for shares in (strata + random.random(strata.shape)) / count:
        x = problem.start + settings.start_spread * first_lengths(problem.start) * np.log(shares / (1 - shares))
        # Mirrored, since clipping would pile the starts up on a bound.
        x = np.where(x < lower, 2 * lower - x, np.where(x > upper, 2 * upper - x, x))
        yield np.where(boxed, low + shares * width, x)


def _distinct(solutions: list[Solution]) -> list[Optimum]:
    optima: list[Optimum] = []
    for solution in solutions:
        sizes = first_lengths(solution.x) if solution.iterate is None else solution.iterate.sizes
        same = [at for at, known in enumerate(optima) if (np.abs(known.x - solution.x) <= _SAME_PLACE * sizes).all()]
        if same:
            optima[same[0]] = optima[same[0]]._replace(starts=optima[same[0]].starts + 1)
        else:
            optima.append(Optimum(solution.cost, solution.x, 1))
    return optima


def _finite(cost: float) -> float:
    return cost if math.isfinite(cost) else math.inf
