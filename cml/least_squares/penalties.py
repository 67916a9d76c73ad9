"""A loss as STATISTICA writes it, whose penalties stand for constraints."""

import re
from typing import NamedTuple

from cml.expressions.model import ModelText
from cml.expressions.tokens import Source

_NUMBER = r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*"
_COMPARISON = r"\s*\(([^<>=&|!]+)([<>])=?([^<>=&|!]+)\)\s*"
_PENALTY = re.compile(rf"(?:{_NUMBER}\*)?{_COMPARISON}(?:\*{_NUMBER})?")


class Penalty(NamedTuple):
    constraint: str
    size: float  # in each row


def plain_loss(loss: str) -> str:
    """Without "L =", and with the power that a printed page sets as a superscript."""
    return re.sub(r"²|(?<=\))2(?![\w.])", "^2", re.sub(r"^\s*[Ll]\s*=(?!=)", "", loss))


def split_penalties(loss: str, text: ModelText) -> tuple[str, list[Penalty]]:
    """Takes out each term like ``(a < 0)*100000``. It jumps, so no derivative can see it."""
    depth, cuts = 0, [-1]
    for token in Source(loss).tokens():
        if token.kind == "sign":
            depth += (token.text == "(") - (token.text == ")")
            if not depth and token.text not in ("+", "-", "*", "/", "^", "**", ")"):
                return loss, []
            cuts += [token.position] * (not depth and token.text == "+")
    parts = [loss[begin + 1 : end] for begin, end in zip(cuts, [*cuts[1:], len(loss)], strict=True)]
    found = [_penalty(part, text) for part in parts]
    rest = [part for part, penalty in zip(parts, found, strict=True) if penalty is None]
    return ("+".join(rest), [penalty for penalty in found if penalty]) if rest else (loss, [])


def _penalty(part: str, text: ModelText) -> Penalty | None:
    match = _PENALTY.fullmatch(part)
    if not match or not (match[1] or match[5]) or match[2].count("(") != match[2].count(")"):
        return None
    term = text.expression(part)
    if not (keys := term.graph.symbols([term])) or not all(isinstance(key, str) for key in keys):
        return None
    left, right = (re.sub(r"\{/?(\w+)[^}]*\}", r"\1", match[side]).strip() for side in (2, 4))
    return Penalty(f"{left} {'>=' if match[3] == '<' else '<='} {right}", float(match[1] or 1) * float(match[5] or 1))
