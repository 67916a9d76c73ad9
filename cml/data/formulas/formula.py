"""Turning the right side of a formula into a design matrix.

The factors are computed here, and formulaic codes the categories and multiplies out the interactions.
"""

import ast
import copy
import dataclasses
import math
import re
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.columns import Column
from cml.data.design import INTERCEPT, Design
from cml.data.formulas.code import ACROSS_ROWS, Code, Interpreter
from cml.data.formulas.groups import is_group_effect, with_all_levels, with_two_levels
from cml.data.formulas.schema import Schema, check_level_count, is_category
from cml.data.formulas.terms import check_length, read_terms
from cml.data.limits import MOST_PARAMETERS
from cml.data.sparse import MANY_DUMMIES, SparseRegressors, as_dense
from cml.data.tables import Table
from cml.errors import InputError, describe_rows

_PLAIN_NAME = re.compile(r"[^\W\d]\w*")


class Formula:
    """A right side such as ``educ + C(region) + np.log(income)``, with a constant unless it says ``- 1``."""

    _terms: list[list[str]] | None  # the factors of each term; those without a code are numbers
    _codes: dict[str, Code]

    def __init__(self, text: str, table: Table) -> None:
        check_length(text)
        self._begin(text, [name for term in text.split("+") if (name := term.strip()) != "1"] if text.strip() else [])
        # A sum of numeric columns needs neither formulaic nor a copy of the data.
        if all(_PLAIN_NAME.fullmatch(name) and table.is_numeric(name) for name in self.columns):
            return
        terms = read_terms(text, table.names)
        self._terms = [[factor.text for factor in term] for term in terms]
        self._codes = {
            factor.text: Code.of_column(factor.text) if factor.kind == "lookup" else Code(factor.text)
            for factor in dict.fromkeys(factor for term in terms for factor in term)
            if factor.kind != "literal"
        }
        self._list_columns()
        for name in self.columns:
            table.position(name)

    def _begin(self, text: str, columns: Sequence[str]) -> None:
        self.text, self.columns = text, list(dict.fromkeys(columns))
        self._terms, self._codes = None, {}
        self._schema = Schema()
        self._coding: Any = None
        self._names: list[str] = []

    def _list_columns(self) -> None:
        self.columns = list(dict.fromkeys(name for code in self._codes.values() for name in code.columns))

    @classmethod
    def of_columns(cls, columns: Sequence[str]) -> "Formula":
        """Make the formula of a constant and these numeric columns, whatever their names look like."""
        formula = object.__new__(cls)
        formula._begin(" + ".join(columns), ())
        formula.columns = list(columns)
        return formula

    @property
    def is_plain(self) -> bool:
        """Whether it is a sum of numeric columns, which needs no formulaic."""
        return self._terms is None

    def rewritten(self, change: Callable[[Code], Code]) -> "Formula":
        """Return a formula with the same terms, levels and states, and ``change(code)`` for each factor."""
        other = copy.copy(self)
        other._codes = {text: change(code) for text, code in self._codes.items()}
        if not self.is_plain:
            other._list_columns()
        return other

    def refuse_stateful(self) -> None:
        """Raise InputError for a term that depends on all rows, and so cannot be streamed."""
        for term, code in self._codes.items():
            if code.calls & ACROSS_ROWS:
                raise InputError(
                    f"the term {term} depends on all rows, so it needs the data in memory; store it as a column"
                )

    def rows_of_each_level(self, table: Table) -> Iterator[Array]:
        """Yield, for each category, one row of each level that it takes in this part of the data."""
        for text, code in self._codes.items():
            if code.is_category or isinstance(code.subject, ast.Name):
                with np.errstate(all="ignore"):
                    value = Interpreter(table.column, {}).value(code.subject)
                if isinstance(value, Column) and is_category(code, value):
                    rows = np.unique(value.category()[0], return_index=True)[1]
                    check_level_count(text, len(rows))
                    yield rows

    def levels(self, column: str) -> list[Any] | None:
        """Return the levels of a column that the formula treats as a category, the base first; or else None."""
        for text, code in self._codes.items():
            levels = self._schema.levels.get(text)
            if levels is not None and isinstance(code.subject, ast.Name) and code.subject.id == column:
                coded = " ".join(self._names)
                return sorted(levels, key=lambda level: f"{text}[T.{level}]" in coded)
        return None

    def design(self, table: Table) -> Design:
        """Return the design matrix for a table. The first call fixes the schema for later ones."""
        if self._terms is None:
            plain = Design.from_columns(table, self.columns)
            return dataclasses.replace(plain, names=_apart_from_constant(plain.names))
        factors = {text: self._schema.evaluate(code, table) for text, code in self._codes.items()}
        levels, terms = self._schema.levels, self._terms
        groups = {
            text: factors[text] for text, code in self._codes.items() if is_group_effect(code, levels.get(text), terms)
        }
        is_sparse = self._count_dummies(terms, groups) >= MANY_DUMMIES
        shortened = {text: with_two_levels(factor) for text, factor in groups.items()}
        matrix = self._materialise(factors | shortened, table.count, terms, "sparse" if is_sparse else "numpy")
        if not (names := list(map(str, matrix.model_spec.column_names))):
            raise InputError(f"the formula {self.text!r} has no terms")
        if names == [INTERCEPT] and INTERCEPT not in self._codes:
            return Design((INTERCEPT,), constant=True)
        values = matrix.__wrapped__ if is_sparse else np.asarray(matrix, dtype=float)
        for at in np.flatnonzero(~np.isfinite(values.sum(axis=0)).ravel()):
            if len(rows := np.flatnonzero(~np.isfinite(as_dense(values[:, [at]])))):
                raise InputError(f"the term {names[at]} is not finite in {describe_rows(rows)}")
        self._names, parts = with_all_levels(names, values, groups)
        names_shown = _apart_from_constant(tuple(self._names))
        return Design(names_shown, (SparseRegressors.of(parts) if is_sparse or groups else values,))

    def _materialise(self, factors: dict[str, Any], count: int, terms: list[list[str]], output: str) -> Any:
        """Let formulaic build the matrix from computed factors, with the coding of the first call."""
        import pandas as pd
        from formulaic import SimpleFormula
        from formulaic.errors import FormulaicError
        from formulaic.parser.types import Factor, Term

        rows = pd.DataFrame(index=pd.RangeIndex(count))
        try:
            with np.errstate(all="ignore"):
                if self._coding is not None:
                    return self._coding.get_model_matrix(rows, context=factors)
                found = [
                    Term(Factor(text, eval_method="lookup" if text in factors else "literal") for text in term)
                    for term in terms
                ]
                matrix = SimpleFormula(found).get_model_matrix(rows, context=factors, na_action="ignore", output=output)
        except (FormulaicError, ValueError, TypeError, KeyError, IndexError) as error:
            raise InputError(f"cannot build the formula {self.text!r}: {error}") from None
        self._coding = matrix.model_spec
        return matrix

    def _count_dummies(self, terms: list[list[str]], groups: Container[str]) -> int:
        """Estimate how many columns the categories add, other than these groups. Too many parameters are refused."""
        levels = self._schema.levels
        widths = [math.prod(max(len(levels.get(text) or ()) - 1, 1) for text in term) for term in terms]
        if sum(widths) > MOST_PARAMETERS:
            raise InputError(
                f"the formula has about {sum(widths):,} parameters, {max(widths):,} of them from "
                f"{':'.join(terms[widths.index(max(widths))])}, and the limit is {MOST_PARAMETERS:,}"
            )
        return sum(width - 1 for width, term in zip(widths, terms, strict=True) if term[0] not in groups)


def _apart_from_constant(names: tuple[str, ...]) -> tuple[str, ...]:
    """Rename a column that is called Intercept, since the constant comes first and keeps that name."""
    if names.count(INTERCEPT) < 2:
        return names
    return (names[0], *(f"I({name})" if name == INTERCEPT else name for name in names[1:]))
