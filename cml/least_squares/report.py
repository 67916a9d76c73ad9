"""The printed tables of a least-squares fit."""

import math
import sys

import numpy as np
from scipy.special import chdtrc

from cml.arrays import Array
from cml.inference.covariance.kinds import standard_errors
from cml.inference.inversion.methods import Methods, TableKind
from cml.least_squares.settings import LeastSquaresSettings
from cml.least_squares.statistics import Anova
from cml.report.estimates import (
    code_fact,
    constraint_grids,
    degrees_notes,
    fit_notes,
    printed_tests,
    row_marks,
    sample_facts,
)
from cml.report.header import headed
from cml.report.tables import Grid, Report, count, fixed
from cml.streams import tell


def _digits(value: float, digits: int = 7) -> str:
    return "." if math.isnan(value) else f"{value:.{digits}g}"


def least_squares_report(
    methods: Methods,
    anova: Anova | None,
    expression: str,
    constant: str | None,
    options: LeastSquaresSettings,
) -> Report:
    fitted, covariance = methods.fitted, methods.covariance
    solution, grids = fitted.solution, []
    facts = [
        ("Model", " ".join(expression.split())),
        code_fact(solution.code),
        *sample_facts(fitted),
    ]
    if anova is None:
        facts.append(("Loss", _digits(solution.cost, 9)))
    else:
        facts += [
            ("R-squared", f"{fixed(anova.r2, 4)}, adjusted {fixed(anova.r2_a, 4)}"),
            ("Root MSE", _digits(anova.rmse)),
        ]
        facts.append(("Residual deviance", _digits(2 * solution.cost)))
        if known := options._known_variance:
            fit, tail = anova.rss / known, float(chdtrc(anova.df_r, anova.rss / known))
            facts.append((f"Chi-square({count(anova.df_r)})", f"{_digits(fit)}, p-value {fixed(tail, 4)}"))
        sources = zip(("Model", "Residual", "Total"), anova[:3], anova[3:], strict=True)
        rows = [
            [name, _digits(ss, 9), count(df), _digits(ss / df if df > 0 else math.nan, 9)] for name, ss, df in sources
        ]
        grids.append(Grid(["Source", "SS", "df", "MS"], rows))
    facts += [("Variance", covariance.description), ("Iterations", str(len(solution.history)))]
    errors, level = standard_errors(covariance.matrix.diagonal()), f"{100 * (1 - options.alpha):g}%"
    rows = [
        [name, _digits(x), _digits(se), fixed(t, 2), fixed(p, 3), *map(_digits, limits), mark]
        for name, x, se, t, p, limits, mark in zip(
            fitted.problem.names,
            solution.x,
            errors,
            *printed_tests(methods),
            _limits(methods, errors, options),
            row_marks(methods),
            strict=True,
        )
    ]
    grids.append(
        Grid(["Parameter", "Estimate", "Std. err.", "t", "P>|t|", f"Lower {level}", f"Upper {level}", ""], rows)
    )
    notes = fit_notes(methods) + ([] if anova else degrees_notes(methods))
    if anova is not None:
        notes.append(
            f"{constant} is taken as the constant term."
            if constant
            else "No constant term, so the sums of squares are not centred."
        )
    title = ": ".join(filter(None, (options.title, options.title2))) or "Nonlinear " + (
        "least squares" if anova else "estimation"
    )
    return headed(Report(title, facts, grids + constraint_grids(fitted), notes), options.replace(title=title))


def _limits(methods: Methods, errors: Array, options: LeastSquaresSettings) -> Array:
    """Those of the test behind the p-values."""
    if methods.table_kind != TableKind.WALD:
        margins = methods.covariance.reference.critical(options.alpha) * errors
        return methods.fitted.solution.x[:, None] + np.outer(margins, [-1, 1])
    with np.errstate(all="ignore"):
        found = methods.limits("wald", methods.parameters(range(len(errors))), options.alpha, options.boundary)
    return np.array([[limit for limit, _ in sides] for sides in found.sides])


def print_log(log: list[tuple[float, Array | None]], criterion: str, trace: bool) -> None:
    for number, (value, x) in enumerate(log):
        point = "" if x is None or not trace else "  at " + " ".join(map(_digits, x))
        tell(f"Iteration {number}: {criterion} = {_digits(value)}{point}", sys.stdout)
