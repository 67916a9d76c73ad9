"""CML's run-time keys, and its interactive line search."""

import math
from collections.abc import Callable
from typing import Any

from cml.errors import InputError
from cml.optimize.step.merit import Line
from cml.optimize.watch.monitor import IterationState
from cml.optimize.watch.terminal import ask, pressed_keys

Action = Callable[[IterationState], None]


def _change(state: IterationState, **changes: Any) -> None:
    state.set(**changes)
    print(", ".join(f"{name} = {getattr(state.settings, name)}" for name in changes), flush=True)


def _number(text: str) -> Any:
    try:
        return float(text)
    except ValueError:
        return text


def _asking(name: str) -> tuple[str, Action]:
    def action(state: IterationState) -> None:
        if answer := ask(f"{name} [{getattr(state.settings, name)}]: "):
            _change(state, **{name: _number(answer)} | ({"trust_region": None} if name == "trust_radius" else {}))

    return f"set {name}", action


def _toggling(name: str, other: Callable[[Any], Any]) -> tuple[str, Action]:
    return f"toggle {name}", lambda state: _change(state, **{name: other(state.settings)})


def _edit(state: IterationState) -> None:
    values = zip(state.names, state.x, strict=True)
    state.move_to([_number(answer) if (answer := ask(f"{name} [{x:g}]: ")) else x for name, x in values])


def _help(state: IterationState) -> None:
    lines = [f"{key.upper():10} {meaning}" for key, (meaning, _) in _LETTERS.items()]
    lines += ["1 to 6     BFGS, DFP, Newton, BHHH, scaled BFGS, scaled DFP"]
    print(*lines, "Shift-1..5 ONE, STEPBT, HALF, BRENT, BHHHSTEP", sep="\n", flush=True)


_LETTERS: dict[str, tuple[str, Action]] = {
    "a": _asking("algorithm"),
    "c": ("stop", IterationState.stop),
    "e": ("edit the parameters", _edit),
    "g": _toggling("grad_method", lambda now: "forward" if now.grad_method == "central" else "central"),
    "h": ("help", _help),
    "i": ("compute the Hessian", IterationState.measure_hessian),
    "k": _toggling("grid_search", lambda now: not now.grid_search),
    "l": _asking("grid_search_radius"),
    "m": _asking("max_try"),
    "n": _asking("grad_order"),
    "o": _toggling("output", lambda now: 0 if now.output else 1),
    "r": _asking("cov_par"),
    "s": _asking("line_search"),
    "t": _toggling("trust", lambda now: now._step_limit is None),
    "u": _asking("trust_radius"),
    "v": _asking("dir_tol"),
}
_SHIFTED_DIGITS = "!@#$%"


def obey_keys(state: IterationState) -> None:
    for key in pressed_keys():
        try:
            if key.lower() in _LETTERS:
                _LETTERS[key.lower()][1](state)
            elif key in "123456":
                _change(state, algorithm=int(key))
            elif key in _SHIFTED_DIGITS:
                _change(state, line_search=_SHIFTED_DIGITS.index(key) + 1)
        except InputError as error:  # a typing slip must not cost the run
            print(f"Nothing changed: {error}", flush=True)


def ask_step_length(line: Line, listening: bool) -> float | None:
    """Let the user try step lengths, until one lowers the merit or the answer is empty."""
    print(f"All line searches failed. The merit to beat is {line.value:.12g}, and its slope {line.slope:.3g}.")
    while True:
        try:
            answer = (ask if listening else input)("Step length, or Enter to go on: ")
        except EOFError:
            return None
        if not answer.strip():
            return None
        length = _number(answer)
        if isinstance(length, str) or not math.isfinite(length):
            print("That is not a number.")
        elif line(length) < line.value:
            return length
        else:
            print(f"The merit there is {line(length):.12g}.")
