"""The printed tables of a least-squares fit."""

import math
import sys

from scipy.special import chdtrc

from cml.arrays import Array
from cml.inference.inversion.table import ParameterTable
from cml.least_squares.settings import LeastSquaresSettings
from cml.least_squares.statistics import Anova
from cml.report.estimates import code_fact, constraint_grids, degrees_notes, fit_notes, sample_facts
from cml.report.header import headed
from cml.report.parameters import with_limits
from cml.report.tables import Grid, Report, count, fixed
from cml.streams import tell


def _digits(value: float, digits: int = 7) -> str:
    return "." if math.isnan(value) else f"{value:.{digits}g}"


def least_squares_report(
    table: ParameterTable,
    anova: Anova | None,
    expression: str,
    constant: str | None,
    options: LeastSquaresSettings,
) -> Report:
    methods, fitted, covariance = table.methods, table.fitted, table.methods.covariance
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
    estimates, notes = with_limits(table, _digits, 3)
    grids.append(estimates)
    notes = fit_notes(methods) + notes + ([] if anova else degrees_notes(methods))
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
        tell(f"Iteration {number}: {criterion} = {_digits(value)}{point}", sys.stdout)
