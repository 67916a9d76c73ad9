"""Watching and steering the iterations: printing, diagnostics, the callback and the keys."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cml.arrays import Array, as_vector
from cml.errors import InputError, listing
from cml.settings import Settings
from cml.streams import tell

# CML's names for what ``diagnostic`` stores.
SNAPSHOT = {
    "function": "f",
    "params": "x",
    "direct": "direction",
    "hessian": "hessian",
    "gradient": "gradient",
    "step": "step_length",
}
DIFFERENCES = ("grad_method", "grad_order", "grad_step")
_STEERABLE = (
    "algorithm", "switch", "delta", "qp_solver", "trust", "trust_radius", "trust_region", "line_search", "max_try",
    "extrap", "interp", "grid_search", "grid_search_radius", "rand_radius", "user_search", "dir_tol",
    "scaled_grad_tol", "df_tol", "max_iters", "max_time", "cov_par", "output", "diagnostic", *DIFFERENCES,
)  # fmt: skip


@dataclass
class IterationState:
    """What a callback receives after each iteration.

    Attributes
    ----------
    iteration : int
        The number of the iteration.
    names : list of str
        The parameters' names.
    x, loglik, f
        The parameters after the step, and the total and mean log-likelihood there.
    gradient, hessian, direction : ndarray
        Those from which the step was made; the first two are of minus ``f``. They are NaN after a restart, and after
        a round of a search without derivatives.
    step_length : float
        The share of the direction that was taken; 0 for a jump.
    algorithm, line_search : str
        The Hessian rule and the line search that made the step.
    settings : Settings
        The current settings.
    """

    iteration: int
    names: list[str]
    x: Array
    loglik: float
    f: float
    gradient: Array
    hessian: Array
    direction: Array
    step_length: float
    algorithm: str
    line_search: str
    settings: Settings
    _check: Callable[[Settings, dict[str, Any]], None] = field(repr=False)
    _changes: dict[str, Any] = field(default_factory=dict, repr=False)
    _target: Array | None = field(default=None, repr=False)
    _stopped: bool = field(default=False, repr=False)
    _measure: bool = field(default=False, repr=False)
    _decrement: float = field(default=0.0, repr=False)  # g'H^-1 g before the step, within the constraints

    def set(self, **changes: Any) -> None:
        """Change settings of the solver, or ``cov_par``, from the next iteration on.

        Parameters
        ----------
        **changes
            The new values, by name, such as ``algorithm="newton"``.
        """
        changed = self.settings.replace(**changes)
        if fixed := [name for name in changes if name not in _STEERABLE]:
            raise InputError(f"{listing(fixed)} cannot change during the iterations")
        self._check(changed, changes)
        self.settings = changed
        self._changes |= changes

    def move_to(self, x: Any) -> None:
        """Go on from these parameters, moved inside the bounds.

        Parameters
        ----------
        x : array
            A value for each parameter.
        """
        target = as_vector(x, "the new parameters")
        if target.shape != self.x.shape or not np.isfinite(target).all():
            raise InputError(f"move_to needs {len(self.x)} finite parameters")
        self._target = target.copy()

    def measure_hessian(self) -> None:
        """Use the true Hessian in the next iteration; a secant rule goes on from it."""
        self._measure = True

    def stop(self) -> None:
        """End the fit here, with return code 1."""
        self._stopped = True


def is_watched(settings: Settings) -> bool:
    return bool(settings.callback or settings.key or settings.user_search or settings.diagnostic or settings.output)


def snapshot(state: IterationState) -> dict[str, Any]:
    return {name: np.copy(getattr(state, attribute)) for name, attribute in SNAPSHOT.items()}


def print_iteration(state: IterationState) -> None:
    """A line; with ``output=2`` the parameters too, and with ``diagnostic`` also the matrix."""
    output, diagnostic = state.settings.output or 0, state.settings.diagnostic
    forced = diagnostic in (1, 3) or (diagnostic and state.settings.output != 0)
    if not forced and (not output or (output >= 5 and state.iteration % output)):
        return
    lines = [
        f"Iteration {state.iteration:<4d} f = {state.f:<15.9g} {state.algorithm}, "
        f"step {state.step_length:.3g} ({state.line_search}), scaled gradient {state._decrement:.3g}"
    ]
    if output == 2 or diagnostic in (1, 3):
        width = max(9, *map(len, state.names))
        lines.append(f"  {'Parameter':<{width}} {'Value':>13} {'Direction':>13} {'Gradient':>13}")
        for name, *values in zip(state.names, state.x, state.direction, state.gradient, strict=True):
            lines.append(f"  {name:<{width}} " + " ".join(f"{value:13.6g}" for value in values))
    if diagnostic in (1, 3):
        lines += ["  Hessian", *("  " + " ".join(f"{value:13.6g}" for value in row) for row in state.hessian)]
    tell("\n".join(lines), sys.stdout)
