"""Decorators that put the descriptions of settings into docstrings and signatures, for help() and the API reference."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T", bound=Callable[..., Any])
_ENTRY = re.compile(r"^(\w+) : (.+)\n((?:    .*\n)+)", re.MULTILINE)
_OTHER_KEYWORDS = re.compile(r"^\*\*\w+", re.MULTILINE)


class Description(NamedTuple):
    topic: str
    types: str
    default: Any
    text: str

    @property
    def is_unset(self) -> bool:
        return self.default is None or self.default in ("", ())

    def entry(self, name: str) -> str:
        """As an entry of a numpydoc section."""
        default = "optional" if self.is_unset else f"default {self.default!r}".replace("'", '"')
        return f"{name} : {self.types}, {default}\n{self.text}"


def described(topics: Mapping[str, str]) -> Callable[[T], T]:
    """For a class of settings: list every field, its own and inherited, under Parameters and in the signature.

    ``topics`` maps a title to numpydoc entries. The docstring must hold the line ``**fields``, which they replace.
    """

    def decorate(kind: Any) -> Any:
        defaults = {field.name: field.default for field in dataclasses.fields(kind)}
        own = {
            name: Description(topic, types, defaults[name], text)
            for topic, entries in topics.items()
            for name, types, text in _ENTRY.findall(entries)
        }
        inherited = {name: one for name, one in getattr(kind, "_descriptions", {}).items() if name not in own}
        kind._descriptions = own | inherited
        kind.__signature__ = inspect.Signature(_keywords(kind, kind._descriptions))
        kind.__doc__ = inspect.cleandoc(kind.__doc__ or "").replace("**fields", _entries(kind, kind._descriptions)[:-1])
        return kind

    return decorate


def with_settings(kind: Any, *names: str) -> Callable[[T], T]:
    """For a function that takes settings as ``**changes``: show these in its signature, and describe them.

    The entries go before that of ``**changes`` under Parameters. The function itself is not wrapped.
    """

    def decorate(function: Any) -> Any:
        own = inspect.signature(function).parameters.values()
        *named, others = (parameter.replace(annotation=parameter.empty) for parameter in own)
        added = [name for name in names if name not in {parameter.name for parameter in named}]
        function.__signature__ = inspect.Signature([*named, *_keywords(kind, added), others])
        text = inspect.cleandoc(function.__doc__ or "")
        function.__doc__ = _OTHER_KEYWORDS.sub(lambda found: _entries(kind, names) + found[0], text, count=1)
        return function

    return decorate


def _keywords(kind: Any, names: Iterable[str]) -> list[inspect.Parameter]:
    return [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=kind._descriptions[name].default)
        for name in names
    ]


def _entries(kind: Any, names: Iterable[str]) -> str:
    return "".join(kind._descriptions[name].entry(name) for name in names)
