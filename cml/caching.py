"""A cached property that holds no lock."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # type checkers know this one by name
    from functools import cached_property as cached_property
else:

    class cached_property:
        """That of Python 3.11 locks the whole class, so a likelihood that waits for a fit on another thread hangs.

        Threads that ask at once may each compute the value, and all get the first one stored.
        """

        def __init__(self, function: Callable[[Any], Any]) -> None:
            self._function = function
            self.__doc__ = function.__doc__

        def __set_name__(self, owner: type, name: str) -> None:
            self._name = name

        def __get__(self, instance: Any, owner: type | None = None) -> Any:
            if instance is None:
                return self
            value = self._function(instance)
            return instance.__dict__.setdefault(self._name, value)
