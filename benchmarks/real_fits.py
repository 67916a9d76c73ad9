"""How often each method reaches the maxima of the real models, and with how many calls of the likelihood.

Each model runs from its naive start, from five moved ones, and with its data times 100 and times 0.01.
Needs CML_REFERENCE_DIR. Arguments: columns or models to run (default: all).
"""

import dataclasses
import functools
import math
import sys
import warnings
from typing import NamedTuple

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import minimize

import cml
from benchmarks.real_models import MODELS, REFERENCES
from cml.estimation.fit import prepare
from cml.problem.indices.model import bind
from cml.problem.parameters import read_start
from cml.problem.problem import index_problem
from cml.problem.sample.sample import Selection
from cml.problem.sample.selecting import select_sample

PEERS = ("SLSQP", "iminuit")
COLUMNS = ("auto", "bfgs", "dfp", "newton", "bhhh", *PEERS)
VARIANTS = ("given", 1, 2, 3, 4, 5, 100.0, 0.01)  # whole numbers seed a moved start, and the others are units
JIT = False  # the calls of differences are what is compared
MOST_CALLS = 20_000
SAME_MAXIMUM = 1e-3


class Run(NamedTuple):
    model: str
    variant: object
    column: str
    shortfall: float  # of the log-likelihood, from the reference
    reached: bool
    calls: float
    code: int | None = None
    false: bool = False  # code 0, though a better point lies right beside it


class OutOfCalls(Exception):
    pass


class Trial:
    """One model in one variant. It counts calls, those on a part of the rows as that part."""

    def __init__(self, name, variant):
        self.name, self.variant, self.calls = name, variant, 0.0
        unit = variant if isinstance(variant, float) else 1.0
        self.model = model = MODELS[name](unit)
        self.reference = REFERENCES[name]
        self.shift = model.measured * math.log(unit)
        indexed = isinstance(model.loglik, cml.IndexModel)
        function = model.loglik.loglik if indexed else model.loglik

        @functools.wraps(function, assigned=())
        def counted(*arguments):
            self.calls += len(arguments[0]) / len(model.data) if indexed else 1
            if self.calls > MOST_CALLS:
                raise OutOfCalls
            return function(*arguments)

        model.loglik = dataclasses.replace(model.loglik, loglik=counted) if indexed else counted
        settings = cml.Settings(**model.options)
        if indexed:
            bound = bind(model.loglik, model.data, settings, Selection())
            self.problem = index_problem(bound.objective, *read_start(model.start, None, bound.names), settings)
        else:
            self.problem = prepare(model.loglik, model.start, select_sample(model.data, settings))[0]
        self.start = self.moved(variant) if isinstance(variant, int) else self.problem.start

    def moved(self, seed):
        """Each value times a log-normal factor, and zeros by a share of the estimate; feasible and defined."""
        random, start, limits = np.random.default_rng(seed), self.problem.start, self.problem.constraints
        estimates = np.nan_to_num(np.array(self.reference["x"], dtype=float))
        estimates = np.append(estimates, np.ones(len(start) - len(estimates)))
        for attempt in range(200):
            noise = 0.3 * 0.97**attempt * random.normal(size=len(start))
            x = np.where(start != 0, start * np.exp(noise), estimates * noise)
            inside = ((limits.lower < x) & (x < limits.upper)).all() and (limits.values(x)[~limits.equality] > 0).all()
            if inside and math.isfinite(self.cost(x)):
                return x
        return start

    def cost(self, x):
        return self.problem.objective.evaluate(np.asarray(x, dtype=float)).cost

    def is_feasible(self, x):
        limits = self.problem.constraints
        values = limits.values(x)
        scales = np.abs(limits.jacobian(x, values, np.abs(x) + 1e-9)) @ np.abs(x) if np.isfinite(values).all() else 0
        return bool((limits.violations(values) <= 1e-6 * np.clip(scales, 1, 1 + 1e-3 * (x @ x))).all())

    def run(self, column):
        self.calls, code = 0.0, None
        try:
            if column in PEERS:
                x = self.by_slsqp() if column == "SLSQP" else self.by_minuit()
            else:
                result = self.model.fit(start=self.start, par_names=self.problem.names, algorithm=column, jit=JIT)
                x, code = result.x, result.retcode
        except OutOfCalls:
            return Run(self.name, self.variant, column, math.nan, False, self.calls)
        calls, self.calls = self.calls, -math.inf
        loglik = self.shift - self.cost(x)
        maxima = np.array([self.reference["loglik"], *self.reference.get("higher", ())])
        tolerance = max(SAME_MAXIMUM, self.reference.get("tol", 0))
        reached = bool((np.abs(maxima - loglik) < tolerance).any()) and self.is_feasible(x)
        false = code == 0 and not reached and not self.is_local_maximum(x, result.se)
        return Run(self.name, self.variant, column, maxima[0] - loglik, reached, calls, code, false)

    def slsqp(self, cost, to_x, start, bounds):
        limits = self.problem.constraints
        groups = (("eq", limits.equality), ("ineq", ~limits.equality))
        rows = [{"type": kind, "fun": lambda u, at=at: limits.values(to_x(u))[at]} for kind, at in groups if at.any()]
        options = {"ftol": 1e-10, "maxiter": 1000}
        return to_x(minimize(cost, start, method="SLSQP", bounds=bounds, constraints=rows, options=options).x)

    def by_slsqp(self):
        """On the mean, within bounds that are drawn in slightly, and with the calls of the cheapest usable Hessian."""
        nobs, size = self.problem.objective.nobs, len(self.start)
        x = self.slsqp(lambda x: min(self.cost(x), 1e100) / nobs, np.asarray, self.start, self.drawn_in())
        self.calls += size * (size + 1) / 2 + 2 * size + 1
        return x

    def by_minuit(self):
        from iminuit import Minuit

        search = Minuit(lambda x: min(self.cost(x), 1e100), self.start)
        search.errordef, search.limits = Minuit.LIKELIHOOD, self.drawn_in()
        return np.array(search.migrad().hesse().values)

    def drawn_in(self):
        limits = self.problem.constraints
        return list(zip(limits.lower + 1e-12, limits.upper - 1e-12, strict=True))

    def is_local_maximum(self, x, errors):
        """Whether SLSQP, from several points within a twentieth of a standard error, finds nothing better there."""
        limits, random, cost = self.problem.constraints, np.random.default_rng(0), self.cost(x)
        scale = np.where(errors > 0, np.minimum(errors, np.abs(x) + 1), 1e-3 * np.abs(x) + 1e-9)
        lower, upper = np.maximum((limits.lower - x) / scale, -0.05), np.minimum((limits.upper - x) / scale, 0.05)
        for _ in range(3):
            start, box = random.uniform(lower, upper) / 10, list(zip(lower, upper, strict=True))
            found = self.slsqp(lambda u: min(self.cost(x + scale * u) - cost, 1e9), lambda u: x + scale * u, start, box)
            if self.is_feasible(found) and self.cost(found) < cost - 1e-4:
                return False
        return self.is_feasible(x)


