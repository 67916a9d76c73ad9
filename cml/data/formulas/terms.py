"""Parsing a formula's text into its terms. formulaic does that, once the size is known to be within the limits."""

import keyword
import math
import re
from collections.abc import Callable, Container
from typing import Any, NamedTuple

from cml.data.limits import MOST_CHARACTERS, MOST_PRODUCTS, MOST_TERMS
from cml.errors import InputError, warn

_WORDS = re.compile(r"""'[^']*'|"[^"]*"|%in%|`([^`]*)`|(\w+)""")
_OF_SYNTAX = ("True", "False", "None", "not")


def check_length(text: str) -> None:
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"the formula has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}")


class Factor(NamedTuple):
    """One factor of a term, with the way in which it is evaluated."""

    text: str
    kind: str  # "lookup" for a column's name, "python" for code, "literal" for a number


class _Aliases:
    """Plain names for the columns that formulaic would misread.

    It cannot parse a keyword in code, takes `1` for the constant, and in code replaces a quoted name wherever its
    letters occur, as in ``I(`x` + exp(z))``.
    """

    def __init__(self, text: str, columns: Container[str]) -> None:
        self._text, self._columns, self._stem = text, columns, "column_"
        while self._stem in text:
            self._stem += "x"
        self.names: dict[str, str] = {}  # by alias

    def hidden(self) -> str:
        """Return the formula with aliases in place of those names."""
        from formulaic.parser.algos import tokenize

        code = [token.source_loc for token in tokenize(self._text) if token.kind is token.Kind.PYTHON]
        aliases: dict[str, str] = {}

        def hide(found: re.Match[str]) -> str:
            quoted, word = found[1], found[1] or found[2]
            if word and keyword.iskeyword(word):
                misread = quoted or (word in self._columns and word not in _OF_SYNTAX)
            else:  # outside code, `x` must stay the same term as x
                misread = quoted and (not word.isidentifier() or any(a <= found.start() <= b for a, b in code))
            return aliases.setdefault(word, f"{self._stem}{len(aliases)}_") if misread else found[0]

        hidden = _WORDS.sub(hide, self._text)
        self.names = {alias: name for name, alias in aliases.items()}
        return hidden

    def shown(self, text: str) -> str:
        """Return a text with the real names, in backticks, in place of the aliases."""
        return re.sub(rf"{self._stem}\d+_", lambda found: f"`{self.names.get(found[0], found[0])}`", text)


def read_terms(text: str, columns: Container[str]) -> list[list[Factor]]:
    """Return the factors of each term. Two factors have the same text only if they are the same."""
    aliases = _Aliases(text, columns)
    terms = [[Factor(one.expr, one.eval_method.value) for one in term.factors] for term in _parse(aliases, text)]
    factors = {factor for term in terms for factor in term}
    code = {aliases.shown(factor.text) for factor in factors if factor.kind == "python"}
    names = {aliases.names.get(factor.text, factor.text) for factor in factors if factor.kind == "lookup"}

    def shown(factor: Factor) -> Factor:
        if factor.kind == "literal":
            number = factor.text
            while number in names:
                number = f"({number})"
            return Factor(number, "literal")
        if factor.kind == "lookup" and (name := aliases.names.get(factor.text, factor.text)) not in code:
            return Factor(name, "lookup")
        return Factor(aliases.shown(factor.text), "python")

    return [list(map(shown, term)) for term in terms]


def _parse(aliases: _Aliases, text: str) -> Any:
    import formulaic
    from formulaic.parser import DefaultFormulaParser

    try:
        hidden = aliases.hidden()
        _count_terms(DefaultFormulaParser().get_ast(hidden), text, aliases.shown)
        parsed = formulaic.Formula(hidden)
    except (InputError, Warning):
        raise
    except Exception as error:  # its parser lets syntax and recursion errors through
        reason = aliases.shown(str(error).split("\n")[0])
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


def _count_terms(tree: Any, text: str, shown: Callable[[str], str]) -> None:
    """Raise InputError if a syntax tree would multiply out to too many terms.

    Children are counted before their parents, without recursion, since a long sum is a deep tree.
    """
    order, counts = [tree], dict[int, float]()
    for node in order:
        order += getattr(node, "args", ())
    for node in reversed(order):
        sizes = [counts[id(part)] for part in getattr(node, "args", ())]
        symbol = node.operator.symbol if sizes else ""
        count = sum(sizes) or 1.0
        if symbol in ("**", "^"):
            count = _count_power(node, sizes[0], shown)
        elif symbol in (":", "*"):
            count = math.prod(sizes) + count * (symbol == "*")
        if count > (MOST_PRODUCTS if symbol != "*" else 2 * MOST_TERMS):
            raise _too_many(text)
        counts[id(node)] = count


def _count_power(node: Any, base: float, shown: Callable[[str], str]) -> float:
    """Count the products in a power of ``base`` terms, and warn of ``x**2``, which is just x in a formula."""
    term, power = (getattr(part, "token", "") for part in node.args)
    if not power.isdecimal():
        return base
    if len(power) > 2:
        return math.inf
    if term and int(power) > 1:
        name = shown(term if term.isidentifier() or "(" in term else f"`{term}`")
        warn(
            f"in a formula, {name}{node.operator.symbol}{power} means interactions and is just {name}. "
            f"For the power, write I({name}**{power})"
        )
    return base ** int(power)
