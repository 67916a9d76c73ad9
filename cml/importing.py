"""Importing a library that would disturb the user's random numbers."""

import importlib
import sys
from typing import Any

import numpy as np

from cml.locks import fork_safe_lock

_IMPORTING = fork_safe_lock()  # else a second thread could save the stream where the first has moved it


def import_keeping_random_state(name: str) -> Any:
    """JAX draws from NumPy's global stream as it loads, and cvxpy loads JAX where that is installed."""
    if name in sys.modules:
        return importlib.import_module(name)
    with _IMPORTING:
        state = np.random.get_state(legacy=False)
        try:
            return importlib.import_module(name)
        finally:
            np.random.set_state(state)
