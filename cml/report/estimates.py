"""The report of a fit."""

from collections.abc import Sequence

import numpy as np

from cml.errors import MEANINGS
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.reference import Reference
from cml.report.header import headed
from cml.report.tables import Grid, Report, count, fixed, number

TITLE = "Constrained maximum likelihood"


def estimates_report(
    fitted: Fitted,
    covariance: Covariance,
    title: str = TITLE,
    more_facts: Sequence[tuple[str, str]] = (),
    decimals: int = 4,
) -> Report:
    problem, solution = fitted.problem, fitted.solution
    nobs = problem.objective.nobs
    mean = "" if nobs is None else f" in total, {number(-solution.cost / nobs, 5)} per observation"
    facts = [
        code_fact(solution.code),
        ("Log-likelihood", number(-solution.cost) + mean),
        ("Observations", count(nobs)),
        *more_facts,
        ("Covariance", covariance.description),
        ("Iterations", str(len(solution.history))),
    ]
    errors = np.sqrt(np.maximum(covariance.matrix.diagonal(), 0.0))
    ratios, pvalues = Reference.of(fitted).test(solution.x, errors)
    gradient = solution.gradient / (nobs or 1.0)
    rows = [
        [name, number(x, decimals), number(se, decimals), fixed(t, 2), fixed(p, 4), fixed(g, 4), mark]
        for name, x, se, t, p, g, mark in zip(
            problem.names, solution.x, errors, ratios, pvalues, gradient, parameter_marks(fitted), strict=True
        )
    ]
    grids = [
        Grid(["Parameter", "Estimate", "Std. err.", "t", "P>|t|", "Gradient", ""], rows),
        *constraint_grids(fitted),
    ]
    return headed(Report(title, facts, grids, fit_notes(fitted, covariance)), fitted.settings)


def code_fact(code: int) -> tuple[str, str]:
    return "Return code", f"{code:d} ({MEANINGS.get(code, 'unknown')})"


def fit_notes(fitted: Fitted, covariance: Covariance) -> list[str]:
    detail, optima = fitted.solution.detail, fitted.solution.optima
    notes = [f"{detail[0].upper()}{detail[1:]}."] if detail else []
    if optima:
        notes.append(
            f"Distinct optima from {fitted.settings.starts} starts: {len(optima)}; {optima[0].starts} led to the best."
        )
    if covariance.available and fitted.has_active_inequality:
        notes.append('The standard errors treat active inequalities and bounds as equalities; conf_int("lr") does not.')
    return notes


def parameter_marks(fitted: Fitted) -> list[str]:
    constraints, solution = fitted.problem.constraints, fitted.solution
    marks = {
        "fixed": ~constraints.free,
        "not finite": solution.verdict.runaway != 0,
        "not unique": solution.verdict.unidentified,
        "at lower bound": solution.x <= constraints.lower,
        "at upper bound": solution.x >= constraints.upper,
    }
    return np.select(list(marks.values()), list(marks), "").tolist()


def constraint_grids(fitted: Fitted) -> list[Grid]:
    constraints, solution = fitted.problem.constraints, fitted.solution
    if not solution.stationary:
        return []
    nobs = fitted.problem.objective.nobs or 1.0
    rows = [
        [label, number(multiplier / nobs), "equality" if equality else "active" if multiplier else "inactive"]
        for label, multiplier, equality in zip(
            constraints.labels, solution.multipliers, constraints.equality, strict=True
        )
    ]
    for name, x, multiplier in zip(fitted.problem.names, solution.x, solution.bound_multipliers, strict=True):
        if multiplier:
            rows.append([f"{name} {'>=' if multiplier > 0 else '<='} {x:g}", number(abs(multiplier) / nobs), "active"])
    return [Grid(["Constraint", "Multiplier", ""], rows)] if rows else []
