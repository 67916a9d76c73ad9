"""From a table to the checked columns of a count or duration model."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cml.arrays import Array, every, some
from cml.data.design import SCALAR, Design
from cml.data.formulas.formula import Formula
from cml.data.per_row import per_row
from cml.data.rows import Rows
from cml.data.sources import Source
from cml.data.streaming import NoRowsLeft, stream
from cml.data.tables import Table
from cml.errors import Code, InputError, describe_rows
from cml.problem.indices.equations import Equations
from cml.problem.indices.objective import IndexColumns
from cml.problem.indices.selection import filter_columns, row_filter
from cml.problem.weights import checked_weights, read_weights
from cmlcount.laws.family import Family, refuse
from cmlcount.settings import CountSettings

_ADVICE = 'Pass miss="drop" to leave those rows out'
_PER_ROW = {"censor": "censor", "fix": "the exposure", "weight": "weight", "cluster": "cluster"}


@dataclass(frozen=True)
class Specification:
    """A law, the columns of its outcomes, and a formula for each of its equations."""

    family: Family
    outcomes: Sequence[str]
    formulas: Sequence[Formula]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for formula in self.formulas for name in formula.columns))

    def designs(self, table: Table) -> list[Design]:
        built = {id(formula): formula for formula in self.formulas}
        designs = {key: formula.design(table) for key, formula in built.items()}
        return [designs[id(formula)] for formula in self.formulas] + [SCALAR] * bool(self.family.scalar)

    def offsets(self, exposure: Array | None) -> list[Array | None]:
        logs = None if exposure is None else np.log(exposure)
        count = len(self.formulas) + bool(self.family.scalar)
        return [logs if number in self.family.exposed else None for number in range(count)]

    def equations(self, exposure: Array | None) -> Equations:
        parts: list[Formula | Design] = [*self.formulas, *[SCALAR] * bool(self.family.scalar)]
        return Equations(
            (*self.family.equations, self.family.scalar or "")[: len(parts)], parts, self.offsets(exposure)
        )

    def parameter_names(self, designs: Sequence[Design]) -> list[str]:
        family = self.family
        return [
            equation if design.is_scalar and equation == family.dispersion else f"{equation}.{column}"
            for equation, design in zip((*family.equations, family.scalar or ""), designs, strict=False)
            for column in design.names
        ]


@dataclass(frozen=True)
class Sample:
    """The rows that take part. Per-row values in ``settings`` refer to these rows."""

    table: Table
    columns: IndexColumns
    outcomes: list[Array]
    observed: Array | None
    exposure: Array | None
    settings: CountSettings
    rows: Rows
    tallies: list[float]  # rows dropped, the weight and the rows censored, then the family's own


def draw_sample(specification: Specification, table: Table, settings: Any) -> Sample:
    family = specification.family
    given = {
        name: per_row(value, table, settings, label, table.count)
        for name, label in _PER_ROW.items()
        if (value := getattr(settings, name)) is not None
    }
    wanted = row_filter(settings.where, table)
    # Plain columns are searched for gaps only once the fit stumbles, which saves a pass over the data.
    lazily = (
        settings.miss != "drop"
        and settings.where is None
        and all(formula.is_plain for formula in specification.formulas)
    )
    named = [*specification.outcomes, *(() if lazily else specification.variables)]
    named += [value for name in _PER_ROW if isinstance(value := getattr(settings, name), str)]
    # Reading one column of a wide matrix costs as much as reading them all, so it is done once.
    outcomes = [np.ascontiguousarray(table.numbers(name)) for name in specification.outcomes]
    gaps = table.incomplete_rows(named[len(outcomes) :]) | np.isnan(outcomes).any(axis=0)
    for name, column in given.items():
        rows = column.missing & wanted
        if rows.any() and settings.miss != "drop" and not isinstance(getattr(settings, name), str):
            code = Code.BAD_WEIGHTS if name == "weight" else Code.UNDEFINED_AT_START
            raise InputError(f"{_PER_ROW[name]} is missing in {describe_rows(np.flatnonzero(rows))}. {_ADVICE}", code)
        gaps |= rows
    gaps &= wanted
    if some(gaps) and settings.miss != "drop":
        refuse_gaps(specification, table, named, wanted)
    if not some(kept := wanted & ~gaps):
        if not wanted.any():
            raise NoRowsLeft("no row passes where", Code.BAD_DATA_SET)
        raise NoRowsLeft("every row has a missing value", Code.UNDEFINED_AT_START)

    # Checked before any row is dropped, so that messages count rows as the user does.
    values = {name: column.labels() if name == "cluster" else column.numbers() for name, column in given.items()}
    counted = (
        kept & (checked_weights(np.where(kept, values["weight"], 1.0), table.count) > 0) if "weight" in values else kept
    )
    family.check(outcomes, specification.outcomes, counted, values.get("censor"))
    tallies = family.tally(outcomes, counted, values.get("censor"))
    if "fix" in values:
        refuse(kept & ~((values["fix"] > 0) & (values["fix"] < np.inf)), "the exposure must be positive, but is not")
    if not every(counted):  # rows of weight 0 stay, and must be harmless
        outcomes = [np.where(counted | ((y >= 0) & (y < np.inf)), y, 1.0) for y in outcomes]

    if not every(kept):
        places = np.flatnonzero(kept)
        table, outcomes = table.subset(places), [y[places] for y in outcomes]
        values = {name: column[places] for name, column in values.items()}
    observed, exposure = values.pop("censor", None), values.pop("fix", None)
    columns = IndexColumns(
        family.prepare(outcomes, observed), specification.designs(table), specification.offsets(exposure)
    )
    settings = settings.replace(**values)
    laid_out = columns.rows(table.count, read_weights(settings, None, table.count), settings)
    laid_out.labels = values.get("cluster")
    weights = 1.0 if laid_out.weights is None else laid_out.weights
    censored = np.zeros(0) if observed is None else (1 - observed) * weights
    tallies = [int(np.count_nonzero(gaps)), float(censored.sum()), int(np.count_nonzero(censored)), *tallies]
    return Sample(table, columns, outcomes, observed, exposure, settings, laid_out, tallies)


def open_sample(specification: Specification, data: Table | Source, settings: CountSettings) -> Sample:
    """For a Source the columns are those of a sample, while ``rows`` and ``tallies`` cover everything."""
    if isinstance(data, Table):
        sample = draw_sample(specification, data, settings)
    else:
        named = [value for value in (settings.censor, settings.fix) if value is not None]
        if not all(isinstance(value, str) for value in named):
            raise InputError("with streamed or distributed data, censor and the exposure must name columns")
        columns = [
            *specification.outcomes,
            *specification.variables,
            *named,
            *filter_columns(settings.where, data.head()),
        ]
        build, keep = functools.partial(draw_sample, specification), functools.partial(row_filter, settings.where)
        part, rows, tallies = stream(data, columns, specification.formulas, build, settings, keep)
        sample = replace(part, settings=settings, rows=rows, tallies=list(tallies))
    specification.family.check_tallies(sample.tallies[3:], specification.outcomes)
    return sample


def refuse_gaps(
    specification: Specification, table: Table, others: Sequence[str] = (), among: Array | bool = True
) -> None:
    table.refuse_missing(list(dict.fromkeys([*others, *specification.variables])), _ADVICE, among)
