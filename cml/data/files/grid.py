"""What the readers share: the options, a row of cells, and the names of columns."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from cml.errors import Code, InputError, listing

SAMPLE_ROWS = 200  # in which the layout must show


@dataclass(frozen=True)
class Options:
    """The options of ``read_table``."""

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
    """The cells of one row of a file, with the number of its first line."""

    line: int
    cells: list[str]
    span: int = 1  # lines, of which a quoted cell may take several
    written: str = ""  # the line itself, in the sample of a text file

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def next_line(self) -> int:
        return self.line + self.span

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


def fault(reason: str) -> InputError:
    """Make the error for a file that cannot be read."""
    return InputError(reason, Code.BAD_DATA_SET)


def usual_width(rows: Sequence[Row]) -> int:
    """Return the most common number of cells; of equally common ones, that of the later rows."""
    return Counter(len(row.cells) for row in reversed(rows[:SAMPLE_ROWS])).most_common(1)[0][0]


def column_names(names: Sequence[str] | None, width: int) -> list[str]:
    """Return a name for every column, with V and its number where it has none. Names may repeat."""
    if names is None:
        return [f"V{number:0{len(str(width))}}" for number in range(1, width + 1)]
    names = [names[0].lstrip("# "), *names[1:]]
    taken = set(names)
    return [name or f"V{number}{'_' * (f'V{number}' in taken)}" for number, name in enumerate(names, 1)]


def distinct(names: Sequence[str]) -> list[str]:
    """Make the names distinct: the second column named Price becomes "Price (2)"."""
    taken, seen, found = set(names), Counter[str](), []
    for name in names:
        seen[name] += 1
        found.append(name if seen[name] == 1 else copy_name(name, seen[name], taken))
    return found


def copy_name(name: str, number: int, taken: Collection[str] = ()) -> str:
    label = f"{name} ({number})"
    while label in taken:
        label += "_"
    return label


def note_repeats(frame: Any, names: Sequence[str]) -> Any:
    """Note each repeated name as a problem of the column that keeps it, so that it stops only a model that uses it."""
    for name, times in Counter(names).items():
        if times > 1 and name in frame:
            places = listing(number for number, other in enumerate(names, 1) if other == name)
            frame.attrs.setdefault("problems", {})[name] = (
                f"the column name {name!r} appears {'twice' if times == 2 else f'{times} times'}, in columns {places}, "
                "so it is ambiguous. Give each its own name in the file"
            )
    return frame