def run_model(name, columns, variants=VARIANTS):
    runs = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for variant in variants:
            trial = Trial(name, variant)
            # iminuit knows bounds only.
            runs += [trial.run(one) for one in columns if one != "iminuit" or not trial.problem.constraints.count]
    return runs


def summarise(runs):
    """Calls are compared run by run, where both "auto" and the other reach the maximum."""
    by_column = {one: {run[:2]: run for run in runs if run.column == one} for one in COLUMNS}
    ours = {key: run.calls for key, run in by_column["auto"].items() if run.reached}
    print(f"{'':8} {'reached':>12} {'false code 0':>13} {'median calls':>13} {'auto / this':>12}")
    for column, found in by_column.items():
        if calls := {key: run.calls for key, run in found.items() if run.reached}:
            ratio = np.median([ours[key] / calls[key] for key in calls if key in ours] or math.nan)
            false = "" if column in PEERS else sum(run.false for run in found.values())
            middle = np.median(list(calls.values()))
            print(f"{column:8} {len(calls):5} of {len(found):3} {false:>13} {middle:13.0f} {ratio:12.2f}")
    rivals = {key: [run.calls for one in PEERS if (run := by_column[one].get(key)) and run.reached] for key in ours}
    if ratios := [ours[key] / min(calls) for key, calls in rivals.items() if calls]:
        print(f"auto needs {np.median(ratios):.2f} of the calls of the peer that is better in each run")
    for run in by_column["auto"].values():
        if not run.reached:
            kind = "FALSE " if run.false else ""
            print(f"  auto misses {run.model} ({run.variant}) by {run.shortfall:.4g}, with {kind}code {run.code}")


def main(arguments=()):
    columns = [one for one in COLUMNS if one in arguments] or COLUMNS
    names = [one for one in MODELS if one in arguments] or MODELS
    summarise([run for runs in Parallel(-1)(delayed(run_model)(name, columns) for name in names) for run in runs])


if __name__ == "__main__":
    main(sys.argv[1:])
