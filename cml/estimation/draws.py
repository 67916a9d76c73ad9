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
from cml.settings import Settings, with_settings


class Draws(Reported):
    """The estimates from a bootstrap, or a sample from a posterior distribution.

    `Result.bootstrap` and `Result.bayes` return one. Print it for a table of moments and percentiles.

    Attributes
    ----------
    names : list of str
        The names of the parameters.
    estimates : ndarray
        The estimates of the original fit.
    draws : ndarray
        A row for each replicate with a finite, unique and converged estimate. After ``bayes``, as many rows of the
        posterior sample.
    raw : ndarray
        The estimates of those replicates, which differ from ``draws`` only after ``bayes``.
    failed : int
        The number of the other replicates.
    sample : ndarray
        The rows from which the moments, confidence limits and plots are computed. A replicate that leaves only some
        parameters undetermined is among them, with NaN for those. A posterior sample has thousands of rows.
    counts : ndarray
        The number of values in ``sample`` for each parameter.
    mean, se, cov : ndarray
        The means, standard deviations and covariance matrix of the sample.
    ess : float
        The effective sample size.
    f : float
        The average over the replicates of the mean log-likelihood.
    g : ndarray
        The average over the replicates of its gradient.
    retcode : int
        0 normally; 1 if Ctrl-C or the death of a worker cut the run short; 11 if ``max_time`` did.

    Examples
    --------
    >>> result = cmlcount.poisson("breaks ~ wool", cml.datasets.load("warpbreaks"))
    >>> draws = result.bootstrap(200)
    >>> print(draws.draws.shape, draws.se.round(1))
    (200, 2) [0.1 0.1]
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
        """Compute percentile confidence intervals, or after ``bayes`` equal-tailed credible intervals.

        Parameters
        ----------
        alpha : float, optional
            The limits are the quantiles of the sample at ``alpha/2`` and ``1 - alpha/2``; by default the setting.
        params : str, int or list, optional
            The parameters, by name or by position from 0; by default those of the setting ``select``, or all.

        Returns
        -------
        Limits
            The lower and upper limit of each parameter.
        """
        settings = self._settings if alpha is None else self._settings.replace(alpha=alpha)
        places = self._names.select(params, settings.select)
        return percentile_limits(self.sample, self.names, self.estimates, places, settings.alpha, self._method)

    @with_settings(Settings, "kernel", "smoothing", "num_points", "end_points", "truncate")
    def plot(self, params: Any = None, **changes: Any) -> Any:
        """Plot a kernel density estimate of each parameter's draws.

        Draws that are piled on a bound have no density. They are shown as a vertical line with their share, and the
        curve is that of the others. Far outliers are counted in a note, so that they do not stretch the axis.

        Parameters
        ----------
        params : str, int or list, optional
            The parameters, by name or by position from 0; by default those of the setting ``select``, or all.
        **changes
            Other fields of `Settings` are accepted, and have no effect on the plot.

        Returns
        -------
        matplotlib.figure.Figure
            With a panel for each parameter.
        """
        from cml.report.inference_plots import density_figure

        if len(self.sample) < 2:
            raise InputError("there are too few draws to plot")
        places = self._names.select(params, self._settings.select)
        found = densities(self.sample, places, self._settings.replace(**changes))
        return density_figure(found, [self.names[place] for place in places])

    def to_frame(self) -> Any:
        """Give the draws as a data frame.

        Returns
        -------
        DataFrame
            The rows of ``draws``, with a column for each parameter.
        """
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
