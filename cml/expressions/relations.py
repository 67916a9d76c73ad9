"""Constraints and functions of the parameters, written as text."""

from collections.abc import Callable
from typing import NamedTuple

from cml.errors import Code
from cml.expressions.functions import ONES
from cml.expressions.graph import Graph, Term
from cml.expressions.parser import SUM, Parser
from cml.expressions.tokens import Source

_RELATIONS = ("=", "==", ">=", "<=", ">", "<")


class Relation(NamedTuple):
    """``term = 0`` or ``term >= 0``. The term's symbols are parameter positions."""

    term: Term
    equality: bool
    text: str


def parse_relations(text: str, graph: Graph, locate: Callable[[str], int]) -> list[Relation]:
    """Read "a = 2*b" or a chain such as "0 <= a <= b"; commas or semicolons part several."""
    parser = _parameter_parser(Source(text, Code.BAD_CONSTRAINTS), graph, locate)
    relations = []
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
            if ONES in graph.symbols([term]):
                raise parser.source.error("@cum and @sum need rows of data", begin)
            if term.number is not None:
                raise parser.source.error("this constraint holds no parameter", begin)
            relations.append(Relation(term, sign[0] == "=", text[begin : parser.peek().position].strip()))
            begin, left, sign = middle, right, parser.accept(*_RELATIONS)
        if not parser.accept(",", ";"):
            parser.finish()
            return relations


def parse_function(text: str, graph: Graph, locate: Callable[[str], int]) -> Term:
    parser = _parameter_parser(Source(text), graph, locate)
    term = parser.expression()
    parser.finish()
    if ONES in graph.symbols([term]):
        raise parser.source.error("@cum and @sum need rows of data", 0)
    return term


def _parameter_parser(source: Source, graph: Graph, locate: Callable[[str], int]) -> Parser:
    return Parser(source, graph, lambda token: graph.symbol(locate(token.text)))
