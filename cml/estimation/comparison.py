"""cml.compare: several fits side by side."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from cml.errors import InputError, listing, unknown_name
from cml.estimation.estimates import Estimates
from cml.report.tables import Grid, Report, Reported, count, fixed, latex_text, number
from cml.settings.checks import flag, texts, whole

_LEVELS = (0.05, 0.01, 0.001)
_MOST_DECIMALS = 6  # beyond which zeros are hard to count
_STARS = "* p < 0.05, ** p < 0.01, *** p < 0.001."


def compare(
    *results: Any,
    names: Sequence[str] | None = None,
    params: Sequence[str] | Mapping[str, str] | None = None,
    decimals: int = 3,
    stars: bool = True,
) -> "Comparison":
    """Estimates side by side, with their standard errors beneath. It prints and exports like a result.

    The results may also come as one list, or as one dict whose keys head the columns, as ``names`` do. ``params``
    chooses and orders the rows; a dict also relabels them.
    """
    if len(results) == 1 and isinstance(given := results[0], Mapping | list | tuple):
        names = list(map(str, given)) if isinstance(given, Mapping) and names is None else names
        results = tuple(given.values() if isinstance(given, Mapping) else given)
    if not results or not all(isinstance(result, Estimates) for result in results):
        raise InputError(f"compare takes results, but got {listing(type(one).__name__ for one in results) or 'none'}")
    headings = [f"({at + 1})" for at in range(len(results))] if names is None else list(texts("names", names))
    if len(set(headings) - {""}) != len(results) or len(headings) != len(results):
        raise InputError(f"names needs {len(results)} different headings, one for each result")
    return Comparison(
        dict(zip(headings, results, strict=True)),
        _rows(results, params),
        whole(0, 15)("decimals", decimals),
        flag("stars", stars),
    )


def _rows(results: Sequence[Estimates], params: Any) -> dict[str, str]:
    """A parameter that only a later fit has goes after the one that it follows there."""
    known: list[str] = []
    for result in results:
        place = len(known) if result.names[0] not in known else 0
        for name in result.names:
            if name not in known:
                known.insert(place, name)
            place = known.index(name) + 1
    rows: dict[str, str] = {}
    for wanted in known if params is None else [params] if isinstance(params, str) else params:
        matches = (
            [wanted]
            if wanted in known
            else [name for name in known if wanted in (name.partition("[")[0], name.partition(".")[2])]
        )
        if not matches:
            raise InputError(unknown_name("parameter", wanted, known))
        label = str(params[wanted]) if isinstance(params, Mapping) else wanted
        rows |= {
            name: name.replace(wanted, label) if len(matches) > 1 or not isinstance(params, Mapping) else label
            for name in matches
        }
    return rows


class Comparison(Reported):
    def __init__(self, results: dict[str, Estimates], rows: dict[str, str], decimals: int, stars: bool) -> None:
        self._results, self._rows, self._decimals, self._stars = results, rows, decimals, stars
        self._frames = {heading: result.to_frame() for heading, result in results.items()}

    def to_frame(self) -> Any:
        """A row per parameter; under each heading its estimate, standard error and p-value."""
        import pandas as pd

        parts = {
            name: frame.reindex(list(self._rows))[["estimate", "se", "pvalue"]] for name, frame in self._frames.items()
        }
        return pd.concat(parts, axis=1).rename(index=self._rows)

    def _cells(self, frame: Any, name: str) -> tuple[str, str]:
        if name not in frame.index:
            return "", ""
        estimate, error, pvalue = frame.loc[name, ["estimate", "se", "pvalue"]]
        marks = "*" * sum(pvalue < level for level in _LEVELS) * self._stars
        return self._number(estimate) + marks, "(held)" if error == 0 else f"({self._number(error)})"

    def _number(self, value: float) -> str:
        """More decimals only where these would show no digit."""
        if not 0 < abs(value) < 10.0**-self._decimals / 2:
            return number(value) if math.isinf(value) else fixed(value, self._decimals)
        needed = -math.floor(math.log10(abs(value)))
        return fixed(value, needed) if needed <= _MOST_DECIMALS else f"{value:.1e}"

    def _sections(self) -> tuple[list[list[str]], list[list[str]]]:
        body, results = [], self._results.values()
        for name, label in self._rows.items():
            estimates, errors = zip(*(self._cells(frame, name) for frame in self._frames.values()), strict=True)
            body += [[label, *estimates], ["", *errors]]
        foot = [["Observations", *(count(result.nobs) for result in results)]]
        for label, name in (("Log-likelihood", "loglik"), ("AIC", "aic"), ("BIC", "bic")):
            foot.append([label, *(fixed(getattr(one, name), 2) if one._has_likelihood else "" for one in results)])
        return body, foot

    def _notes(self) -> list[str]:
        kinds = {heading: result._covariance_description for heading, result in self._results.items()}
        each = "; ".join(f"{heading} {kind}" for heading, kind in kinds.items())
        notes = [
            f"Standard errors in parentheses: {each if len(set(kinds.values())) > 1 else next(iter(kinds.values()))}."
        ]
        failed = [f"{name} ended with return code {one.retcode}." for name, one in self._results.items() if one.retcode]
        return notes + [_STARS] * self._stars + failed

    def _report(self) -> Report:
        body, foot = self._sections()
        # Blanks in place of missing stars keep the decimal points in line.
        room = len(_LEVELS) if self._stars else 1
        rows = [
            [label, *(cell + " " * (room - len(cell) + len(cell.rstrip("*)"))) for cell in cells)]
            for label, *cells in body + foot
        ]
        rows.insert(len(body), [""] * len(rows[0]))
        return Report(
            "", grids=[Grid(["", *(heading + " " * room for heading in self._results)], rows)], notes=self._notes()
        )

    def to_latex(self, booktabs: bool = False) -> str:
        """One tabular with its notes, which needs no package unless ``booktabs`` asks for that one's rules."""
        top, middle, bottom = (
            (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else (r"\hline\hline", r"\hline", r"\hline\hline")
        )
        (body, foot), width = self._sections(), len(self._results)

        def lines(rows: list[list[str]]) -> list[str]:
            return [" & ".join([latex_text(label), *map(_latex_number, cells)]) + r" \\" for label, *cells in rows]

        head = " & ".join(["", *map(latex_text, self._results)]) + r" \\"
        notes = [
            r"$^{*}p<0.05$, $^{**}p<0.01$, $^{***}p<0.001$." if note == _STARS else latex_text(note)
            for note in self._notes()
        ]
        under = [rf"\multicolumn{{{width + 1}}}{{l}}{{\footnotesize {note}}} \\" for note in notes]
        table = [top, head, middle, *lines(body), middle, *lines(foot), bottom, *under]
        return "\n".join([rf"\begin{{tabular}}{{l{'c' * width}}}", *table, r"\end{tabular}", ""])


def _latex_number(cell: str) -> str:
    if not (found := re.fullmatch(r"(\(?)(-?[\d.,]+)(?:e([-+]\d+))?(\)?)(\**)", cell)) or found[2] == ".":
        return latex_text(cell)
    power = rf"\times 10^{{{int(found[3])}}}" if found[3] else ""
    marks = rf"\rlap{{$^{{{found[5]}}}$}}" if found[5] else ""
    return f"${found[1]}{found[2].replace(',', '{,}')}{power}{found[4]}${marks}"
