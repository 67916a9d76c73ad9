"""Draws: the outcome of a bootstrap, or a posterior sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import MEANINGS, Code, InputError
from cml.estimation.limits import Limits
from cml.inference.fitted import Fitted
from cml.inference.inversion.crossing import FAILED, FOUND
from cml.inference.inversion.limits import Intervals
from cml.inference.resampling.density import densities
from cml.inference.resampling.run import Resampled, resample
from cml.problem.parameters import Names
from cml.report.header import headed
from cml.report.progress import progress
from cml.report.tables import Grid, Report, Reported, data_frame, number
from cml.settings import Settings


class Draws(Reported):
    """Estimates from resampled data.

    Attributes
    ----------
    draws
        A row per converged replicate. After ``bayes`` these are the posterior sample, and ``raw`` holds
        the draws before the importance step.
    failed
        The number of replicates without a finite, unique, converged estimate. They are in nothing else.
    mean, cov, se
        Of the draws.
    ess
        The effective sample size.
    retcode
        0; or 1 or 11 if Ctrl-C or ``max_time`` cut the run short.
    """

    def __init__(self, found: Resampled, fitted: Fitted, settings: Settings, bayes: bool) -> None:
        size, kept = len(fitted.solution.x), found.converged
        self._settings = settings
        self._method = "posterior" if bayes else "bootstrap"
        self.names = list(fitted.problem.names)
        self.estimates = fitted.solution.x.copy()
        self.failed = len(found.replicates) - len(kept)
        self.retcode = int(found.stopped)
        self.raw = np.reshape([one.x for one in kept], (len(kept), size))
        self.f = float(np.mean([one.f for one in kept])) if kept else np.nan
        self.g = np.mean([one.g for one in kept], axis=0) if kept else np.full(size, np.nan)
        self.draws, self.ess = self.raw[: 0 if bayes else None], 0.0 if bayes else float(len(kept))
        self.mean, self.cov = np.full(size, np.nan), np.full((size, size), np.nan)
        if found.posterior:
            self.draws, self.mean, self.cov, self.ess = found.posterior
        elif len(self.draws):
            self.mean = self.draws[0] + (self.draws - self.draws[0]).mean(axis=0)
            self.cov = np.atleast_2d(np.cov((self.draws - self.draws[0]).T)) if len(kept) > 1 else self.cov

    @property
    def se(self) -> Array:
        return np.sqrt(self.cov.diagonal())

    def conf_int(self, alpha: float | None = None, params: Any = None) -> Limits:
        """Percentile limits."""
        settings = self._settings if alpha is None else self._settings.replace(alpha=alpha)
        places = Names(self.names).select(params, settings.select)
        return percentile_limits(self.draws, self.names, self.estimates, places, settings.alpha, self._method)

    def plot(self, params: Any = None, **changes: Any) -> Any:
        """A matplotlib figure of each parameter's kernel density. ``changes`` are CMLDensity's settings."""
        from cml.report.inference_plots import density_figure

        if len(self.draws) < 2:
            raise InputError("there are too few draws to plot")
        places = Names(self.names).select(params, self._settings.select)
        found = densities(self.draws, places, self._settings.replace(**changes))
        return density_figure(found, [self.names[place] for place in places])

    def to_frame(self) -> Any:
        """The draws, with a column per parameter."""
        return data_frame(dict(zip(self.names, self.draws.T, strict=True)), range(len(self.draws)), "draw")

    def _report(self) -> Report:
        facts = [("Draws", f"{len(self.draws):,}"), ("Failed replicates", f"{self.failed:,}")]
        facts += [("Effective sample size", f"{self.ess:,.0f}")] if self._method == "posterior" else []
        facts += [("Cut short", MEANINGS[self.retcode])] if self.retcode != Code.CONVERGED else []
        alpha = self._settings.alpha
        columns = [self.estimates, self.mean, self.se, *_quantiles(self.draws, alpha)]
        rows = [[name, *map(number, values)] for name, *values in zip(self.names, *columns, strict=True)]
        headings = ["Parameter", "Estimate", "Mean", "Std. dev.", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
        return headed(Report(self._method.capitalize(), facts, [Grid(headings, rows)]), self._settings)


def draw(fitted: Fitted, settings: Settings, bayes: bool) -> Draws:
    with progress(settings.num_sample, "posterior" if bayes else "bootstrap", settings.output != 0) as advance:
        return Draws(resample(fitted, settings, bayes, advance), fitted, settings, bayes)


def percentile_limits(
    draws: Array, names: Sequence[str], estimates: Array, places: list[int], alpha: float, method: str
) -> Limits:
    sides = [
        [(limit, FAILED if np.isnan(limit) else FOUND) for limit in pair] for pair in _quantiles(draws, alpha).T[places]
    ]
    return Limits(
        Intervals(sides), [names[place] for place in places], estimates[places], f"{method} percentiles", alpha
    )


def _quantiles(draws: Array, alpha: float) -> Array:
    return (
        np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
        if len(draws) > 1
        else np.full((2, draws.shape[1]), np.nan)
    )
