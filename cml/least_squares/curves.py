"""Stata's seven built-in curves, and templates of the user's own: "name: y x"."""

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.blocks import spread_rows
from cml.data.tables import Table
from cml.errors import InputError, unknown_name

_CALL = re.compile(r"\s*(\w+)\s*:((?:`[^`]*`|[-\w.*?\s])+)")


class Curve(NamedTuple):
    """``[b0 +] b1 * shape``. The text of the shape has X for the regressor."""

    text: str
    shape: Callable[..., Array]
    constant: bool


_GROWTH = "{b2}^X", lambda x, b2: b2**x
_SATURATION = "(1 - {b2}^X)", lambda x, b2: 1 - b2**x
_LOGISTIC = "invlogit({b2}*(X - {b3}))", lambda x, b2, b3: 1 / (1 + np.exp(-b2 * (x - b3)))
_GOMPERTZ = "exp(-exp(-{b2}*(X - {b3})))", lambda x, b2, b3: np.exp(-np.exp(-b2 * (x - b3)))
CURVES = {
    "exp2": Curve(*_GROWTH, False),
    "exp2a": Curve(*_SATURATION, False),
    "exp3": Curve(*_GROWTH, True),
    "log3": Curve(*_LOGISTIC, False),
    "log4": Curve(*_LOGISTIC, True),
    "gom3": Curve(*_GOMPERTZ, False),
    "gom4": Curve(*_GOMPERTZ, True),
}


def template_call(text: str) -> tuple[str, str] | None:
    """The name and the list of "name: columns"."""
    call = _CALL.fullmatch(text) if len(text) < 2000 else None
    return (call[1], call[2]) if call and call[2].strip() else None


def write_out(
    name: str, columns: list[str], table: Table, weights: Array | None, template: Any
) -> tuple[str, dict[str, float]]:
    """The equation, and start values, for the rows that take part."""
    if template is not None:
        return template(table.frame(columns).reset_index(drop=True), weights, *columns), {}
    if name not in CURVES:
        raise InputError(unknown_name("curve", name, list(CURVES)) + " For one of your own, pass template=")
    if len(columns) != 2:
        raise InputError(f'a built-in curve takes the response and one regressor, like "{name}: y x"')
    curve, rows = CURVES[name], spread_rows(table.count, 400)
    y, x = (table.numbers(column)[rows] for column in columns)
    text = f"`{columns[0]}` = {'{b0} + ' * curve.constant}{{b1}}*{curve.text.replace('X', f'`{columns[1]}`')}"
    with np.errstate(all="ignore"):
        return text, _grid_start(curve, x, y, np.ones(len(x)) if weights is None else weights[rows])


def _grid_start(curve: Curve, x: Array, y: Array, weights: Array) -> dict[str, float]:
    """The best of a grid of shapes, each with its linear parameters from a regression."""
    span = np.ptp(x) or 1.0
    rates = np.geomspace(0.05, 300, 18) / span
    # With a constant, a falling logistic is a rising one turned over.
    rates = rates if curve.constant and curve.shape is _LOGISTIC[1] else np.append(rates, -rates)
    if "b3" in curve.text:
        middles = np.append(
            np.quantile(x, np.linspace(0, 1, 13)), x.min() + span * np.array([-0.3, 0.25, 0.5, 0.75, 1.3])
        )
        grid = dict(zip(("b2", "b3"), (part.ravel() for part in np.meshgrid(rates, middles)), strict=True))
    else:
        grid = {"b2": np.exp(rates)}
    shapes, shares = curve.shape(x, *(values[:, None] for values in grid.values())), weights / weights.sum()
    levels, level = (shapes @ shares, y @ shares) if curve.constant else (np.zeros(len(shapes)), 0.0)
    centred = shapes - levels[:, None]
    slopes = (centred * (y - level)) @ shares / (centred**2 @ shares)
    errors = (y - level - slopes[:, None] * centred) ** 2 @ shares
    best = int(np.argmin(np.where(np.isfinite(errors), errors, np.inf)))
    starts = {"b1": slopes[best]} | {name: values[best] for name, values in grid.items()}
    starts |= {"b0": level - slopes[best] * levels[best]} if curve.constant else {}
    return {name: float(value) if np.isfinite(value) else 1.0 for name, value in starts.items()}
