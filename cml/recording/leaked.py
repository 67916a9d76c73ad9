"""Replacing leaked tracers by their plain values.

A tracer leaks when the function keeps it beyond the call, as in a log of its calls.
"""

import collections
import itertools
import types
from collections.abc import Iterable
from typing import Any

from cml.recording.recorder import Traced
from cml.recording.refusal import is_library

_DEPTH = 5  # of containers within each other
_RECENT = 50  # entries without a tracer, from the end of a container, after which the rest is older than the call
_ATOMS = (int, float, str, type, types.ModuleType)


def make_plain(roots: Iterable[Any]) -> None:
    """Replace, in place, the tracers in the containers and user's objects that can be reached from these roots."""
    seen: set[int] = set()
    for root in roots:
        _cleaned(root, _DEPTH, seen)


def _cleaned(item: Any, depth: int, seen: set[int]) -> tuple[Any, bool]:
    """Return the item or what replaces it, and whether it held a tracer."""
    if isinstance(item, Traced):
        return item.plain().copy(), True
    if not depth or isinstance(item, _ATOMS) or id(item) in seen:
        return item, False
    if isinstance(item, tuple):
        parts = list(item[-_RECENT:])
        if not _clean_entries(parts, depth, set()):
            return item, False
        return getattr(item, "_make", type(item))([*item[:-_RECENT], *parts]), True
    is_container = isinstance(item, list | dict | collections.deque)
    is_users = isinstance(item, types.FunctionType | types.SimpleNamespace) or not is_library(type(item).__module__)
    if (entries := item if is_container else getattr(item, "__dict__", None) if is_users else None) is None:
        return item, False
    seen.add(id(item))
    return item, _clean_entries(entries, depth, seen)


def _clean_entries(entries: Any, depth: int, seen: set[int]) -> bool:
    """Replace the tracers in a list or dict, from its end backwards. Return whether there were any."""
    keys, found = reversed(entries if isinstance(entries, dict) else range(len(entries))), False
    while True:
        recent = [(key, *_cleaned(entries[key], depth - 1, seen)) for key in itertools.islice(keys, _RECENT)]
        if not (changed := [(key, value) for key, value, held in recent if held]):
            return found
        found = True
        for key, value in changed:
            entries[key] = value
