"""cml.compare: several fits side by side."""

import math
import re
from collections.abc import Mapping, Sequence, Set
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from cml.errors import InputError, listing, unknown_name
from cml.estimation.estimates import Estimates
from cml.inference.reference import Reference
from cml.report.tables import Grid, Report, Reported, count, fixed, latex_text, number
from cml.settings.checks import texts, whole

_CLEARLY_BELOW = 3.0  # a normal p-value this many times below a level makes a reader expect its star
_LEVELS = (0.05, 0.01, 0.001)
_MOST_DECIMALS = 6  # beyond which zeros are hard to count
_MOST_DIGITS = 15  # that a float holds


class Row(NamedTuple):
    """One row of the table: its label, and the parameter that each fit shows in it."""

    label: str
    names: dict[str, str]  # of its parameter, by the heading of each fit that has one


def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    params: Sequence[str] | Mapping[str, str] | None = None,
    decimals: int = 3,
    stars: bool | Sequence[float] = True,
    rows: Mapping[str, Sequence[Any]] | None = None,
) -> "Comparison":
    """Set several fits side by side in one table, as a paper would show them.

    Parameters
    ----------
    *results : Result
        The fits, one for each column. They may also come as one list, or as one dict whose keys head the columns.
        Results from `load_result` work too.
    names : list of str, optional
        The headings of the columns; by default (1), (2), ...
    params : list or dict, optional
        The parameters to show, in order; by default all. The name of a block or a factor stands for each of its
        parameters. A dict also gives them labels, and parameters of different fits that get one label share a row.
    decimals : int, default 3
        The number of decimals. A number that would show no digit gets more.
    stars : bool or list of float, default True
        Mark the estimates whose p-value is below 0.05, 0.01 and 0.001; or below your own levels, such as ``(0.1, 0.05,
        0.01)``.
    rows : dict, optional
        Further rows of your own, each with a cell for every result, as in ``{"Controls": ["No", "Yes"]}``.

    Returns
    -------
    Comparison
        The table, which prints and exports as a result does.

    Notes
    -----
    The stars come from the p-values of each fit's own table, which are those of the Wald test under its constraints.
    Near a boundary they may differ from what the estimate and its standard error suggest.

    Examples
    --------
    >>> looms = cml.datasets.load("warpbreaks")
    >>> small = cmlcount.poisson("breaks ~ wool", looms)
    >>> large = cmlcount.poisson("breaks ~ wool + tension", looms)
    >>> table = cml.compare({"small": small, "large": large}, params={"wool[T.B]": "Wool B"})
    >>> print(table.to_frame()["large"][["estimate", "se"]].round(3))
               estimate     se
    parameter
    Wool B       -0.206  0.052
    """
    if len(results) == 1 and isinstance(given := results[0], Mapping | list | tuple):
        names = list(map(str, given)) if isinstance(given, Mapping) and names is None else names
        results = tuple(given.values() if isinstance(given, Mapping) else given)
    if not results or not all(isinstance(result, Estimates) for result in results):
        raise InputError(f"compare takes results, but got {listing(type(one).__name__ for one in results) or 'none'}")
    headings = [f"({at + 1})" for at in range(len(results))] if names is None else list(texts("names", names))
    if len(set(headings) - {""}) != len(results) or len(headings) != len(results):
        raise InputError(f"names needs {len(results)} different headings, one for each result")
    fits, decimals = dict(zip(headings, results, strict=True)), whole(0, 15)("decimals", decimals)
    return Comparison(
        fits, _rows(fits, _labels(results, params)), _own_rows(rows, headings, decimals), decimals, _levels(stars)
    )


def _levels(stars: Any) -> list[float]:
    """The significance levels, that of one star first."""
    if isinstance(stars, Real | np.bool_) and not 0 < float(stars) < 1:
        return list(_LEVELS) if stars else []
    levels = list(stars) if np.iterable(stars) and not isinstance(stars, str | Mapping) else [stars]
    if not all(isinstance(one, Real) and 0 < float(one) < 1 for one in levels) or len(set(levels)) < len(levels):
        raise InputError(
            f"stars must be True, False or different levels between 0 and 1, such as (0.1, 0.05, 0.01), not {stars!r}"
        )
    return sorted(levels, reverse=True)


def _own_rows(rows: Any, headings: list[str], decimals: int) -> list[list[str]]:
    def text(cell: Any) -> str:
        if isinstance(cell, float | np.floating):
            return _number(float(cell), decimals)
        return "" if cell is None else " ".join(str(cell).splitlines())

    if not isinstance(rows, Mapping | None):
        raise InputError(f'rows must be a dict such as {{"Controls": ["No", "Yes"]}}, not {type(rows).__name__}')
    lines = []
    for label, cells in (rows or {}).items():
        if hasattr(cells, "keys") and set(cells.keys()) == set(headings):
            cells = [cells[heading] for heading in headings]
        ordered = np.iterable(cells) and not isinstance(cells, str | bytes | Mapping | Set)
        if not ordered or len(line := list(cells)) != len(headings):
            raise InputError(f"rows[{label!r}] needs a list with one cell for each of {listing(headings)}: {cells!r}")
        lines.append([text(str(label)), *map(text, line)])
    return lines


