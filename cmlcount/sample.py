"""Reading a count or duration model's columns from the data, and checking them."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cml.arrays import Array, every, some
from cml.data.base_source import Source
from cml.data.design import SCALAR, Design
from cml.data.formulas.formula import Formula
from cml.data.per_row import counted
from cml.data.rows import Rows
from cml.data.streaming import stream
from cml.data.tables import Table
from cml.errors import InputError
from cml.problem.indices.equations import Equations, Offset
from cml.problem.indices.objective import IndexColumns
from cml.problem.sample.sample import PER_ROW, Sample, Selection
from cml.problem.sample.selecting import ADVICE, Needs, select_sample
from cml.problem.sample.where import filter_columns, row_filter
from cml.settings import Settings
from cmlcount.distributions.family import Family, refuse
from cmlcount.settings import CountSettings


@dataclass(frozen=True)
class Specification:
    """A distribution, the columns of its outcomes, and a formula for each of its equations."""

    family: Family
    outcomes: Sequence[str]
    formulas: Sequence[Formula]

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys(name for formula in self.formulas for name in formula.columns))

    def designs(self, table: Table) -> list[Design]:
        """The design matrix of each index. Equations with the same formula share one."""
        built = {id(formula): formula for formula in self.formulas}
        designs = {key: formula.design(table) for key, formula in built.items()}
        return [designs[id(formula)] for formula in self.formulas] + [SCALAR] * bool(self.family.scalar)

    def offsets(self, exposure: Array | None) -> list[Array | None]:
        """For each index, the logarithm of the exposure, or None if it has no offset."""
        logs = None if exposure is None else np.log(exposure)
        count = len(self.formulas) + bool(self.family.scalar)
        return [logs if number in self.family.exposure_indices else None for number in range(count)]

    def equations(self, exposure: str | Array | None) -> Equations:
        """The linear predictors, from which predictions and marginal effects are computed."""
        family = self.family
        parts: list[Formula | Design] = [*self.formulas, *[SCALAR] * bool(family.scalar)]
        offset = None if exposure is None else Offset(exposure, exposure=True)
        offsets = [offset if number in family.exposure_indices else None for number in range(len(parts))]
        return Equations((*family.equations, family.scalar or "")[: len(parts)], parts, offsets)

    def parameter_names(self, designs: Sequence[Design]) -> list[str]:
        """Names such as ``mean.age``. A dispersion without regressors has its equation's name alone."""
        family = self.family
        return [
            equation if design.is_scalar and equation == family.dispersion else f"{equation}.{column}"
            for equation, design in zip((*family.equations, family.scalar or ""), designs, strict=False)
            for column in design.names
        ]


@dataclass(frozen=True)
class CountData:
    """The model's columns on the rows of its sample."""

    sample: Sample
    columns: IndexColumns
    outcomes: list[Array]
    observed: Array | None
    exposure: Array | None
    rows: Rows
    tallies: list[float]  # rows dropped, the weight and the rows censored, then the family's own


def read_data(specification: Specification, selection: Selection, table: Table, settings: Settings) -> CountData:
    """Select the estimation sample from a table in memory, check its values, and build the model's columns."""
    family = specification.family
    # Plain columns are searched for missing values only if the likelihood is undefined, which saves a pass.
    defers_missing_check = selection.where is None and not selection.drop
    defers_missing_check &= all(formula.is_plain for formula in specification.formulas)
    used = [*specification.outcomes, *specification.variables]
    sample = select_sample(table, settings, selection, Needs(() if defers_missing_check else used))
    # Reading one column of a wide matrix costs as much as reading them all, so it is done once.
    outcomes = [np.ascontiguousarray(table.numbers(name)) for name in specification.outcomes]
    if defers_missing_check and some(np.isnan(outcomes)):
        table.refuse_missing(used, ADVICE)

    # Checked on all the rows given, so that messages count rows as the user does.
    kept = np.ones(table.count, dtype=bool) if sample.kept is None else sample.kept
    given = {
        name: counted(sample.columns[name][0], table.count, PER_ROW[name], "rows").numbers()
        for name in ("weight", "censor", "fix")
        if name in sample.columns
    }
    contributing = kept & (given["weight"] > 0) if "weight" in given else kept
    family.check(outcomes, specification.outcomes, contributing, given.get("censor"))
    row_counts = family.count_rows(outcomes, contributing, given.get("censor"))
    if "fix" in given:
        refuse(kept & ~((given["fix"] > 0) & (given["fix"] < np.inf)), "the exposure must be positive, but is not")
    if not every(contributing):  # rows of weight 0 stay, so they need a finite log-likelihood
        outcomes = [np.where(contributing | ((y >= 0) & (y < np.inf)), y, 1.0)[kept] for y in outcomes]

    observed, exposure, count = sample.numbers("censor"), sample.numbers("fix"), sample.rows.count
    columns = IndexColumns(
        family.prepare(outcomes, observed), specification.designs(sample.rows), specification.offsets(exposure)
    )
    rows = columns.rows(count, sample.weights(count), settings)
    censored = np.zeros(0) if observed is None else (1 - observed) * (1.0 if rows.weights is None else rows.weights)
    row_counts = [sample.dropped, float(censored.sum()), int(np.count_nonzero(censored)), *row_counts]
    return CountData(sample, columns, outcomes, observed, exposure, rows, row_counts)


def open_data(
    specification: Specification, data: Table | Source, settings: CountSettings, selection: Selection
) -> CountData:
    """Read the model's data from a table, or from a file or cluster in parts.

    In the second case the columns are those of a few rows, while ``rows`` and ``tallies`` cover everything.
    """
    build = functools.partial(read_data, specification, selection)
    if isinstance(data, Table):
        found = build(data, settings)
    else:
        named = [value for value in (settings.censor, settings.fix) if value is not None]
        if not all(isinstance(value, str) for value in named):
            raise InputError("with streamed or distributed data, censor and the exposure must name columns")
        columns = [*specification.outcomes, *specification.variables, *named]
        columns += filter_columns(selection.where, data.head())
        keep = functools.partial(row_filter, selection.where)
        pilot, rows, row_counts = stream(data, columns, specification.formulas, build, settings, keep)
        sample = Sample(data, settings, table=pilot.sample.table, dropped=int(row_counts[0]))
        found = replace(pilot, sample=sample, rows=rows, tallies=list(row_counts))
    specification.family.check_row_counts(found.tallies[3:], specification.outcomes)
    return found
