"""Splitting text into tokens, and errors that point at a place in it."""

import re
from typing import NamedTuple

from cml.errors import Code, InputError

MAX_LENGTH = 20_000
_CONTEXT = 36

_TOKEN = re.compile(
    r"""
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | `(?P<quoted>[^`]+)`
    | (?P<text>"[^"]*"|'[^']*')
    | (?P<missing>\.(?![\w.]))
    | \{(?P<braces>[^{}]*)\}
    | _b\[\s*/?(?P<coefficient>[^\]]+)\]
    | (?P<name>@?[^\W\d][\w.]*(?:\[[-+\d,\s_nN]+\])?)
    | (?P<sign>\*\*|<=|>=|==|!=|~=|[-+*/^()<>=!~&|,;])
    """,
    re.VERBOSE,
)
_SPACE = re.compile(r"\s*")


class StataText(str):
    """Text from a whole Stata command, which keeps Stata's rules where ours differ."""


class Token(NamedTuple):
    kind: str  # a group name of _TOKEN, or "end"
    text: str
    position: int


def _is_called(before: list[Token]) -> bool:
    """No function takes text first."""
    return [token.kind for token in before[-2:]] == ["name", "sign"] and before[-1].text == "("


class Source:
    """A user's text, with the return code that its errors carry."""

    def __init__(self, text: str, retcode: Code = Code.UNKNOWN) -> None:
        if not isinstance(text, str):
            raise InputError(f"an expression must be text, not {type(text).__name__}", retcode)
        if len(text) > MAX_LENGTH:
            raise InputError(f"the expression has {len(text):,} characters, and the limit is {MAX_LENGTH:,}", retcode)
        self.text = text
        self.retcode = retcode

    def error(self, problem: str, position: int) -> InputError:
        begin = max(0, position - _CONTEXT)
        excerpt = re.sub(r"\s", " ", self.text[begin : position + _CONTEXT])
        lead = "..." if begin else ""
        pointer = " " * (len(lead) + position - begin) + "^"
        return InputError(f"{problem} (at character {position + 1})\n    {lead}{excerpt}\n    {pointer}", self.retcode)

    def tokens(self) -> list[Token]:
        found: list[Token] = []
        position = self._skip_space(0)
        while position < len(self.text):
            match = _TOKEN.match(self.text, position)
            if match is None or match.lastgroup is None or (match.lastgroup == "text" and _is_called(found)):
                character = self.text[position]
                problem = "is never closed" if character in "{`'\"" and not match else "is not allowed here"
                raise self.error(f"{character!r} {problem}", position)
            found.append(Token(match.lastgroup, match[match.lastgroup].strip(), position))
            position = self._skip_space(match.end())
        return [*found, Token("end", "", len(self.text))]

    def _skip_space(self, position: int) -> int:
        space = _SPACE.match(self.text, position)
        return space.end() if space else position
