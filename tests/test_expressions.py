import math

import numpy as np
import pytest
from scipy import stats

import cml
from cml.expressions.functions import FUNCTIONS
from cml.expressions.graph import Graph
from cml.expressions.parser import Parser
from cml.expressions.program import Program
from cml.expressions.relations import parse_relations
from cml.expressions.tokens import Source


def parse(text):
    graph = Graph()
    parser = Parser(Source(text), graph, lambda token: graph.symbol(token.text))
    term = parser.expression()
    parser.finish()
    return graph, term


def value(text, **symbols):
    graph, term = parse(text)
    return Program(graph, [term])(symbols)[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -9),
        ("2^a^2", 64),
        ("2**a**2", 512),
        ("a^-1*6", 2),
        ("1 - a - 1", -3),
        ("18/a/2", 3),
        ("1 + 2*a > 6 & a != 4 | 0", 1),
        ("!(a > 3) + 1", 2),
        ("cond(a == 3, 1e1, .5)", 10),
        ("max(1, a, 2) - min(a, 0)", 3),
        ("cos(_pi*a)", -1),
        ("lnnormalden(a, 1, 2)", stats.norm.logpdf(3, 1, 2)),
        ("normal(a)", stats.norm.cdf(3)),
        ("lnfactorial(a)", math.log(6)),
        ("invcloglog(cloglog(1/a))", 1 / 3),
    ],
)
def test_values(text, expected):
    assert value(text, a=3.0) == pytest.approx(expected)


CALLS = [
    f"{name}({', '.join(['a*b', 'b + a/3', 'a/b'][: function.fewest])})"
    for name, function in FUNCTIONS.items()
    if name not in ("@sum", "@cum", "float")
]


@pytest.mark.parametrize("text", [*CALLS, "a^b", "a/b - b", "normalden(a, b, a*b)"])
def test_first_and_second_derivatives_against_differences(text):
    graph, term = parse(text)
    point = {"a": 2.6 if text.startswith("acosh") else 0.6, "b": 0.7}
    for first, second in ("ab", "ba", "aa"):
        for function in (term, graph.derivative(term, graph.symbol(first))):
            program = Program(graph, [function, graph.derivative(function, graph.symbol(second))])
            ahead, behind = (program(point | {second: point[second] + step})[0] for step in (1e-6, -1e-6))
            assert program(point)[1] == pytest.approx((ahead - behind) / 2e-6, rel=1e-6, abs=1e-8)


def test_a_comparison_does_not_hide_an_undefined_value():
    assert np.isnan(value("cond(a > 0, 1, 2)", a=np.nan))


@pytest.mark.parametrize(
    ("text", "message", "position"),
    [
        ("a + * b", "expected a number, a name or '\\('", 5),
        ("exp(a", "expected '\\)', but the text ends", 6),
        ("a b", "expected an operator", 3),
        ("2*exq(a)", "did you mean 'exp'", 3),
        ("a + sqrt(a, b)", "at most 1", 5),
        ("a + {b", "never closed", 5),
        ("a $ b", "not allowed", 3),
    ],
)
def test_errors_point_at_the_place(text, message, position):
    with pytest.raises(cml.InputError, match=message) as caught:
        parse(text)
    assert str(caught.value).splitlines()[-1] == "    " + " " * (position - 1) + "^"


@pytest.mark.parametrize(
    "text", ["(" * 5000 + "a" + ")" * 5000, "-" * 5000 + "a", "a+" * 50_000 + "a", "a**" * 999 + "a"]
)
def test_limits(text):
    with pytest.raises(cml.InputError, match="limit"):
        parse(text)


def test_a_long_sum_needs_no_recursion():
    graph, term = parse(" + ".join(f"{k}*a" for k in range(1500)))
    assert graph.derivative(term, graph.symbol("a")).number == sum(range(1500))


def test_chains_of_relations():
    found = parse_relations("0 <= a <= b; a = 1", Graph(), lambda name: {"ab".index(name): name})
    assert [(relation.text, relation.equality) for relation in found] == [
        ("0 <= a", False),
        ("a <= b", False),
        ("a = 1", True),
    ]
