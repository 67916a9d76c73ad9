"""The one parser of expressions, with Stata's operators and their order."""

from collections.abc import Callable

from cml.errors import InputError, unknown_name, warn
from cml.expressions.functions import CONSTANTS, FUNCTIONS
from cml.expressions.graph import Graph, Term
from cml.expressions.tokens import Source, StataText, Token

MAX_NESTING = 100

_COMPARISON, SUM, _NEGATION, _POWER = 3, 4, 6, 7
_STRENGTH = {"|": 1, "&": 2, "+": SUM, "-": SUM, "*": 5, "/": 5, "^": _POWER, "**": _POWER}
_STRENGTH |= dict.fromkeys(("<", "<=", ">", ">=", "==", "!=", "~="), _COMPARISON)
_CHAINED = ({"<", "<=", ">", ">="}, {"=="})
_SPELLINGS = {"**": "^", "~=": "!="}


class Parser:
    """Reads one text from left to right. ``resolve`` says what a name, or a text in braces, stands for."""

    def __init__(self, source: Source, graph: Graph, resolve: Callable[[Token], Term]) -> None:
        self.source = source
        self.graph = graph
        self._resolve = resolve
        self.tokens = source.tokens()
        self._next = 0
        self._depth = 0

    def peek(self, ahead: int = 0) -> Token:
        return self.tokens[min(self._next + ahead, len(self.tokens) - 1)]

    def take(self) -> Token:
        token = self.peek()
        self._next += 1
        return token

    def accept(self, *signs: str) -> str | None:
        """Take the next token if it is one of these signs."""
        token = self.peek()
        return self.take().text if token.kind == "sign" and token.text in signs else None

    def expect(self, sign: str) -> None:
        if not self.accept(sign):
            raise self.unexpected(repr(sign))

    def finish(self) -> None:
        if self.peek().kind != "end":
            raise self.unexpected("an operator or the end of the text")

    def unexpected(self, wanted: str) -> InputError:
        token = self.peek()
        found = "the text ends" if token.kind == "end" else f"found {token.text!r}"
        return self.source.error(f"expected {wanted}, but {found}", token.position)

    def expression(self, weakest: int = 1) -> Term:
        """Read operators of at least this strength."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise self.source.error(f"the nesting is past the limit of {MAX_NESTING}", self.peek().position)
        left, before = self._operand(), None
        while (token := self.peek()).kind == "sign" and _STRENGTH.get(token.text, 0) >= weakest:
            self.take()
            # Stata's a^b^c is (a^b)^c, and Python's a**b**c is a**(b**c).
            right = self.expression(_STRENGTH[token.text] + (token.text != "**"))
            sign = _SPELLINGS.get(token.text, token.text)
            if before and any({before[0], sign} <= signs for signs in _CHAINED) and self._reads_chains():
                left = left.apply("&", before[1].apply(sign, right))
            else:
                left = left.apply(sign, right)
            before = sign, right
        self._depth -= 1
        return left

    def _reads_chains(self) -> bool:
        if stata := isinstance(self.source.text, StataText):
            warn("in a Stata command a < b < c means (a < b) < c, which is no range; write inrange(b, a, c) or use &")
        return not stata

    def _operand(self) -> Term:
        if sign := self.accept("-", "+"):
            operand = self.expression(_NEGATION)
            return -operand if sign == "-" else operand
        if self.accept("!", "~"):
            return self.expression(_POWER + 1).apply("!")
        if self.accept("("):
            inner = self.expression()
            self.expect(")")
            return inner
        if self.peek().kind in ("sign", "end"):
            raise self.unexpected("a number, a name or '('")
        token = self.take()
        if token.kind == "number":
            return self.graph.constant(float(token.text))
        if token.kind == "name" and self.accept("("):
            return self._call(token)
        if token.kind == "name" and token.text in CONSTANTS:
            return self.graph.constant(CONSTANTS[token.text])
        try:
            return self._resolve(token)
        except InputError as error:
            raise self.source.error(str(error), token.position) from None

    def _call(self, name: Token) -> Term:
        function = FUNCTIONS.get(name.text) or FUNCTIONS.get(name.text.removeprefix("@"))
        if function is None:
            raise self.source.error(unknown_name("function", name.text, list(FUNCTIONS)), name.position)
        if name.text == "@cum":  # G7 names the stock itself first, and needs no value for it
            self.take()
            self.expect(",")
        arguments = [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        self.expect(")")
        if not function.fewest <= len(arguments) <= function.most:
            few = len(arguments) < function.fewest
            limit = f"at least {function.fewest}" if few else f"at most {function.most}"
            raise self.source.error(f"{name.text} takes {limit} argument(s), not {len(arguments)}", name.position)
        return function.build(*arguments)
