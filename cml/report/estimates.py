"""The report of a fit."""

import math
from collections.abc import Sequence

import numpy as np

from cml.errors import MEANINGS
from cml.inference.covariance.multipliers import stated_multipliers
from cml.inference.fitted import Fitted
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.table import ParameterTable
from cml.report.header import headed
from cml.report.parameters import with_gradient, with_limits
from cml.report.tables import Grid, Report, count, number

TITLE = "Constrained maximum likelihood"
_FEW_DEGREES = 30  # below which t's critical values are over 4% above the normal's
_MOST_INACTIVE = 10  # constraints that the table lists


def estimates_report(
    table: ParameterTable,
    title: str = TITLE,
    more_facts: Sequence[tuple[str, str]] = (),
    decimals: int = 4,
    gauss: bool = False,
) -> Report:
    """The facts of a fit, its parameters, constraints and notes. ``gauss`` asks for the columns that CML prints."""
    methods, fitted, covariance = table.methods, table.fitted, table.methods.covariance
    problem, solution = fitted.problem, fitted.solution
    nobs = problem.objective.nobs
    mean = "" if nobs is None else f" in total, {number(-solution.cost / nobs, 5)} per observation"
    facts = [
        code_fact(solution.code),
        ("Log-likelihood", number(-solution.cost) + mean),
        *sample_facts(fitted),
        *more_facts,
        ("Covariance", covariance.description),
        ("Iterations", str(len(solution.history))),
    ]
    layout = with_gradient if gauss or not solution.stationary else with_limits
    estimates, notes = layout(table, lambda value: number(value, decimals), 4)
    grids = [estimates, *constraint_grids(fitted)]
    return headed(Report(title, facts, grids, fit_notes(methods) + notes + degrees_notes(methods)), fitted.settings)


def code_fact(code: int) -> tuple[str, str]:
    return "Return code", f"{code:d} ({MEANINGS.get(code, 'unknown')})"


def sample_facts(fitted: Fitted) -> list[tuple[str, str]]:
    facts = [("Observations", count(fitted.problem.objective.nobs))]
    facts += [("Weights", "sampling, scaled to a mean of 1")] * (fitted.settings.weight_type == "sampling")
    return facts + [("Dropped", f"{fitted.sample.dropped:,} with missing values")] * bool(fitted.sample.dropped)


def fit_notes(methods: Methods) -> list[str]:
    fitted, covariance = methods.fitted, methods.covariance
    optima = fitted.solution.optima
    notes = [f"{text[0].upper()}{text[1:]}." for text in (fitted.solution.detail, covariance.remark) if text]
    if fitted.solution.unchecked and covariance.available:
        notes.append(
            "This is no checked maximum; the standard errors are those at the point where the iterations ended."
        )
    if optima:
        notes.append(
            f"Distinct optima from {fitted.settings.starts} starts: {len(optima)}; {optima[0].starts} led to the best."
        )
    if covariance.available and fitted.settings.cluster is not None and not covariance.clusters:
        notes.append("The standard errors take no account of the clusters.")
    return notes


def degrees_notes(methods: Methods) -> list[str]:
    """A row may hold several observations, which the count of degrees of freedom cannot know."""
    fitted, covariance = methods.fitted, methods.covariance
    nobs, degrees = fitted.problem.objective.nobs, covariance.reference.degrees
    if fitted.settings.df or fitted.gauss or covariance.clusters or not covariance.available or nobs is None:
        return []
    if math.isinf(degrees) and nobs <= fitted.free_parameters:
        return [f"No degrees of freedom are left of {count(nobs)} observations, so t is taken as normal; see df."]
    return [
        f"t has {count(degrees)} degree{'s' * (degrees != 1)} of freedom. If a row holds several observations, as in a "
        "system, set df."
    ] * (degrees < _FEW_DEGREES)


def constraint_grids(fitted: Fitted) -> list[Grid]:
    """The constraints as they were stated. Of many, the inactive ones are only counted."""
    constraints = fitted.problem.constraints
    if not fitted.solution.stationary:
        return []
    stated, (multipliers, held) = constraints.stated, stated_multipliers(fitted)
    active = multipliers != 0
    for weights in constraints.reduction.opposed if constraints.reduction else ():
        active |= weights[: stated.count] > 0
    kinds = np.select([stated.equality, active], ["equality", "active"], "inactive")
    listed = (kinds != "inactive") | ((kinds == "inactive").sum() <= _MOST_INACTIVE)
    rows = [[stated.labels[row], number(multipliers[row]), str(kinds[row])] for row in np.flatnonzero(listed)]
    for place in np.flatnonzero(held):
        label = stated.label_of(stated.count + place + len(held) * (held[place] < 0))
        rows.append([label, number(abs(held[place])), "active"])
    if left_out := int((~listed).sum()):
        rows.append([f"{left_out:,} {'other ' * bool(rows)}inequalities", number(0.0), "inactive"])
    return [Grid(["Constraint", "Multiplier", ""], rows)] if rows else []
