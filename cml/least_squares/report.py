"""The printed tables of a least-squares fit."""

import math

import numpy as np

from cml.arrays import Array
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.reference import Reference
from cml.least_squares.settings import LeastSquaresSettings
from cml.least_squares.statistics import Anova
from cml.report.estimates import code_fact, constraint_grids, fit_notes, parameter_marks
from cml.report.header import headed
from cml.report.tables import Grid, Report, count, fixed


def _digits(value: float, digits: int = 7) -> str:
    return "." if math.isnan(value) else f"{value:.{digits}g}"


def least_squares_report(
    fitted: Fitted,
    covariance: Covariance,
    anova: Anova | None,
    expression: str,
    constant: str | None,
    options: LeastSquaresSettings,
) -> Report:
    solution, grids = fitted.solution, []
    facts = [
        ("Model", " ".join(expression.split())),
        code_fact(solution.code),
        ("Observations", count(fitted.problem.objective.nobs)),
    ]
    if anova is None:
        facts.append(("Loss", _digits(solution.cost, 9)))
    else:
        facts += [
            ("R-squared", f"{fixed(anova.r2, 4)}, adjusted {fixed(anova.r2_a, 4)}"),
            ("Root MSE", _digits(anova.rmse)),
        ]
        facts.append(("Residual deviance", _digits(2 * solution.cost)))
        sources = zip(("Model", "Residual", "Total"), anova[:3], anova[3:], strict=True)
        rows = [
            [name, _digits(ss, 9), count(df), _digits(ss / df if df > 0 else math.nan, 9)] for name, ss, df in sources
        ]
        grids.append(Grid(["Source", "SS", "df", "MS"], rows))
    facts += [("Variance", covariance.description), ("Iterations", str(len(solution.history)))]
    errors, reference = np.sqrt(np.maximum(covariance.matrix.diagonal(), 0.0)), Reference.of(fitted)
    margins, level = reference.critical(options.alpha) * errors, f"{100 * (1 - options.alpha):g}%"
    rows = [
        [name, _digits(x), _digits(se), fixed(t, 2), fixed(p, 3), _digits(x - margin), _digits(x + margin), mark]
        for name, x, se, t, p, margin, mark in zip(
            fitted.problem.names,
            solution.x,
            errors,
            *reference.test(solution.x, errors),
            margins,
            parameter_marks(fitted),
            strict=True,
        )
    ]
    grids.append(
        Grid(["Parameter", "Estimate", "Std. err.", "t", "P>|t|", f"Lower {level}", f"Upper {level}", ""], rows)
    )
    notes = fit_notes(fitted, covariance)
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


def print_log(log: list[tuple[float, Array | None]], criterion: str, trace: bool) -> None:
    for number, (value, x) in enumerate(log):
        point = "" if x is None or not trace else "  at " + " ".join(map(_digits, x))
        print(f"Iteration {number}: {criterion} = {_digits(value)}{point}")
