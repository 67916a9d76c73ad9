"""A whole fit: from each start, a method and then its fallbacks, all within one Run."""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, Reason, warn
from cml.optimize.diagnosis.advice import with_advice
from cml.optimize.diagnosis.redundancy import near_repeats, with_remarks
from cml.optimize.fallbacks.faces import semidefinite_face
from cml.optimize.fallbacks.recording import finite_differences, recorded, settled
from cml.optimize.fallbacks.restarts import first_attempt, other_hessian_rule
from cml.optimize.fallbacks.restating import off_irregular_point, restated_constraints
from cml.optimize.fallbacks.walls import undeclared_bounds
from cml.optimize.run import Fallback, Method, Monitor, Run, as_failure
from cml.optimize.solution import Optimum, Solution, better, is_higher
from cml.optimize.solve import with_hessian
from cml.optimize.watch.monitor import is_watched
from cml.problem.differences.steps import first_lengths
from cml.problem.problem import Problem
from cml.settings import Settings

# The fallbacks, in order. Finite differences follow them, since that fallback checks the final point.
CONSTRAINTS: tuple[Fallback, ...] = (semidefinite_face, restated_constraints, off_irregular_point)
OF_SQP: tuple[Fallback, ...] = (undeclared_bounds, other_hessian_rule, *CONSTRAINTS)
_SAME_PLACE = 1e-3  # of each parameter: what convergence leaves open


class Outcome(NamedTuple):
    solution: Solution
    points: list[Array]  # after each iteration of its history
    run: Run


def maximise_likelihood(problem: Problem, settings: Settings, method: Method = first_attempt) -> Solution:
    """On a recording of the function, where that pays."""
    try:
        problem = recorded(problem, settings)
    except KeyboardInterrupt as interrupt:
        return Solution.failed(problem, problem.start, as_failure(interrupt, problem))
    last: Fallback = functools.partial(finite_differences, method=method, fallbacks=OF_SQP)
    found = settled(maximise(problem, settings, method, (*OF_SQP, last)).solution, problem, settings)
    return with_advice(with_hessian(found, settings))


@np.errstate(all="ignore")
def maximise(problem: Problem, settings: Settings, method: Method, fallbacks: Sequence[Fallback]) -> Outcome:
    """The best solution from all starts. ``method`` makes its own attempts."""
    _check_settings(settings)
    solutions, points = [], []
    with _monitored(settings) as monitor:
        run = Run(settings, is_fit=True, monitor=monitor)
        for start in _starts(problem, settings):
            run.begin_start()
            solutions.append(_from_one_start(run, dataclasses.replace(problem, start=start), method, fallbacks))
            points.append(run.points)
            if run.ended:
                break
    best = functools.reduce(better, sorted(solutions, key=lambda one: np.nan_to_num(one.cost, nan=np.inf)))
    chosen = solutions.index(best)
    if run.ended and len(solutions) < settings.starts:
        detail = f"only {len(solutions)} of {settings.starts} starts were tried"
        best = best.ending(run.ended.code, detail, run.ended.reason)
    if monitor:
        best = dataclasses.replace(best, snapshots=monitor.snapshots, cov_par=monitor.cov_par)
    for remark in near_repeats(best):
        warn(remark)
    if best.reason == Reason.WRONG_SIGN and best.code == Code.CONVERGED:
        warn(best.detail)
    optima = _distinct(solutions) if settings.starts > 1 else ()
    solved = dataclasses.replace(best.problem, start=problem.start)
    best = dataclasses.replace(best, problem=solved, optima=optima, minutes=run.minutes)
    return Outcome(with_remarks(best), points[chosen], run)


def _check_settings(settings: Settings) -> None:
    if settings._searches_alone and is_watched(settings):
        raise InputError(
            "callback, key, diagnostic, user_search and output follow iterations with derivatives; "
            "use the search as a first stage, with search="
        )
    if settings.search_step is not None and not settings.search and not settings._searches_alone:
        raise InputError("search_step belongs to a search without derivatives; choose one with search or algorithm")


def _monitored(settings: Settings) -> contextlib.AbstractContextManager[Monitor | None]:
    if not is_watched(settings):
        return contextlib.nullcontext()
    from cml.optimize.watch.steering import steering

    return steering(settings)


def _from_one_start(run: Run, problem: Problem, method: Method, fallbacks: Sequence[Fallback]) -> Solution:
    best = _first_solution(run, problem, method)
    try:
        best = run.fall_back(best, fallbacks)
    except KeyboardInterrupt as interrupt:
        run.ended = Solution.failed(problem, best.x, as_failure(interrupt, problem))
    if run.ended and run.ended is not best:  # so its remaining checks were not made
        best = best.ending(run.ended.code, run.ended.detail, run.ended.reason, lagrangian_hessian=None)
    elif best.is_maximum and len(run.attempts) > 1:
        failed = [one for one in run.attempts if one.feasible and one.reason == Reason.STALLED and is_higher(one, best)]
        if failed:
            best = best.remarking("this maximum is a local one: another attempt failed at a higher log-likelihood")
    run.return_to(best)
    return dataclasses.replace(best, history=run.history)


def _first_solution(run: Run, problem: Problem, method: Method) -> Solution:
    """By the method; or by a search without derivatives, alone or before it."""
    settings, start = run.settings, problem.start
    if not (settings.search or settings._searches_alone):
        return method(run, problem, start)
    from cml.optimize.direct.search import search

    if settings.search:
        stage = run.attempt(problem, start, functools.partial(search, method=settings.search, alone=False))
        if stage.code not in (Code.CONVERGED, Code.MAX_ITERATIONS):
            return stage
        start = stage.x
    if not settings._searches_alone:
        return method(run, problem, start)
    return run.attempt(problem, start, functools.partial(search, method=settings.algorithm, alone=True))


def _starts(problem: Problem, settings: Settings) -> Iterator[Array]:
    """The user's start, then a Latin hypercube: across finite bounds, or heavy-tailed around that start."""
    yield problem.start
    if not (count := settings.starts - 1):
        return
    lower, upper = problem.constraints.lower, problem.constraints.upper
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
    """Of those that converged, the best first."""
    optima: list[Optimum] = []
    for solution in sorted((one for one in solutions if one.code == Code.CONVERGED), key=lambda one: one.cost):
        sizes = first_lengths(solution.x) if solution.iterate is None else solution.iterate.sizes
        same = [at for at, known in enumerate(optima) if (np.abs(known.x - solution.x) <= _SAME_PLACE * sizes).all()]
        if same:
            optima[same[0]] = optima[same[0]]._replace(starts=optima[same[0]].starts + 1)
        else:
            optima.append(Optimum(solution.cost, solution.x, 1))
    return optima
