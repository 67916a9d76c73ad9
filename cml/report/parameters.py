"""The table of parameters in a fit's report, with the marks on its rows and the notes that explain them."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from cml.arrays import Array
from cml.inference.fitted import Fitted
from cml.inference.inversion.statistics import HELD
from cml.inference.inversion.table import ParameterTable, TableKind
from cml.report.tables import Grid, fixed

HELD_ERRORS = "The standard errors treat active inequalities and bounds as equalities"
_DIFFER = "and so differ from the textbook's in the marked rows."
_SAME_TEST = 0.1  # a t ratio agrees with the table's p-value while its own is within this share of it
_LAST_DIGIT = 1e-4  # of a printed p-value
_SAME_LIMIT = 0.01  # of the t interval's width: a gap that a reader who checks the limits would put down to rounding
_AT_BOUND = ("at lower bound", "at upper bound")

Format = Callable[[float], str]


def with_limits(table: ParameterTable, shown: Format, p_decimals: int) -> tuple[Grid, list[str]]:
    """Estimates, standard errors, p-values and confidence limits; and t ratios, unless one contradicts its p-value."""
    (ratios, pvalues, plain_tests), (limits, plain_limits) = table.tests, table.limits
    textbook, contradicting = table.t_limits, _contradicting(table)
    with np.errstate(invalid="ignore"):
        adjusted = contradicting | (np.abs(limits - textbook) > _SAME_LIMIT * np.diff(textbook)).any(axis=1)
    # A single point is no interval: it only says that a constraint determines the parameter.
    limits = np.where(limits[:, :1] == limits[:, 1:], np.nan, limits)
    has_limits = ~np.isnan(limits).all(axis=1)
    others = {"plain t": plain_tests, "t limits": plain_limits, "adjusted": adjusted}
    marks = _marks(table.fitted, {mark: rows & has_limits for mark, rows in others.items()})

    level = f"{100 * (1 - table.fitted.settings.alpha):g}%"
    columns = _estimates(table, shown)
    if not contradicting.any():
        columns["t"] = [fixed(ratio, 2) for ratio in ratios]
    columns["P>|t|" if "t" in columns else "p-value"] = [fixed(pvalue, p_decimals) for pvalue in pvalues]
    columns |= {f"Lower {level}": list(map(shown, limits[:, 0])), f"Upper {level}": list(map(shown, limits[:, 1]))}

    at_bound = np.isin(marks, _AT_BOUND)
    notes = _boundary_notes(table, "adjusted" in marks or bool((at_bound & has_limits).any())) + _plain_t_notes(table)
    if (plain_limits & ~plain_tests).any():
        rows = ["rows marked 't limits' have the textbook's limits"] * ("t limits" in marks)
        rows += ["parameters that a constraint holds have no limits"] * bool((plain_limits & ~has_limits).any())
        notes.append(f"To save time, {' and '.join(rows)}; those of conf_int() allow for all constraints.")
    if (np.isnan(pvalues) & np.isfinite(limits).all(axis=1)).any():
        notes.append("There is no p-value where the constraints rule out 0.")
    return _grid(columns, marks), notes


def with_gradient(table: ParameterTable, shown: Format, p_decimals: int) -> tuple[Grid, list[str]]:
    """CML's columns, which also suit a fit that failed: it has a gradient to look at, and no confidence limits."""
    (ratios, pvalues, plain_tests), contradicting = table.tests, _contradicting(table)
    columns = _estimates(table, shown) | {
        "t": [fixed(ratio, 2) for ratio in np.where(contradicting, np.nan, ratios)],
        "P>|t|": [fixed(pvalue, p_decimals) for pvalue in pvalues],
        "Gradient": [fixed(slope, 4) for slope in table.fitted.mean_gradient],
    }
    marks = _marks(table.fitted, {"plain t": plain_tests})
    notes = _boundary_notes(table, False, "p-values")
    if table.kind == TableKind.WALD and not notes:
        if table.methods.has_active_inequalities:
            notes.append(f"{HELD_ERRORS}; the p-values, which are Wald tests, and conf_int() do not.")
        elif contradicting.any():
            notes.append("A boundary is near, so the p-values are those of Wald tests that allow for it.")
    notes += _plain_t_notes(table)
    return _grid(columns, marks), notes


def _estimates(table: ParameterTable, shown: Format) -> dict[str, list[str]]:
    return {
        "Parameter": list(table.fitted.problem.names),
        "Estimate": list(map(shown, table.fitted.estimates)),
        "Std. err.": list(map(shown, table.errors)),
    }


def _grid(columns: Mapping[str, Sequence[str]], marks: Sequence[str]) -> Grid:
    return Grid([*columns, ""], list(zip(*columns.values(), marks, strict=True)))


def _contradicting(table: ParameterTable) -> Array:
    """Which t ratios would give another p-value than the table's."""
    ratios, pvalues, _ = table.tests
    return np.abs(table.methods.covariance.reference.tail(ratios**2) - pvalues) > _SAME_TEST * pvalues + _LAST_DIGIT


def _marks(fitted: Fitted, others: Mapping[str, Array]) -> list[str]:
    """For each row the first mark that applies: what holds the parameter, or else one of the ``others``."""
    constraints, solution, shown = fitted.problem.constraints, fitted.solution, fitted.problem.basis.shown_mask
    marks = {
        "fixed": ~constraints.free,
        "not finite": shown(solution.identification.infinite != 0),
        "not unique": shown(solution.identification.unidentified),
        "no curvature": shown(solution.identification.uncurved),
        _AT_BOUND[0]: (solution.x <= constraints.lower) | (solution.bound_multipliers > 0),
        _AT_BOUND[1]: (solution.x >= constraints.upper) | (solution.bound_multipliers < 0),
        **others,
    }
    return np.select(list(marks.values()), list(marks), "").tolist()


def _boundary_notes(table: ParameterTable, any_adjusted: bool, figures: str = "p-values and limits") -> list[str]:
    """How the table's figures treat the bounds and inequalities, where that matters."""
    held = table.methods.has_active_inequalities
    if table.kind == TableKind.PLAIN_T:
        return [f"{HELD_ERRORS}." if held else "A bound or inequality is near."]
    near = [f"A bound or inequality is near; the {figures} allow for it, {_DIFFER}"] * any_adjusted
    if not held:
        if table.has_curved_equalities and table.kind == TableKind.T:
            return [f"An equality is nonlinear; the limits follow its curve, {_DIFFER}"] * any_adjusted
        return near
    if table.methods.wald is not None and table.methods.wald.caveat == HELD:
        ending = " In rows marked 'adjusted' they allow for inactive ones that are near." * any_adjusted
        return [f'{HELD_ERRORS}, and here so must the {figures}; test() and conf_int("lr") do not.{ending}']
    return [f"{HELD_ERRORS}; the {figures} do not, {_DIFFER}"] * any_adjusted


def _plain_t_notes(table: ParameterTable) -> list[str]:
    return [
        "To save time, the rows marked 'plain t' follow from the standard errors alone, and may overstate the "
        "evidence; test() and conf_int() allow for the inequalities."
    ] * bool(table.tests.plain.any())
