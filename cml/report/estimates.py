"""The report of a fit."""

import math
from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.errors import MEANINGS
from cml.inference.covariance.kinds import standard_errors
from cml.inference.covariance.multipliers import stated_multipliers
from cml.inference.fitted import Fitted
from cml.inference.inversion.methods import Methods, TableKind
from cml.inference.inversion.statistics import HELD
from cml.report.header import headed
from cml.report.tables import Grid, Report, count, fixed, number

TITLE = "Constrained maximum likelihood"
HELD_ERRORS = "The standard errors treat active inequalities and bounds as equalities"
_NEAR_BOUNDARY = "A boundary is near. To save time, the rows marked 'plain t' ignore it"
_SAME_TEST = 0.1  # a t ratio is printed while its own p-value is within this share of the table's
_FEW_DEGREES = 30  # below which t's critical values are over 4% above the normal's
_MOST_INACTIVE = 10  # constraints that the table lists
_LAST_DIGIT = 1e-4  # of a printed p-value


def estimates_report(
    methods: Methods,
    title: str = TITLE,
    more_facts: Sequence[tuple[str, str]] = (),
    decimals: int = 4,
) -> Report:
    fitted, covariance = methods.fitted, methods.covariance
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
    errors, (ratios, pvalues) = standard_errors(covariance.shown.diagonal()), printed_tests(methods)
    rows = [
        [name, number(x, decimals), number(se, decimals), fixed(t, 2), fixed(p, 4), fixed(g, 4), mark]
        for name, x, se, t, p, g, mark in zip(
            problem.names,
            fitted.estimates,
            errors,
            ratios,
            pvalues,
            fitted.mean_gradient,
            row_marks(methods),
            strict=True,
        )
    ]
    grids = [
        Grid(["Parameter", "Estimate", "Std. err.", "t", "P>|t|", "Gradient", ""], rows),
        *constraint_grids(fitted),
    ]
    return headed(Report(title, facts, grids, fit_notes(methods) + degrees_notes(methods)), fitted.settings)


def code_fact(code: int) -> tuple[str, str]:
    return "Return code", f"{code:d} ({MEANINGS.get(code, 'unknown')})"


def sample_facts(fitted: Fitted) -> list[tuple[str, str]]:
    facts = [("Observations", count(fitted.problem.objective.nobs))]
    facts += [("Weights", "sampling, scaled to a mean of 1")] * (fitted.settings.weight_type == "sampling")
    return facts + [("Dropped", f"{fitted.sample.dropped:,} with missing values")] * bool(fitted.sample.dropped)


def printed_tests(methods: Methods) -> tuple[Array, Array]:
    """The t ratios and p-values, without a ratio that would contradict its p-value."""
    ratios, pvalues = methods.table
    return np.where(_differing(methods), np.nan, ratios), pvalues


def _differing(methods: Methods) -> Array:
    ratios, pvalues = methods.table
    return np.abs(methods.covariance.reference.tail(ratios**2) - pvalues) > _SAME_TEST * pvalues + _LAST_DIGIT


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
    held = methods.holds_inequalities
    if methods.table_kind == TableKind.PLAIN_T:
        cause = f"{HELD_ERRORS}. To save time, the rows marked 'plain t' do too" if held else _NEAR_BOUNDARY
        notes.append(f"{cause}, and may overstate the evidence; test() and conf_int() do not.")
    elif methods.table_kind == TableKind.WALD and not held:
        if _differing(methods).any():
            notes.append("A boundary is near, so the p-values are those of Wald tests that allow for it.")
    elif methods.table_kind == TableKind.WALD and methods.wald is not None:
        if methods.wald.caveat == HELD:
            notes.append(f'{HELD_ERRORS}, and here so must the p-values; test() and conf_int("lr") do not.')
        else:
            notes.append(f"{HELD_ERRORS}; the p-values, which are Wald tests, and conf_int() do not.")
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


def row_marks(methods: Methods) -> list[str]:
    plain_t = methods.table_kind == TableKind.PLAIN_T
    return [mark or "plain t" * plain_t for mark in parameter_marks(methods.fitted)]


def parameter_marks(fitted: Fitted) -> list[str]:
    constraints, solution, shown = fitted.problem.constraints, fitted.solution, fitted.problem.basis.shown_mask
    marks = {
        "fixed": ~constraints.free,
        "not finite": shown(solution.identification.infinite != 0),
        "not unique": shown(solution.identification.unidentified),
        "no curvature": shown(solution.identification.uncurved),
        "at lower bound": (solution.x <= constraints.lower) | (solution.bound_multipliers > 0),
        "at upper bound": (solution.x >= constraints.upper) | (solution.bound_multipliers < 0),
    }
    return np.select(list(marks.values()), list(marks), "").tolist()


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
