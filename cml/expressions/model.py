"""A model as text, in Stata's, G7's or STATISTICA's notation: its parameters, its columns and its equation."""

import difflib
import functools
import itertools
import math
import re
from collections.abc import Sequence

from cml.data.derived import find_column
from cml.data.tables import Table
from cml.errors import InputError, unknown_name
from cml.expressions.conditions import resolved
from cml.expressions.g7 import regression_line, soft_constraint, starts_and_steps
from cml.expressions.graph import Graph, Term
from cml.expressions.parser import Parser
from cml.expressions.symbols import MISSING, Column, Combination, Text
from cml.expressions.tokens import Source, StataText, Token
from cml.expressions.varlists import columns_of, naming_stata_syntax, words_of

_NAME = r"[^\W\d]\w*"
_G7_PARAMETER = re.compile(r"a[0-9]{1,4}")
_NUMBERED_COLUMN = re.compile(r"[vV][0-9]{1,6}")
_BARE_START = 0.1  # STATISTICA's default
_ALIKE = 0.75  # one wrong letter in four


class ModelText:
    """Parses one or more texts that share parameters, on the columns of a table."""

    def __init__(self, table: Table) -> None:
        self.graph = Graph()
        self.starts: dict[str, float] = {}
        self._table, self._known_columns = table, table.names
        self._find_column = functools.partial(find_column, table)
        self._combinations: dict[str, Combination] = {}
        self._named: dict[str, Term] = {}
        self._in_braces = self._bare = False
        self.steps: list[float] = []  # G7's first steps
        self.soft_constraints: list[Term] = []
        self.absorbed = 0  # the coefficients of G7's inner regressions

    @property
    def parameters(self) -> list[str]:
        """In order of appearance; G7's by their numbers."""
        if self._in_braces or self._bare:
            return list(self.starts)
        return sorted(self.starts, key=lambda name: int(name[1:]))

    def equation(self, text: str) -> tuple[str, Term | None, Term]:
        """The left side as text and as a term (None for G7's "zero" and "last"), and the right side."""
        with naming_stata_syntax(text):
            label, left, right = self._equation(text)
        return label, left and self._resolved(left, text), self._resolved(right, text)

    def _resolved(self, term: Term, text: str) -> Term:
        return resolved(term, self._table, isinstance(text, StataText))

    def _equation(self, text: str) -> tuple[str, Term | None, Term]:
        self._bare = not any(map(self._marks_parameter, Source(text).tokens()))
        parser = self._after_helpers(text, regressing=True)
        bracketed = _wraps_everything(parser)
        if bracketed:
            parser.take()
        first, left = parser.peek(), None
        if first.text in ("zero", "last") and parser.peek(1).text == "=" and first.text not in self._known_columns:
            parser.take()
        else:
            before, left = set(self.starts), parser.expression()
            if self._bare and (unknown := [name for name in self.starts if name not in before]):
                raise parser.source.error(unknown_name("column", unknown[0], self._known_columns), first.position)
            if any(isinstance(key, str | Combination) for key in self.graph.symbols([left])):
                raise parser.source.error("the left side may hold no parameter", first.position)
        label = text[first.position : parser.peek().position].strip()
        parser.expect("=")
        right = parser.expression()
        if bracketed:
            parser.expect(")")
        if parser.peek().kind == "number":
            starts, self.steps = starts_and_steps(parser, len(self.starts))
            self.starts.update(zip(self.parameters, starts, strict=True))
        else:
            parser.accept(";")
            parser.finish()
        return label, left, right

    def _marks_parameter(self, token: Token) -> bool:
        numbered = token.kind == "name" and bool(_G7_PARAMETER.fullmatch(token.text))
        return token.kind == "braces" or (numbered and self._find_column(token.text) is None)

    def expression(self, text: str, **meanings: Term) -> Term:
        """An expression, in which some names may have given meanings."""
        self._named |= meanings
        with naming_stata_syntax(text):
            parser = self._after_helpers(text)
            term = parser.expression()
            parser.finish()
        return self._resolved(term, text)

    def expanded(self, term: Term) -> Term:
        """With each linear combination written out in its parameters."""
        symbol = self.graph.symbol
        sums = {
            combination: sum(
                (
                    symbol(name) * (1.0 if column is None else symbol(Column(column)))
                    for name, column in combination.terms
                ),
                self.graph.constant(0),
            )
            for combination in self._combinations.values()
        }
        return self.graph.substitute(term, sums) if sums else term

    def columns(self, *terms: Term) -> list[str]:
        keys = self.graph.symbols(map(self.expanded, terms))
        return [key.column for key in keys if isinstance(key, Column)]

    def _after_helpers(self, text: str, regressing: bool = False) -> Parser:
        """Read the lines ``f name = expression;`` that come first; before an equation, ``r`` and ``con`` lines too."""
        parser = Parser(Source(text), self.graph, self._resolve)
        for _ in range(sum(token[:2] == ("sign", ";") for token in parser.tokens[:-2])):
            command = parser.peek().text if regressing and parser.peek(1).text != "=" else ""
            if command == "r":
                parser.take()
                defined, coefficients = regression_line(parser)
                self._named, self.absorbed = self._named | defined, self.absorbed + coefficients
            elif command == "con" and parser.peek(1).kind == "number":
                parser.take()
                self.soft_constraints.append(soft_constraint(parser))
            else:
                self._define(parser)
            parser.expect(";")
        return parser

    def _define(self, parser: Parser) -> None:
        if parser.peek().text == "f" and parser.peek(1).kind == "name":
            parser.take()
        if parser.peek().kind != "name" or parser.peek(1).text != "=":
            raise parser.unexpected("a helper line such as 'f name = expression;'")
        name = parser.take().text
        parser.take()
        self._named[name] = parser.expression()

    def _resolve(self, token: Token) -> Term:
        name = token.text
        if token.kind in ("text", "missing"):
            return self.graph.symbol(MISSING if token.kind == "missing" else Text(name[1:-1]))
        if token.kind == "braces":
            self._in_braces = True
            return self._braces(name)
        if token.kind == "name" and name in self._named:
            return self._named[name]
        if token.kind != "coefficient" and (column := self._find_column(name)) is not None:
            return self.graph.symbol(Column(column))
        if name in self.starts or (token.kind == "name" and _G7_PARAMETER.fullmatch(name)):
            return self._parameter(name)
        if token.kind == "coefficient":
            raise InputError(unknown_name("parameter", name, list(self.starts)))
        if self._bare and _NUMBERED_COLUMN.fullmatch(name):
            return self.graph.symbol(Column(self._numbered_column(name)))
        if self._bare and token.kind == "name" and self._is_no_slip(name):
            return self._parameter(name, _BARE_START)
        # Stata lets a column's name be cut short while it stays unique.
        longer = [known for known in self._known_columns if known.startswith(name)]
        if len(longer) == 1 and len(name) >= 3 and not self._bare:
            return self.graph.symbol(Column(longer[0]))
        raise InputError(f"{unknown_name('column', name, self._known_columns)} A parameter goes in braces: {{{name}}}")

    def _numbered_column(self, name: str) -> str:
        """STATISTICA's v3 is the third column, unless the data's own names count in another way."""
        known, number = self._known_columns, int(name[1:])
        clash = any(_NUMBERED_COLUMN.fullmatch(own) and int(own[1:]) != at for at, own in enumerate(known, 1))
        if clash or not 1 <= number <= len(known):
            raise InputError(unknown_name("column", name, known))
        return known[number - 1]

    def _is_no_slip(self, name: str) -> bool:
        """A name that is nearly a column's would silently change the model."""
        return bool(re.fullmatch(_NAME, name)) and not difflib.get_close_matches(name, self._known_columns, 1, _ALIKE)

    def _parameter(self, name: str, start: float | None = None) -> Term:
        self.starts[name] = self.starts.get(name, 0.0) if start is None else start
        return self.graph.symbol(name)

    def _braces(self, inside: str) -> Term:
        if plain := re.fullmatch(rf"/?({_NAME})\s*(?:=(.*))?", inside, re.DOTALL):
            return self._parameter(plain[1], None if plain[2] is None else _start_value(plain[2]))
        linear = re.fullmatch(rf"({_NAME})\s*:(.*)", inside, re.DOTALL)
        if not linear:
            raise InputError("braces must hold {name}, {name=start} or {name: columns}")
        name = linear[1]
        columns = dict.fromkeys(column for word in words_of(linear[2]) for column in self._listed(word))
        if name not in self._combinations:
            if not columns:
                raise InputError(f"{{{name}:}} must first be declared with its columns")
            terms = tuple((self._new_parameter(name, column), column) for column in columns)
            self._combinations[name] = Combination(name, terms)
        if columns and list(columns) != [column for _, column in self._combinations[name].terms]:
            raise InputError(f"{{{name}:}} is declared twice, with different columns")
        return self.graph.symbol(self._combinations[name])

    def _listed(self, word: str) -> Sequence[str | None]:
        return [None] if word == "_cons" else columns_of(word, self._find_column, self._known_columns)

    def _new_parameter(self, combination: str, column: str | None) -> str:
        """With a name that is not yet in use."""
        stem = f"{combination}_{'cons' if column is None else column}"
        names = itertools.chain([stem], (f"{stem}_{number}" for number in itertools.count(2)))
        self._parameter(name := next(name for name in names if name not in self.starts))
        return name


def _start_value(text: str) -> float:
    try:
        if math.isfinite(value := float(text)):
            return value
    except ValueError:
        pass
    raise InputError(f"a start value must be a finite number, not {text.strip()!r}")


def _wraps_everything(parser: Parser) -> bool:
    """Whether the equation stands in brackets, as Stata has it."""
    depth = at = 0
    while (token := parser.peek(at)).kind != "end" and token[:2] != ("sign", "="):
        depth += (token[:2] == ("sign", "(")) - (token[:2] == ("sign", ")"))
        at += 1
    return depth > 0 and parser.peek().text == "(" and token.kind != "end"
