"""Commands and options as Stata and G7 type them, turned into nl's arguments."""

import functools
import inspect
import re
from collections.abc import Callable
from dataclasses import fields
from typing import Any, NamedTuple

from cml.errors import InputError, listing
from cml.expressions.tokens import Source, StataText
from cml.least_squares.settings import STATA_WORDS, LeastSquaresSettings

_PROMPT = re.compile(r"\s*\.?\s*(nlp?)\s+(?![-+*/^=:\s])")
_CONTINUATION = re.compile(r"///[^\n]*\n|\n>(?=\s)")
_QUOTED = re.compile(r'`[^`]*`|"[^"]*"')
_CLAUSE = re.compile(r"\b(?:if|in)\s|(?<![\w\]])\[|\[(?=\s*\w+\s*=)|,")
_CALLED = re.compile(r"\s*\w+\s*([:@])")
_OPTION = re.compile(r"\s*(\w+)(\(\s*\))?")
_WEIGHT = re.compile(r"\[\s*([afip]?)(?:w|weight)\s*=([^\]]+)\]\s*")
# Each option's shortest abbreviation.
_SHORTEST = {
    "variables": 2, "initial": 2, "parameters": 5, "nparameters": 6, "lnlsq": 2, "noconstant": 5, "hasconstant": 1,
    "level": 1, "iterate": 4, "trace": 2, "robust": 1, "cluster": 2, "leave": 3, "coeflegend": 5,
}  # fmt: skip
_NUMBERS = {"nparameters": int, "iterate": int, "lnlsq": float, "level": float, "eps": float, "delta": float}
_NUMBERS |= {"reps": int, "seed": int}
_FLAGS = {"nolog": ("log", False), "robust": ("vce", "robust")}
_RENAMED = {"reps": "num_sample", "seed": "state"}
_ELSEWHERE = {"leave": "result.derivatives()", "coeflegend": "result.names"}
_ELSEWHERE |= dict.fromkeys(("cformat", "pformat", "sformat", "nolstretch"), "result.to_frame()")
_VARIANCES = {"robust": 1, "cluster": 2, "bootstrap": 4, "jackknife": 4, "jacknife": 5}


class Command(NamedTuple):
    model: Any
    initial: Any
    options: dict[str, Any]


def read_command(model: Any, initial: Any, options: dict[str, Any]) -> Command:
    options = options if initial is None else options | {"initial": initial}
    if isinstance(model, str):
        model, typed = _split(Source(model).text)
        options = _joined(typed, options)
        if call := re.fullmatch(r"\s*\w+\s*@\s*(\S+)(.*)", model, re.DOTALL):
            if not callable(model := options.pop("template", None)):
                raise InputError('"name @ columns" needs template=, a function of (theta, data)')
            options = _joined({"response": call[1]} | ({"variables": call[2]} if call[2].strip() else {}), options)
    if isinstance(vce := options.get("vce"), str):
        options = _joined(_variance(vce), {name: value for name, value in options.items() if name != "vce"})
    if isinstance(options.get("parameters"), str):
        options = options | {"parameters": options["parameters"].split()}
    options = dict(options)
    if callable(model):
        model = _with_own_options(model, options)
    elif callable(options.get("template")):
        options["template"] = _with_own_options(options["template"], options)
    initial = options.pop("initial", None)
    return Command(model, _start_values(initial) if isinstance(initial, str) else initial, options)


