"""Diagnostics of whether Metropolis chains have found the whole posterior.

``history`` is sweeps x chains x parameters throughout.
"""

from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.inference.resampling.particles import TailProposals
from cml.problem.parameters import Names

_FEWEST_DRAWS = 300  # effective; fewer leave a 2.5% point uncertain by a whole point
_MISSING_MASS = 0.01
_DRIFT = 4.0  # standard errors, high because every parameter is tested thrice
# The 99.5% point's distance from the median over the 95% point's: 1.6 if normal, 3.4 where the variance ends.
_HEAVY = 3.6
_STILL = 1e-9  # stands in for the spread of a fixed parameter


def _quantile_indicators(history: Array) -> Array:
    """Indicators of each state being below the 3%, 50% and 97% points. Unlike means, heavy tails do not upset them."""
    return 1.0 * (history[..., None] < np.quantile(history, [0.03, 0.5, 0.97], axis=(0, 1)).T)


def effective_size(history: Array) -> float:
    """The effective sample size, from the variance between the chains: the least over parameters and quantiles."""
    indicators, (sweeps, chains, _) = _quantile_indicators(history), history.shape
    total, between = indicators.var(axis=(0, 1)), indicators.mean(axis=0).var(axis=0, ddof=1)
    return chains * float((total[between > 0] / between[between > 0]).min(initial=sweeps))


def drift(history: Array) -> Array:
    """For each parameter, how many standard errors the later sweeps are from the earlier ones."""
    indicators, (sweeps, chains, _) = _quantile_indicators(history), history.shape
    changes = indicators[sweeps // 2 :].mean(axis=0) - indicators[: sweeps // 2].mean(axis=0)
    return (np.abs(changes.mean(axis=0)) * chains**0.5 / np.maximum(changes.std(axis=0), _STILL)).max(axis=1)


def diagnose(history: Array, tail_proposals: Sequence[TailProposals], names: Names, arrived: bool) -> list[str]:
    """List the reasons to distrust the sample, as phrases for a warning. ``arrived`` says that the tempering ended."""
    size = history.shape[2]
    doubts = [] if arrived else ["the tempering did not reach it"]
    if (effective := effective_size(history)) < _FEWEST_DRAWS:
        doubts.append(f"the effective sample size is only {effective:.0f}")
    places, values, ratios = map(np.concatenate, zip(*tail_proposals, strict=True))
    beyond = (values < history.min(axis=(0, 1))[places]) | (values > history.max(axis=(0, 1))[places])
    masses = np.bincount(places, np.where(beyond, ratios, 0.0), size) / np.maximum(np.bincount(places, None, size), 1)
    points = np.quantile(history, [0.005, 0.05, 0.5, 0.95, 0.995], axis=(0, 1))
    reach = np.abs(points - points[2])
    heavy = (reach[[0, 4]] > _HEAVY * np.maximum(reach[1], reach[3])).any(axis=0)
    for concerned, doubt in (
        (masses > _MISSING_MASS, "a tail of {} lies beyond the sample"),
        (drift(history) > _DRIFT, "the chains of {} are still drifting"),
        (heavy, "a tail of {} is so heavy that there may be no mean or variance"),
    ):
        doubts += [doubt.format(names.pick(concerned))] * bool(concerned.any())
    return doubts
