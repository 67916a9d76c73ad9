"""From a formula's text to its terms. formulaic parses it, once its size is known to be sane."""

import keyword
import math
import re
from collections.abc import Container
from typing import Any, NamedTuple

from cml.data.limits import MOST_CHARACTERS, MOST_PRODUCTS, MOST_TERMS
from cml.errors import InputError, warn

_WORDS = re.compile(r"""'[^']*'|"[^"]*"|%in%|`([^`]*)`|(\w+)""")
_OF_SYNTAX = ("True", "False", "None", "not")
_HIDDEN = "_is_a_keyword_"


def check_length(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")


class Factor(NamedTuple):
    text: str
    kind: str  # "lookup" for a column's name, "python" for code, "literal" for a number


def read_terms(text: str, columns: Container[str]) -> list[list[Factor]]:
    """A column may be named like a Python keyword, which formulaic cannot parse in code."""

    def hide(found: re.Match[str]) -> str:
        word = found[1] or found[2]
        hidden = word and keyword.iskeyword(word) and (found[1] or (word in columns and word not in _OF_SYNTAX))
        return f"{word}{_HIDDEN}" if hidden else found[0]

    def shown(factor: Any) -> Factor:
        kind = factor.eval_method.value
        return Factor(re.sub(rf"(\w+){_HIDDEN}", r"\1" if kind == "lookup" else r"`\1`", factor.expr), kind)

    return [[shown(factor) for factor in term.factors] for term in _parse(_WORDS.sub(hide, text), text)]


def _parse(hidden: str, text: str) -> Any:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    try:
        _count_terms(DefaultFormulaParser().get_ast(hidden), text)
        parsed = formulaic.Formula(hidden)
    except (InputError, Warning):
        raise
    except Exception as error:  # its parser lets syntax and recursion errors through
        reason = str(error).split("\n")[0]
        raise InputError(f"cannot read the formula {text!r}: {reason}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(f"expected the right side of one formula, without '~' or '|', but got {text!r}")
    if len(parsed) > MOST_TERMS:
        raise _too_many(text)
    return parsed


def _too_many(text: str) -> InputError:
    return InputError(
        f"the formula {text[:80]!r} multiplies out to too many terms: the limit is {MOST_TERMS:,}, from at most "
        f"{MOST_PRODUCTS:,} products. For a power of a column, write I(x**2)"
    )


def _count_terms(tree: Any, text: str) -> None:
    """Children before their parents, without recursion: a long sum is a deep tree."""
    order, counts = [tree], dict[int, float]()
    for node in order:
        order += getattr(node, "args", ())
    for node in reversed(order):
        sizes = [counts[id(part)] for part in getattr(node, "args", ())]
        symbol = node.operator.symbol if sizes else ""
        count = sum(sizes) or 1.0
        if symbol in ("**", "^"):
            count = _count_power(node, sizes[0])
        elif symbol in (":", "*"):
            count = math.prod(sizes) + count * (symbol == "*")
        if count > (MOST_PRODUCTS if symbol != "*" else 2 * MOST_TERMS):
            raise _too_many(text)
        counts[id(node)] = count


def _count_power(node: Any, base: float) -> float:
    term, power = (getattr(part, "token", "") for part in node.args)
    if not power.isdecimal():
        return base
    if len(power) > 2:
        return math.inf
    if term and int(power) > 1:
        term = term.replace(_HIDDEN, "")
        name = term if term.isidentifier() or "(" in term else f"`{term}`"
        warn(
            f"in a formula, {name}{node.operator.symbol}{power} means interactions and is just {name}. "
            f"For the power, write I({name}**{power})"
        )
    return base ** int(power)
