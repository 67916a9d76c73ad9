"""Draws: the outcome of a bootstrap, or a posterior sample."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import MEANINGS, Code, InputError
from cml.estimation.limits import Limits
from cml.inference.fitted import Fitted
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.crossing import FAILED, FOUND
from cml.inference.inversion.limits import Intervals
from cml.inference.resampling.density import densities
from cml.inference.resampling.partial import moments, quantiles
from cml.inference.resampling.replicates import determined
from cml.inference.resampling.run import Plan, Resampled, resample
from cml.report.header import headed
from cml.report.progress import progress
from cml.report.tables import Grid, Report, Reported, data_frame, number
from cml.settings import Settings


class Draws(Reported):
    """Estimates from resampled data.

    Attributes
    ----------
    draws
        A row per replicate with a finite, unique, converged estimate. After ``bayes`` these are as many rows
        of the posterior sample, and ``raw`` holds the replicates.
    failed
        The number of the other replicates.
    sample, counts
        What the moments, limits and plots rest on, and its number of values for each parameter. A replicate that
        leaves only some parameters undetermined is in it, with NaN for those. A posterior's has thousands of rows.
    mean, cov, se
        Of the sample.
    ess
        The effective sample size.
    retcode
        0; 1 if Ctrl-C or the death of a worker cut the run short; 11 if ``max_time`` did.
    """

    def __init__(self, found: Resampled, fitted: Fitted, settings: Settings, plan: Plan) -> None:
        size, kept, bayes = len(fitted.solution.x), found.converged, plan.bayes
        self._settings = settings
        self._method = "posterior" if bayes else plan.name
        self._names = fitted.problem.names
        self.names = list(fitted.problem.names)
        self.estimates = fitted.estimates
        self.failed = len(found.replicates) - len(kept)
        self.retcode = int(found.stopped)
        self.raw = np.reshape([one.x for one in kept], (len(kept), size))
        counted = [one for one in found.replicates if np.isfinite(one.estimates).any()]
        self.f = float(np.mean([one.f for one in counted])) if counted else np.nan
        self.g = np.mean([one.g for one in counted], axis=0) if counted else np.full(size, np.nan)
        self.sample = found.posterior.sample if found.posterior else determined([] if bayes else counted, size)
        self.draws = self.sample[: len(kept)] if bayes else self.raw
        counts, self.mean, _ = moments(self.sample)
        self.counts, self.ess = counts.astype(int), float(len(self.draws))
        self.cov = sample_covariance(self.sample)
        self._doubts = found.posterior.doubts if found.posterior else []
        if found.posterior:
            _, self.mean, self.cov, self.ess, _ = found.posterior

    @property
    def se(self) -> Array:
        return np.sqrt(self.cov.diagonal())

    def conf_int(self, alpha: float | None = None, params: Any = None) -> Limits:
        """Percentile limits."""
        settings = self._settings if alpha is None else self._settings.replace(alpha=alpha)
        places = self._names.select(params, settings.select)
        return percentile_limits(self.sample, self.names, self.estimates, places, settings.alpha, self._method)

    def plot(self, params: Any = None, **changes: Any) -> Any:
        """A matplotlib figure of each parameter's kernel density. ``changes`` are CMLDensity's settings."""
        from cml.report.inference_plots import density_figure

        if len(self.sample) < 2:
            raise InputError("there are too few draws to plot")
        places = self._names.select(params, self._settings.select)
        found = densities(self.sample, places, self._settings.replace(**changes))
        return density_figure(found, [self.names[place] for place in places])

    def to_frame(self) -> Any:
        """The draws, with a column per parameter."""
        return data_frame(dict(zip(self.names, self.draws.T, strict=True)), range(len(self.draws)), "draw")

    def _report(self) -> Report:
        facts = [("Draws", f"{len(self.sample):,}"), ("Failed replicates", f"{self.failed:,}")]
        facts += [("Effective sample size", f"{self.ess:,.0f}")] if self._method == "posterior" else []
        facts += [("Cut short", MEANINGS[self.retcode])] if self.retcode != Code.CONVERGED else []
        alpha, notes = self._settings.alpha, [f"Unreliable: {doubt}." for doubt in self._doubts]
        columns = [self.estimates, self.mean, self.se, *quantiles(self.sample, alpha)]
        rows = [[name, *map(number, values)] for name, *values in zip(self.names, *columns, strict=True)]
        headings = ["Parameter", "Estimate", "Mean", "Std. dev.", f"{50 * alpha:g}%", f"{100 - 50 * alpha:g}%"]
        if (self.counts < len(self.sample)).any():
            rows = [[*row, f"{count:,}"] for row, count in zip(rows, self.counts, strict=True)]
            headings.append("Draws")
            notes.append("A failed replicate counts for the parameters that it determines.")
        return headed(Report(self._method.capitalize(), facts, [Grid(headings, rows)], notes), self._settings)


def sample_covariance(sample: Array) -> Array:
    counts, _, products = moments(sample)
    corrections = np.sqrt(counts / np.maximum(counts - 1, 1))
    return products * np.outer(corrections, corrections)


def draw(context: ProfileContext, settings: Settings, plan: Plan) -> Draws:
    with progress(settings.num_sample, "posterior" if plan.bayes else "bootstrap", settings.output != 0) as advance:
        return Draws(resample(context, settings, plan, advance), context.fitted, settings, plan)


def percentile_limits(
    draws: Array, names: Sequence[str], estimates: Array, places: list[int], alpha: float, method: str
) -> Limits:
    sides = [
        [(limit, FAILED if np.isnan(limit) else FOUND) for limit in pair] for pair in quantiles(draws, alpha).T[places]
    ]
    return Limits(
        Intervals(sides), [names[place] for place in places], estimates[places], f"{method} percentiles", alpha
    )
