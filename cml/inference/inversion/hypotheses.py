"""Wald, likelihood-ratio and score tests of text hypotheses, and the test of a fit's own constraints."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.inversion.chi_bar import tail
from cml.inference.inversion.limits import report_better
from cml.inference.inversion.local import LocalModel, Polyhedron, local_model
from cml.inference.refit import refit
from cml.optimize.iterate import Iterate
from cml.optimize.qp import Infeasible
from cml.problem.constraint_input import read_texts
from cml.problem.constraints import Constraints
from cml.settings import Settings

_BINDING = 1e-5  # standard errors from a boundary
_TITLES = {"lr": "Likelihood-ratio", "wald": "Wald", "score": "Score"}


@dataclass(frozen=True, repr=False)
class Test:
    """``weights[j]`` is the share of a chi-square with j degrees in the null law; None where that was simulated."""

    __test__ = False  # keeps pytest from collecting it

    method: str
    hypothesis: str
    statistic: float
    pvalue: float
    weights: Array | None

    @property
    def df(self) -> int | None:
        """The degrees of freedom, where the null law is one chi-square."""
        return len(self.weights) - 1 if self.weights is not None and self.weights[-1] == 1 else None

    def __repr__(self) -> str:
        law = "simulated" if self.weights is None else f"chi-square({self.df})"
        if self.weights is not None and self.df is None:
            law = " + ".join(f"{weight:.3g} chi-square({df})" for df, weight in enumerate(self.weights) if weight)
        return (
            f"{_TITLES[self.method]} test of {self.hypothesis}\n"
            f"statistic {self.statistic:.4f}, p-value {self.pvalue:.4g}; null law: {law}"
        )


def test_hypothesis(fitted: Fitted, covariance: Covariance, texts: Sequence[str], method: str) -> Test:
    """The alternative is the fitted model, with all its constraints."""
    given, label = fitted.problem.constraints, ", ".join(texts)
    claim = Constraints(given.lower, given.upper, *read_texts(texts, fitted.problem.names))
    if method == "lr" and covariance.filling is not None:
        warn(f'the LR test is not robust, unlike the {covariance.kind} covariance; "wald" and "score" are')
    at_null = fitted if method == "wald" else _under_null(fitted, claim, label)
    settings = Settings() if method == "lr" else fitted.settings
    model = local_model(at_null, covariance if method == "wald" else Covariance(at_null, settings))
    if model is None and method == "lr":
        model = local_model(fitted, Covariance(fitted, settings))
    if model is None:
        raise InputError(
            f'there is no {method} test here: the information matrix is not positive definite. Try method="lr"'
        )
    if (
        method == "wald"
        and claim.jacobian(model.x, claim.values(model.x), model.sizes)[:, fitted.solution.undetermined].any()
    ):
        raise InputError('the hypothesis is about a parameter without a finite, unique estimate. Try method="lr"')
    null, moving = model.linearise(claim)
    if not moving.any() or (claim.violations(null.offsets)[~moving] > 1e-8).any():
        raise InputError(f"there is nothing to test: the fit's own constraints decide {label}")
    null = null[moving]
    null = null[np.argsort(null.offsets, kind="stable")]
    try:
        nearest = (model.feasible & null).project(model.centre)
    except Infeasible:
        raise InputError(f"no parameter values satisfy {label} and the fit's constraints") from None
    if method == "lr":
        statistic = 2 * (at_null.solution.cost - fitted.solution.cost)
    else:
        statistic = float(((nearest - model.centre) ** 2).sum()) - model.feasible.squared_distance(model.centre)
    slacks = model.feasible.offsets + (model.feasible.rows @ nearest if method == "wald" else 0.0)
    statistic = max(statistic, 0.0)
    return Test(method, label, statistic, *tail(statistic, null, model.feasible.rows[slacks < _BINDING]))


def _under_null(fitted: Fitted, claim: Constraints, label: str) -> Fitted:
    """The fitted problem, standing at its maximum under the hypothesis."""
    given = fitted.problem.constraints
    both = Constraints(given.lower, given.upper, given.linear + claim.linear, given.nonlinear + claim.nonlinear)
    found = refit(fitted, fitted.solution.x, both)
    if not found.stationary and (again := refit(fitted, fitted.problem.start, both)).stationary:
        found = again
    if found.iterate is None or not found.stationary:
        raise InputError(f"the fit under {label} ended with {found.message}", found.code)
    if found.cost < fitted.solution.cost - 1e-4:
        report_better(fitted, found.x)
    with np.errstate(all="ignore"):
        iterate = Iterate.at(found.iterate.point, found.iterate.derivatives, given, None)
    return dataclasses.replace(
        fitted, solution=dataclasses.replace(found, iterate=iterate, multipliers=np.zeros(given.count))
    )


def test_own_constraints(fitted: Fitted, covariance: Covariance) -> Test:
    """The multiplier (score) test of the equalities, the inequalities and the active bounds together."""
    constraints, solution = fitted.problem.constraints, fitted.solution
    model: LocalModel | None = local_model(fitted, covariance, equalities=False)
    if model is None:
        raise InputError("there is no multiplier test here: without the constraints the information matrix is singular")
    rows, moving = model.linearise(constraints)
    active = np.sign(solution.bound_multipliers)[:, None] * model.root
    active = active[active.any(axis=1)]
    null = rows[moving] & Polyhedron(active, np.zeros(len(active)), np.zeros(len(active), dtype=bool))
    if not len(null.offsets):
        raise InputError("the fit has no constraint to test; pass a hypothesis")
    null = null[np.argsort(null.offsets, kind="stable")]
    statistic = null.squared_distance(model.centre)
    return Test("score", "the fit's constraints", statistic, *tail(statistic, null, null.rows[:0]))
