"""What the readers share: the options, a row of cells, and the names of columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cml.errors import Code, InputError

SAMPLE_ROWS = 200  # in which the layout must show


@dataclass(frozen=True)
class Options:
    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    skip: int | None = None
    nrows: int | None = None


class Row(NamedTuple):
    line: int
    cells: list[str]
    span: int = 1  # lines, of which a quoted cell may take several

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def next_line(self) -> int:
        return self.line + self.span

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def fault(reason: str) -> InputError:
    return InputError(reason, Code.BAD_DATA_SET)


def usual_width(rows: Sequence[Row]) -> int:
    """The most common number of cells; of equally common ones, that of the later rows."""
    return Counter(len(row.cells) for row in reversed(rows[:SAMPLE_ROWS])).most_common(1)[0][0]


def column_names(names: list[str] | None, width: int) -> list[str]:
    if names is None:
        return [f"V{number:0{len(str(width))}}" for number in range(1, width + 1)]
    names = [names[0].lstrip("# "), *names[1:]]
    taken = set(names)
    names = [name or f"V{number}{'_' * (f'V{number}' in taken)}" for number, name in enumerate(names, 1)]
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise fault(f"the column name {repeated[0]!r} appears twice")
    return names