def _labels(results: Sequence[Estimates], params: Any) -> dict[str, str]:
    """Map the name of each parameter that is shown to its label, in the order of the rows.

    A parameter that only a later fit has goes after the one that it follows there.
    """
    known: list[str] = []
    for result in results:
        place = len(known) if result.names[0] not in known else 0
        for name in result.names:
            if name not in known:
                known.insert(place, name)
            place = known.index(name) + 1
    labels: dict[str, str] = {}
    for wanted in known if params is None else [params] if isinstance(params, str) else params:
        matches = [wanted] if wanted in known else [name for name in known if wanted in _parts(name)]
        if not matches:
            raise InputError(unknown_name("parameter", wanted, known))
        label = str(params[wanted]) if isinstance(params, Mapping) else wanted
        alone = len(matches) == 1 and isinstance(params, Mapping)
        labels |= {name: label if alone else _relabelled(name, wanted, label) for name in matches}
    return labels


def _parts(name: str) -> tuple[str, ...]:
    """What also picks ``mean.wool[T.B]``: its factor, its name without the equation, and the factor without it."""
    bare = name.partition(".")[2]
    return name.partition("[")[0], bare, bare.partition("[")[0]


def _relabelled(name: str, part: str, label: str) -> str:
    """The part is the name of a block or factor, or what follows the name of an equation."""
    if name.partition("[")[0] == part:
        return label + name.removeprefix(part)
    equation, dot, bare = name.partition(".")
    return equation + dot + label + bare.removeprefix(part)


def _rows(results: dict[str, Estimates], labels: dict[str, str]) -> list[Row]:
    """Group the parameters into the rows of the table.

    A parameter joins the first row with its label in which it would hide no other.
    """
    rows: list[Row] = []
    for name, label in labels.items():
        names = {heading: name for heading, result in results.items() if name in result.names}
        if shared := next((row for row in rows if row.label == label and row.names.keys().isdisjoint(names)), None):
            shared.names.update(names)
        else:
            rows.append(Row(label, names))
    return rows


def _first_place(value: float) -> int:
    """The decimal place of the first digit."""
    return -math.floor(math.log10(abs(value)))


def _decimals_needed(value: float, decimals: int) -> int:
    """The decimals with which to print a value.

    More only where these would show no digit. Scientific notation shows two.
    """
    if not 0 < abs(value) < 10.0**-decimals / 2:
        return decimals
    return (first := _first_place(value)) + (first > _MOST_DECIMALS)


def _number(value: float, decimals: int, error: float = 0.0) -> str:
    """Format a number, at least as finely as its standard error is printed."""
    if not math.isfinite(value):
        return number(value)
    own = _decimals_needed(value, decimals)
    needed = max(own, _decimals_needed(error, decimals))
    if needed == decimals or needed <= _MOST_DECIMALS:
        return fixed(value, needed)
    if value == 0:
        return fixed(value, decimals)
    first = _first_place(value)
    digits = min(needed - first, _MOST_DIGITS - 1)
    return f"{value:.{digits}e}" if own > decimals else fixed(value, max(first + digits, decimals))


