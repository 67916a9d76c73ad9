"""Constraints and functions of the parameters, written as text."""

import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from cml.errors import Code, listing
from cml.expressions.functions import ONES
from cml.expressions.graph import Graph, Term
from cml.expressions.parser import SUM, Parser
from cml.expressions.tokens import Source, Token

_RELATIONS = ("=", "==", ">=", "<=", ">", "<")
_FACTOR = re.compile(r"`[^`]*`|(?<![\w.])((?:\w+\.)?C\(\w+\))(?!\[)")  # which would pass for a call


class Relation(NamedTuple):
    """``term = 0`` or ``term >= 0``. The term's symbols are parameter positions."""

    term: Term
    equality: bool
    text: str


def parse_relations(text: str, graph: Graph, members: Callable[[str], Mapping[int, str]]) -> list[Relation]:
    """Read "a = 2*b" or a chain such as "0 <= a <= b"; commas or semicolons part several.

    A name may stand for several ``members``, by position and name. The relation then holds for each in turn.
    """
    text = _FACTOR.sub(
        lambda found: found[0] if found[1] is None else f"`{found[1]}`", Source(text, Code.BAD_CONSTRAINTS).text
    )
    wholes: dict[str, Mapping[int, str]] = {}

    def resolve(token: Token) -> Term:
        if len(found := members(token.text)) == 1:
            return graph.symbol(next(iter(found)))
        wholes[token.text] = found
        return graph.symbol(token.text)

    parser, relations = Parser(Source(text, Code.BAD_CONSTRAINTS), graph, resolve), []
    while True:
        begin = parser.peek().position
        left = parser.expression(SUM)
        sign = parser.accept(*_RELATIONS)
        if sign is None:
            raise parser.unexpected("'=', '>=' or '<='")
        while sign:
            middle = parser.peek().position
            right = parser.expression(SUM)
            term = right - left if sign[0] == "<" else left - right
            if ONES in (keys := graph.symbols([term])):
                raise parser.source.error("@cum and @sum need rows of data", begin)
            if term.number is not None:
                raise parser.source.error("this constraint holds no parameter", begin)
            used = {key: wholes[key] for key in keys if isinstance(key, str)}
            if len({len(found) for found in used.values()}) > 1:
                raise parser.source.error(f"{listing(used)} differ in their numbers of entries", begin)
            relations += _for_each(Relation(term, sign[0] == "=", text[begin : parser.peek().position].strip()), used)
            begin, left, sign = middle, right, parser.accept(*_RELATIONS)
        if not parser.accept(",", ";"):
            parser.finish()
            return relations


def _for_each(relation: Relation, wholes: Mapping[str, Mapping[int, str]]) -> list[Relation]:
    graph, relations = relation.term.graph, []
    for entries in zip(*(found.items() for found in wholes.values()), strict=True):
        term = graph.substitute(
            relation.term, {key: graph.symbol(place) for key, (place, _) in zip(wholes, entries, strict=True)}
        )
        relations.append(
            Relation(term, relation.equality, f"{relation.text} for {listing(name for _, name in entries)}")
        )
    return relations or [relation]


def parse_function(text: str, graph: Graph, locate: Callable[[str], int]) -> Term:
    parser = Parser(Source(text), graph, lambda token: graph.symbol(locate(token.text)))
    term = parser.expression()
    parser.finish()
    if ONES in graph.symbols([term]):
        raise parser.source.error("@cum and @sum need rows of data", 0)
    return term
