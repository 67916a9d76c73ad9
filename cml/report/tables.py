"""A report as data (facts, tables and notes), and its renderings."""

import html
import math
import re
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Grid:
    """A table of ready-made cells. The first column holds labels, and so does one without a heading."""

    headings: Sequence[str]
    rows: Sequence[Sequence[str]]

    def is_label(self, column: int) -> bool:
        return column == 0 or not self.headings[column]


@dataclass(frozen=True)
class Report:
    """``print`` gives plain text, and a notebook shows HTML."""

    title: str
    facts: Sequence[tuple[str, str]] = ()
    grids: Sequence[Grid] = ()
    notes: Sequence[str] = field(default_factory=tuple)
    ruled: bool = True

    def text(self) -> str:
        tables = [_text_grid(grid) for grid in self.grids]
        width = max([60, *(len(line) for table in tables for line in table)])
        label_width = max((len(label) for label, _ in self.facts), default=0)
        facts = [f"{label:<{label_width}}  {value}" for label, value in self.facts]
        notes = [
            part for note in self.notes for line in note.split("\n") for part in textwrap.wrap(line, max(width, 78))
        ]
        head = ([self.title, "=" * width] if self.ruled else [self.title]) if self.title else []
        sections = [[*head, *facts], *tables, notes]
        return "\n\n".join("\n".join(lines) for lines in sections if lines)

    def html(self) -> str:
        def cell(tag: str, text: str, left: bool) -> str:
            return f'<{tag} style="text-align: {"left" if left else "right"}">{html.escape(text)}</{tag}>'

        def row(grid: Grid, tag: str, cells: Sequence[str]) -> str:
            return "<tr>" + "".join(cell(tag, text, grid.is_label(at)) for at, text in enumerate(cells)) + "</tr>"

        parts = [f"<p><strong>{html.escape(self.title)}</strong></p>"] if self.title else []
        if self.facts:
            facts = (f"<tr>{cell('th', label, True)}{cell('td', value, True)}</tr>" for label, value in self.facts)
            parts.append(f"<table>{''.join(facts)}</table>")
        for grid in self.grids:
            body = "\n".join(row(grid, "td", cells) for cells in grid.rows)
            parts.append(
                f"<table>\n<thead>{row(grid, 'th', grid.headings)}</thead>\n<tbody>\n{body}\n</tbody>\n</table>"
            )
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "\n".join(parts)

    def markdown(self) -> str:
        def row(cells: Iterable[str]) -> str:
            return "| " + " | ".join(cells) + " |"

        parts = [f"**{_markdown(self.title)}**"] if self.title else []
        parts += (
            ["\n".join(f"- {_markdown(label)}: {_markdown(value)}" for label, value in self.facts)]
            if self.facts
            else []
        )
        for grid in self.grids:
            rule = row(":--" if grid.is_label(column) else "--:" for column in range(len(grid.headings)))
            parts.append(
                "\n".join(
                    [row(map(_markdown, grid.headings)), rule, *(row(map(_markdown, cells)) for cells in grid.rows)]
                )
            )
        return "\n\n".join([*parts, *map(_markdown, self.notes)]) + "\n"

    def latex(self) -> str:
        """Plain tabulars, which need no package."""

        def tabular(columns: str, head: Sequence[Sequence[str]], body: Sequence[Sequence[str]]) -> str:
            def lines(rows: Sequence[Sequence[str]]) -> list[str]:
                return [*(" & ".join(map(latex_text, cells)) + r" \\" for cells in rows), r"\hline"] if rows else []

            return "\n".join(
                [rf"\begin{{tabular}}{{{columns}}}", r"\hline", *lines(head), *lines(body), r"\end{tabular}"]
            )

        parts = [rf"\textbf{{{latex_text(self.title)}}}"] if self.title else []
        parts += [tabular("ll", [], self.facts)] if self.facts else []
        for grid in self.grids:
            columns = "".join("l" if grid.is_label(column) else "r" for column in range(len(grid.headings)))
            parts.append(tabular(columns, [grid.headings], grid.rows))
        return "\n\n".join([*parts, *map(latex_text, self.notes)]) + "\n"


_LATEX = str.maketrans(
    {sign: "\\" + sign for sign in "&%$#_{}"}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "`": r"\textasciigrave{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}", "*": "{*}", "\n": " "}
)


def latex_text(text: str) -> str:
    return f"$-${text[1:]}" if re.fullmatch(r"-[0-9][-+.0-9e]*", text) else text.translate(_LATEX)


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|#$~!]", r"\\\g<0>", html.escape(" ".join(text.split()), quote=False))


class Reported(ABC):
    """An object that shows itself as a report."""

    @abstractmethod
    def _report(self) -> Report: ...

    def summary(self) -> str:
        """Format the table as plain text, as ``print`` shows it.

        Returns
        -------
        str
        """
        return Text(self._report().text())

    def to_latex(self) -> str:
        """Format the table as LaTeX tabulars, which need no package.

        Returns
        -------
        str
        """
        return self._report().latex()

    def to_html(self) -> str:
        """Format the table as HTML, as a notebook shows it.

        Returns
        -------
        str
        """
        return self._report().html()

    def to_markdown(self) -> str:
        """Format the table as Markdown.

        Returns
        -------
        str
        """
        return self._report().markdown()

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()


def data_frame(columns: Mapping[str, Any], labels: Iterable[Any], kind: str = "parameter") -> Any:
    import pandas as pd

    if isinstance(labels, pd.Index):  # the data's own
        return pd.DataFrame(columns, index=labels if any(labels.names) or labels.nlevels > 1 else labels.rename(kind))
    return pd.DataFrame(columns, index=pd.Index(list(labels), name=kind))


def with_parameters(columns: Mapping[str, Any], names: Iterable[str], values: Iterable[Any]) -> dict[str, Any]:
    """A column per parameter after these, renamed where its name is taken."""
    named = zip(names, values, strict=True)
    return {**columns, **{f"{name}_parameter" if name in columns else name: column for name, column in named}}


class Text(str):
    """Text that shows itself without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)


def _text_grid(grid: Grid) -> list[str]:
    rows = [grid.headings, *grid.rows]
    widths = [max(len(row[column]) for row in rows) for column in range(len(grid.headings))]
    lines = [
        "  ".join(
            text.ljust(width) if grid.is_label(column) else text.rjust(width + 1)
            for column, (text, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    return [lines[0], "-" * max(map(len, lines)), *lines[1:]]


def number(value: float, decimals: int = 4) -> str:
    """Fixed decimals, or scientific notation where those would hide the digits; "." for a missing value."""
    if math.isnan(value):
        return "."
    if value == 0 or math.isinf(value) or min(0.1, 10.0 ** (2 - decimals)) <= abs(value) < 1e7:
        return f"{value + 0.0:.{decimals}f}"
    return f"{value:.{decimals + 2}f}" if 10.0**-decimals <= abs(value) < 1 else f"{value:.{max(decimals - 1, 1)}e}"


def fixed(value: float, decimals: int) -> str:
    return "." if math.isnan(value) else f"{round(value, decimals) + 0.0:.{decimals}f}"


def count(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "unknown"
    return f"{value:,.0f}" if abs(value - round(value)) < 1e-6 else f"{value:,.2f}"
