"""One run and its verdict, the references that the peers give, and the report."""

import contextlib
import json
import math
import sys
import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cml
from benchmarks.constrained.model import FEASIBLE
from benchmarks.constrained.peers import PEERS, ipopt_solver, is_local_maximum

OURS = {"auto": {}, "recorded": {"jit": True}, "differences": {"jit": False}}
COLUMNS = (*OURS, *PEERS)
STARTS = range(4)
MAX_TIME = 10 / 60  # minutes for each of our fits
REFERENCE_STARTS = 24
REFERENCE_FILE = Path(__file__).with_name("references.json")


class Run(NamedTuple):
    model: str
    start: int
    column: str
    reached: bool  # feasible, and no more than the tolerance below the reference
    other: bool  # at a lower local maximum that the peers found too
    false: bool  # code 0, though the point is infeasible or a better one lies right beside it
    shortfall: float
    violation: float
    seconds: float
    x: np.ndarray
    code: int | str | None = None  # the return code, or the exception that the fit raised
    calls: float = math.nan  # passes over the likelihood, whether called or replayed
    result: object = None


@contextlib.contextmanager
def quietly():
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        yield


def references():
    return json.loads(REFERENCE_FILE.read_text())


def fit(model, start, column, **changes):
    options = model.options | {"max_time": MAX_TIME} | changes
    if column == "recorded":
        with contextlib.suppress(cml.InputError):
            return cml.fit(model.loglik, start, model.data, **(OURS[column] | options))
        column = "auto"
    return cml.fit(model.loglik, start, model.data, **(OURS[column] | options))


@quietly()
def score(name, model, number, column, **changes):
    """``changes`` are further arguments of ``cml.fit``. IPOPT's time leaves out the making of its derivatives."""
    start, reference, ours = model.start_number(number), references()[name], {}
    if column == "IPOPT":
        ipopt_solver(model)
    began = time.perf_counter()
    if column in PEERS:
        x, _ = PEERS[column](model, start)
    else:
        try:
            result = fit(model, start, column, **changes)
            x, ours = result.x, {"code": result.retcode, "calls": result.evaluations, "result": result}
        except Exception as error:  # a miss, which must not end the benchmark
            x, ours = np.full(len(start), math.nan), {"code": repr(error), "result": error}
    seconds = time.perf_counter() - began
    loglik, violation = float(model.total(x)), float(model.violation(x))
    shortfall, feasible = reference["loglik"] - loglik, violation <= FEASIBLE
    reached = feasible and shortfall < model.tolerance
    other = feasible and not reached and any(abs(one - loglik) < model.tolerance for one in reference["others"])
    false = ours.get("code") == 0 and not reached and not (feasible and is_local_maximum(model, x))
    return Run(name, number, column, reached, other, false, shortfall, violation, seconds, x, **ours)


@quietly()
def make_reference(model):
    """The best feasible point of the peers, who reached it, and their lower local maxima. Later starts move further."""
    found = []
    for number in range(REFERENCE_STARTS):
        start = model.start_number(number, 0.3 if number < REFERENCE_STARTS / 3 else 1.0)
        for peer, solve in PEERS.items():
            x, converged = solve(model, start)
            if model.violation(x) <= FEASIBLE / 100 and np.isfinite(loglik := float(model.total(x))):
                found.append((loglik, peer, converged, x))
    found.sort(key=lambda one: -one[0])
    best, others = found[0][0], []
    for loglik, _, converged, x in found:
        if converged and loglik < min([best, *others]) - model.tolerance and is_local_maximum(model, x, True):
            others.append(loglik)
    peers = sorted({peer for loglik, peer, *_ in found if loglik > best - model.tolerance})
    return {"loglik": round(best, 8), "by": peers, "others": [round(one, 8) for one in others]}


def remake_references(models):
    for name, build in models.items():
        stored = references() | {name: make_reference(build())}
        lines = [f"  {json.dumps(key)}: {json.dumps(stored[key])}" for key in sorted(stored)]
        REFERENCE_FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        print(name, stored[name], flush=True)


def run_all(models, columns, **changes):
    if set(columns) & set(OURS):  # so that no fit pays for loading Numba
        cml.fit(lambda p, y: -((y - p[0] * np.cumsum(y * p[0])) ** 2), [1.0], np.arange(1.0, 9), jit=True)
    built = {name: build() for name, build in models.items()}
    return [score(name, built[name], i, one, **changes) for name in built for one in columns for i in STARTS]


def report(runs):
    print(f"{'':12} {'reached':>11} {'other maximum':>14} {'false code 0':>13} {'median calls':>13} {'seconds':>8}")
    for column in COLUMNS:
        if found := [run for run in runs if run.column == column]:
            reached, other = sum(run.reached for run in found), sum(run.other for run in found)
            false = sum(run.false for run in found) if column in OURS else ""
            calls = f"{np.nanmedian([run.calls for run in found]):.0f}" if column in OURS else ""
            seconds = sum(run.seconds for run in found)
            print(f"{column:12} {reached:4} of {len(found):3} {other:14} {false:>13} {calls:>13} {seconds:8.1f}")
    for run in (run for run in runs if run.column in OURS):
        case, code = f"{run.model} ({run.start})", f"{'FALSE ' if run.false else ''}code {run.code}"
        if not run.reached:
            where = ", at another maximum" if run.other else ""
            where += f", infeasible by {run.violation:.2g}" if run.violation > FEASIBLE else ""
            print(f"  {run.column} misses {case} by {run.shortfall:.4g}, with {code}{where}")
        elif run.shortfall < -1e-3:
            print(f"  {run.column} exceeds the reference of {case} by {-run.shortfall:.4g}, with {code}")
        elif run.code != 0:
            print(f"  {run.column} reaches {case}, but with {code}")


def chosen(models, arguments):
    """The models and the columns that a command line names; all of a kind if it names none."""
    if unknown := set(arguments) - {*models, *COLUMNS, "--references"}:
        sys.exit(f"unknown: {', '.join(sorted(unknown))}. Choose from {', '.join([*COLUMNS, *models])}")
    named = {name: build for name, build in models.items() if name in arguments}
    return named or models, [one for one in COLUMNS if one in arguments] or COLUMNS