class Comparison(Reported):
    """Several fits side by side, as `compare` returns them.

    Printed, it shows each estimate with its standard error beneath, and then each fit's observations, log-likelihood,
    AIC and BIC. "(held)" stands for a standard error of 0, as of a parameter that is fixed or on a bound.
    """

    def __init__(
        self,
        results: dict[str, Estimates],
        rows: list[Row],
        own_rows: list[list[str]],
        decimals: int,
        levels: list[float],
    ) -> None:
        self._results, self._rows, self._own_rows = results, rows, own_rows
        self._decimals, self._levels = decimals, levels
        self._frames = {heading: result.to_frame()[["estimate", "se", "pvalue"]] for heading, result in results.items()}

    def to_frame(self) -> Any:
        """Give the numbers of the table as a data frame.

        Returns
        -------
        DataFrame
            A row for each label. Under each fit's heading are the columns ``estimate``, ``se`` and ``pvalue``.
        """
        import pandas as pd

        parts = {
            heading: frame.reindex([row.names.get(heading) for row in self._rows]).reset_index(drop=True)
            for heading, frame in self._frames.items()
        }
        return pd.concat(parts, axis=1).set_axis(pd.Index([row.label for row in self._rows], name="parameter"))

    def _cells(self, heading: str, row: Row) -> tuple[str, str]:
        if heading not in row.names:
            return "", ""
        estimate, error, pvalue = self._frames[heading].loc[row.names[heading]]
        marks = "*" * sum(pvalue < level for level in self._levels)
        beneath = "held" if error == 0 else _number(error, self._decimals)
        return _number(estimate, self._decimals, error) + marks, f"({beneath})"

    def _sections(self) -> tuple[list[list[str]], list[list[str]]]:
        body, results = [], self._results.values()
        for row in self._rows:
            estimates, errors = zip(*(self._cells(heading, row) for heading in self._results), strict=True)
            body += [[row.label, *estimates], ["", *errors]]
        foot = [["Observations", *(count(result.nobs) for result in results)]]
        for label, name in (("Log-likelihood", "loglik"), ("AIC", "aic"), ("BIC", "bic")):
            foot.append([label, *(fixed(getattr(one, name), 2) if one._has_likelihood else "" for one in results)])
        return body, foot

    def _notes(self, latex: bool = False) -> list[str]:
        kinds = {heading: result._covariance_description for heading, result in self._results.items()}
        each = "; ".join(f"{heading} {kind}" for heading, kind in kinds.items())
        errors = (
            f"Standard errors in parentheses: {each if len(set(kinds.values())) > 1 else next(iter(kinds.values()))}."
        )
        failed = [f"{name} ended with return code {one.retcode}." for name, one in self._results.items() if one.retcode]
        escape, form = (latex_text, "$^{{{}}}p<{}$") if latex else (str, "{} p < {}")
        legend = ", ".join(
            form.format("*" * marks, np.format_float_positional(level)) for marks, level in enumerate(self._levels, 1)
        )
        return [escape(errors), *([f"{legend}."] if legend else []), *map(escape, self._cell_notes() + failed)]

    def _cell_notes(self) -> list[str]:
        """Explain the cells that a reader cannot reconstruct from an estimate and its standard error."""
        cells = [self._frames[heading].loc[name] for row in self._rows for heading, name in row.names.items()]
        estimates, errors, pvalues = np.reshape(cells, (-1, 3)).T
        textbook, levels = Reference().test(estimates, errors)[1][:, None], np.array(self._levels)
        lacks_star = (_CLEARLY_BELOW * textbook < levels) & ~(pvalues[:, None] < levels)
        return ["(held): fixed, or held by a constraint."] * bool((errors == 0).any()) + [
            "Stars are from each fit's own tests, which allow for its constraints and degrees of freedom."
        ] * bool(lacks_star.any())

    def _overhang(self, cell: str) -> int:
        """The characters after the place of the last regular decimal: further decimals, a bracket or stars."""
        if not (whole_part := re.match(r"\(?-?\d+", cell)):
            return len(cell) - len(cell.rstrip("*)"))
        return len(cell) - whole_part.end() - (self._decimals + 1 if self._decimals else 0)

    def _report(self) -> Report:
        body, foot = self._sections()
        # Blanks in place of missing stars and decimals keep the decimal points in line.
        rooms = [
            max([1, len(self._levels), *(self._overhang(row[column]) for row in body)])
            for column in range(1, len(self._results) + 1)
        ]

        def padded(row: Sequence[str], numbers: bool = False) -> list[str]:
            cells = zip(row[1:], rooms, strict=True)
            return [row[0], *(cell + " " * (room - self._overhang(cell) * numbers) for cell, room in cells)]

        rows = [*(padded(row, numbers=True) for row in body), [""] * len(foot[0]), *map(padded, self._own_rows + foot)]
        return Report("", grids=[Grid(padded(["", *self._results]), rows)], notes=self._notes())

    def to_latex(self, booktabs: bool = False) -> str:
        """Write the table as LaTeX.

        Parameters
        ----------
        booktabs : bool, default False
            Use the rules of the ``booktabs`` package. Otherwise the table needs no package.

        Returns
        -------
        str
            One ``tabular`` environment, with the notes in its last rows.
        """
        top, middle, bottom = (
            (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else (r"\hline\hline", r"\hline", r"\hline\hline")
        )
        (body, foot), width = self._sections(), len(self._results)

        def lines(rows: list[list[str]]) -> list[str]:
            return [" & ".join([latex_text(label), *map(_latex_number, cells)]) + r" \\" for label, *cells in rows]

        head, *own = (" & ".join(map(latex_text, row)) + r" \\" for row in (["", *self._results], *self._own_rows))
        under = [rf"\multicolumn{{{width + 1}}}{{l}}{{\footnotesize {note}}} \\" for note in self._notes(latex=True)]
        table = [top, head, middle, *lines(body), middle, *own, *lines(foot), bottom, *under]
        return "\n".join([rf"\begin{{tabular}}{{l{'c' * width}}}", *table, r"\end{tabular}", ""])


def _latex_number(cell: str) -> str:
    if not (found := re.fullmatch(r"(\(?)(-?[\d.,]+)(?:e([-+]\d+))?(\)?)(\**)", cell)) or found[2] == ".":
        return latex_text(cell)
    power = rf"\times 10^{{{int(found[3])}}}" if found[3] else ""
    marks = rf"\rlap{{$^{{{found[5]}}}$}}" if found[5] else ""
    return f"${found[1]}{found[2].replace(',', '{,}')}{power}{found[4]}${marks}"
