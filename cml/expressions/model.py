"""A model as text, in Stata's or G7's notation: its parameters, its columns and its equation."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

from cml.errors import InputError, unknown_name
from cml.expressions.graph import Graph, Term
from cml.expressions.parser import Parser
from cml.expressions.tokens import Source, Token

_NAME = r"[^\W\d]\w*"
_G7_PARAMETER = re.compile(r"a[0-9]{1,4}")


class Column(NamedTuple):
    """The key of a data column's symbol. A parameter's key is its name."""

    column: str


class Combination(NamedTuple):
    """The key of ``{name: columns}``, with the column (None for a constant) of each of its parameters."""

    name: str
    terms: tuple[tuple[str, str | None], ...]


class ModelText:
    """Parses one or more texts that share parameters. ``find_column`` gives a column's own name, or None."""

    def __init__(self, find_column: Callable[[str], str | None], known_columns: list[str]) -> None:
        self.graph = Graph()
        self.starts: dict[str, float] = {}
        self._find_column = find_column
        self._known_columns = known_columns
        self._combinations: dict[str, Combination] = {}
        self._named: dict[str, Term] = {}
        self._in_braces = False

    @property
    def parameters(self) -> list[str]:
        """In order of appearance; G7's by their numbers."""
        return list(self.starts) if self._in_braces else sorted(self.starts, key=lambda name: int(name[1:]))

    def equation(self, text: str) -> tuple[str, Term | None, Term]:
        """The left side as text and as a term (None for G7's "zero" and "last"), and the right side."""
        parser = self._after_helpers(text)
        bracketed = _wraps_everything(parser)
        if bracketed:
            parser.take()
        first, left = parser.peek(), None
        if first.text in ("zero", "last") and parser.peek(1).text == "=" and first.text not in self._known_columns:
            parser.take()
        else:
            left = parser.expression()
            if any(isinstance(key, str | Combination) for key in self.graph.symbols([left])):
                raise parser.source.error("the left side may hold no parameter", first.position)
        label = text[first.position : parser.peek().position].strip()
        parser.expect("=")
        right = parser.expression()
        if bracketed:
            parser.expect(")")
        parser.accept(";")
        parser.finish()
        return label, left, right

    def expression(self, text: str, **meanings: Term) -> Term:
        """An expression, in which some names may have given meanings."""
        self._named |= meanings
        parser = self._after_helpers(text)
        term = parser.expression()
        parser.finish()
        return term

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

    def _after_helpers(self, text: str) -> Parser:
        """Read the lines ``f name = expression;`` that come first."""
        parser = Parser(Source(text), self.graph, self._resolve)
        for _ in range(sum(token[:2] == ("sign", ";") for token in parser.tokens[:-2])):
            if parser.peek().text == "f" and parser.peek(1).kind == "name":
                parser.take()
            if parser.peek().kind != "name" or parser.peek(1).text != "=":
                raise parser.unexpected("a helper line such as 'f name = expression;'")
            name = parser.take().text
            parser.take()
            self._named[name] = parser.expression()
            parser.expect(";")
        return parser

    def _resolve(self, token: Token) -> Term:
        name = token.text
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
        # Stata lets a column's name be cut short while it stays unique.
        longer = [known for known in self._known_columns if known.startswith(name)]
        if len(longer) == 1 and len(name) >= 3:
            return self.graph.symbol(Column(longer[0]))
        raise InputError(f"{unknown_name('column', name, self._known_columns)} A parameter goes in braces: {{{name}}}")

    def _parameter(self, name: str, start: float | None = None) -> Term:
        self.starts[name] = self.starts.get(name, 0.0) if start is None else start
        return self.graph.symbol(name)

    def _braces(self, inside: str) -> Term:
        if plain := re.fullmatch(rf"/?({_NAME})\s*(?:=(.*))?", inside, re.DOTALL):
            return self._parameter(plain[1], None if plain[2] is None else _start_value(plain[2]))
        linear = re.fullmatch(rf"({_NAME})\s*:(.*)", inside, re.DOTALL)
        if not linear:
            raise InputError("braces must hold {name}, {name=start} or {name: columns}")
        name, words = linear[1], [word.strip("`") for word in re.findall(r"`[^`]*`|\S+", linear[2])]
        if words:
            terms = tuple(dict.fromkeys(map(self._linear_term, [name] * len(words), words)))
            if self._combinations.setdefault(name, Combination(name, terms)).terms != terms:
                raise InputError(f"{{{name}:}} is declared twice, with different columns")
            for parameter, _ in terms:
                self._parameter(parameter)
        elif name not in self._combinations:
            raise InputError(f"{{{name}:}} must first be declared with its columns")
        return self.graph.symbol(self._combinations[name])

    def _linear_term(self, name: str, word: str) -> tuple[str, str | None]:
        if word == "_cons":
            return f"{name}_cons", None
        column = self._find_column(word)
        if column is None:
            raise InputError(unknown_name("column", word, self._known_columns))
        return f"{name}_{column}", column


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
