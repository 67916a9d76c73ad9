"""CountSettings. docs/settings.md describes each field."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from cml.errors import InputError
from cml.settings import Settings
from cml.settings.checks import choice, flag, number, setting, whole
from cml.settings.fields import missing_rule

_START_METHODS = choice({"regression": 0, "given": 1, "zeros": 2, "random": 3})


def _start(name: str, value: Any) -> Any:
    """A method; or the start values themselves, which ``start_value`` otherwise holds."""
    return _START_METHODS(name, value) if isinstance(value, str | Real) else value


def _finite(name: str, value: Any) -> float:
    if isinstance(value, Real) and np.isfinite(float(value)):
        return number(-np.inf)(name, value)
    raise InputError(f"{name} must be a finite number, not {value!r}")


@dataclass(frozen=True, kw_only=True, repr=False)
class CountSettings(Settings):
    """The engine's settings, and those of the count and duration models."""

    censor: Any = None
    fix: Any = None
    where: Any = None
    truncated: bool = setting(False, flag)
    start: Any = setting(None, _start)
    start_value: Any = None
    dispersion: float | None = setting(None, _finite)
    miss: str = setting("refuse", missing_rule)
    inference: str = setting("cml", choice({"cml": None, "boot": None}, {"bootstrap": "boot"}))
    precision: int = setting(4, whole(0, 16))