def _joined(typed: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    if twice := [name for name in typed if options.get(name) is not None]:
        raise InputError(f"{listing(twice)} is given twice")
    return options | typed


def _outline(text: str) -> str:
    """With blanks for all that is quoted or within brackets."""
    depth, shown = 0, []
    for letter in _QUOTED.sub(lambda quoted: "_" * len(quoted[0]), text):
        depth -= letter in ")}]"
        shown.append(" " if depth > 0 else letter)
        depth += letter in "({["
    return "".join(shown)


def _split(text: str) -> tuple[str, dict[str, Any]]:
    """The model, and what follows it in ``nl model if ... in ... [weight], options``."""
    text, options = _CONTINUATION.sub(" ", text), dict[str, Any]()
    if prompt := _PROMPT.match(text):
        text, options = text[prompt.end() :], {"search": "powell"} if prompt[1] == "nlp" else {}
    outline = _outline(text)
    bracketed = re.match(r"\s*\(\s*\)", outline)
    head = bracketed if bracketed and "=" in text[: bracketed.end()] else _CALLED.match(outline)
    if head is None:
        return text, options
    # A weight's "=" lies within its brackets, so clauses are found in the text and kept if the outline has them.
    starts = [one.start() for one in _CLAUSE.finditer(text, head.end()) if outline[one.start()] == one[0][0]]
    starts = [at for at in starts if "," not in outline[head.end() : at]]
    for begin, end in zip(starts, [*starts[1:], len(text)], strict=False):
        options = _joined(_clause(text[begin:end]), options)
    model = text[: starts[0] if starts else None]
    return StataText(model) if head is bracketed else model, options


def _clause(text: str) -> dict[str, Any]:
    if text[0] == ",":
        return _options(text[1:])
    if text.startswith("if"):
        return {"where": StataText(text[2:].strip())}
    if weight := _WEIGHT.fullmatch(text):
        return {f"{weight[1] or 'a'}weight": weight[2].strip().strip("`")}
    if rows := re.fullmatch(r"in\s+(-?\d+|f)\s*/\s*(-?\d+|l)\s*", text):
        first, last = ({"f": "1", "l": "_N"}.get(end, "_N + 1 " * (end[0] == "-") + end) for end in rows.groups())
        return {"in": f"inrange(_n, {first}, {last})"}
    raise InputError(f"cannot read {text.strip()!r}; expected 'if condition', 'in 1/20', '[aweight=w]' or ', options'")


def _options(text: str) -> dict[str, Any]:
    outline, position, found = _outline(text), 0, dict[str, Any]()
    while text[position:].strip():
        if not (option := _OPTION.match(outline, position)):
            raise InputError(f"cannot read the options from {text[position:].strip()!r} on")
        name, position = _in_full(option[1], _SHORTEST), option.end()
        if name in _ELSEWHERE:
            raise InputError(f"the option {name} has no counterpart here; use {_ELSEWHERE[name]}")
        value: Any = text[option.start(2) + 1 : position - 1].strip().strip('"') if option[2] else True
        name, value = _FLAGS.get(name, (name, value)) if value is True else (name, value)
        try:
            value = _NUMBERS[name](str(value)) if name in _NUMBERS else value
        except ValueError:
            raise InputError(f"{name}() needs a number, not {value!r}") from None
        found = _joined({_RENAMED.get(name, name): value}, found)
    return found


def _in_full(word: str, shortest: dict[str, int]) -> str:
    return next((name for name, least in shortest.items() if name.startswith(word) and len(word) >= least), word)


def _variance(text: str) -> dict[str, Any]:
    """As "cluster id", "hac nwest 3" or "bootstrap, reps(200) seed(1)"."""
    text, _, more = text.partition(",")
    kind, *rest = text.split() or [""]
    kind = _in_full(kind, _VARIANCES).replace("jacknife", "jackknife")
    found = _joined({"vce": kind}, _options(more))
    if kind == "cluster" and rest:
        return found | {"cluster": " ".join(rest).strip("`")}
    if kind == "hac" and rest and rest[-1].isdecimal():
        found["hac_lags"] = int(rest.pop())
    if kind == "hac" and rest:
        found["hac_kernel"] = rest.pop(0)
    if rest:
        raise InputError(f'cannot read vce={text!r}; write it like "robust", "cluster id" or "hac nwest 3"')
    return found


def _start_values(text: str) -> dict[str, float] | list[float]:
    words = re.sub("[=,]", " ", text).split()
    try:
        if not re.match(r"\s*/?[^\W\d]", text):
            return list(map(float, words))
        return {name.lstrip("/"): float(value) for name, value in zip(words[::2], words[1::2], strict=True)}
    except ValueError:
        raise InputError(f'initial must hold names and values in turn, like "b0 1 b1 .3", not {text!r}') from None


def _with_own_options(function: Callable[..., Any], options: dict[str, Any]) -> Callable[..., Any]:
    """Options that nl does not know leave the dict for a function that takes them."""
    known = {field.name for field in fields(LeastSquaresSettings)} | STATA_WORDS | {"initial"}
    if not (foreign := [name for name in options if name not in known]):
        return function
    try:
        taken = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return function
    takes_all = any(parameter.kind == parameter.VAR_KEYWORD for parameter in taken.values())
    own = {name: options.pop(name) for name in foreign if takes_all or name in taken}
    return functools.update_wrapper(functools.partial(function, **own), function, updated=())
