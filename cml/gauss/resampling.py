"""CMLBoot and CMLBayes, and the procedures that read their draws."""

from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table, is_path
from cml.errors import Code, ConvergenceWarning, InputError, warn
from cml.estimation.draws import Draws, percentile_limits
from cml.estimation.limits import Limits
from cml.estimation.result import Result
from cml.gauss.arguments import is_nothing
from cml.gauss.documenting import documented
from cml.gauss.estimation import CML, RETURNED, fastCML
from cml.gauss.outputs import Outputs
from cml.inference.resampling.density import densities, histograms
from cml.inference.resampling.draws_file import holds_draws, read_draws
from cml.inference.resampling.replicates import determined
from cml.problem.parameters import Names, with_repeats_numbered
from cml.settings import Settings, resolve

_OF_A_BOOTSTRAP = ("num_sample", "boot_fname", "state", "cluster", "threads", "max_time")
_OF_A_POSTERIOR = ("num_sample", "prior_proc", "log_prior", "bayes_alpha", "boot_fname", "state", "threads", "max_time")
_SHARED = {
    "resampled": """
tuple
    ``x, f, g, cov, retcode``, where ``x`` and ``cov`` are the mean and the covariance of the draws. Its attribute
    ``draws`` holds the `Draws`, and ``result`` the fit to the data. If that fit fails, these are its own outputs, and
    ``draws`` is ``None``.
""",
    "draws": """
dataset : tuple, Draws, path, array or DataFrame
    The draws: all that `CMLBoot` or `CMLBayes` returned, their ``boot_fname`` file, or a table with a column for each
    parameter.
""",
    "vars": """
vars : list or 0, default 0
    The parameters, by name or by number from 1. 0 leaves the choice to ``select``, and so by default takes all.
""",
}


@documented(*_OF_A_BOOTSTRAP, **_SHARED)
def CMLBoot(dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Fit a model, and bootstrap its estimates.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    $resampled

    See Also
    --------
    Result.bootstrap : The native form, which also has block and parametric bootstraps.
    CMLBlimits, CMLDensity, CMLHist : Confidence limits, densities and histograms of the draws.

    Notes
    -----
    Each replicate is a new fit under the same constraints, with Poisson weights on the observations. So ``fct`` must
    return a value for each observation. A file is written only if ``boot_fname`` is set.

    Examples
    --------
    >>> def lpr(b, z):
    ...     index = b[0] + b[1] * z[:, 1]
    ...     return -index - z[:, 0] * np.exp(-index)
    >>> strikes = cml.datasets.load("strikes")
    >>> outputs = cml.CMLBoot(strikes, 0, lpr, [3, 0], num_sample=50, threads=1)
    >>> x, f, g, cov, retcode = outputs
    >>> print(retcode, outputs.draws.sample.shape)
    0 (50, 2)
    """
    return _resampled(CML(dataset, vars, fct, start, settings, **changes), "bootstrap")


@documented(*_OF_A_BOOTSTRAP, **_SHARED)
def fastCMLBoot(
    dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a model and bootstrap its estimates as `CMLBoot` does, by way of `fastCML`.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    $resampled
    """
    return _resampled(fastCML(dataset, vars, fct, start, settings, **changes), "bootstrap")


@documented(*_OF_A_POSTERIOR, **_SHARED)
def CMLBayes(
    dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a model, and draw from the posterior distribution of its parameters.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    $resampled

    See Also
    --------
    Result.bayes : The native form.

    Notes
    -----
    It begins with the weighted likelihood bootstrap, as GAUSS does, and goes on from those draws with Metropolis
    chains. The prior is flat within the constraints, unless ``prior_proc`` or ``log_prior`` gives another.

    Examples
    --------
    >>> def lpr(b, z):
    ...     index = b[0] + b[1] * z[:, 1]
    ...     return -index - z[:, 0] * np.exp(-index)
    >>> strikes = cml.datasets.load("strikes")
    >>> x, f, g, cov, retcode = cml.CMLBayes(strikes, 0, lpr, [3, 0], threads=1)
    >>> print(retcode, x[0].round(1))
    0 3.8
    """
    return _resampled(CML(dataset, vars, fct, start, settings, **changes), "bayes")


@documented(*_OF_A_POSTERIOR, **_SHARED)
def fastCMLBayes(
    dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Fit a model and draw from its posterior as `CMLBayes` does, by way of `fastCML`.

    Parameters
    ----------
    $data
    $start
    $settings
    $changes

    Returns
    -------
    $resampled
    """
    return _resampled(fastCML(dataset, vars, fct, start, settings, **changes), "bayes")


def _resampled(result: Result, method: str) -> Outputs:
    if not result.converged:
        return Outputs.of(*result, result=result)
    try:
        draws = getattr(result, method)()
    except InputError as error:
        if error.retcode not in RETURNED:
            raise
        warn(f"return code {error.retcode}, {error}", ConvergenceWarning)
        return Outputs.of(result.x, result.f, result.g, result.cov * np.nan, error.retcode, result=result)
    retcode = draws.retcode or (0 if len(draws.sample) > 1 else int(Code.FUNCTION_FAILED))
    return Outputs.of(draws.mean, draws.f, draws.g, draws.cov, retcode, result=result, draws=draws)


@documented("alpha", "select", "par_names", **_SHARED)
def CMLBlimits(dataset: Any, settings: Settings | None = None, **changes: Any) -> Limits:
    """Compute confidence limits as percentiles of bootstrap or posterior draws.

    Parameters
    ----------
    $draws
    $settings
    $changes

    Returns
    -------
    Limits
        The quantiles ``alpha / 2`` and ``1 - alpha / 2``. They behave like an array with a row for each selected
        parameter.

    Examples
    --------
    >>> draws = np.arange(1001.0)[:, None]
    >>> np.array(cml.CMLBlimits(draws, alpha=0.1)).round(-1)
    array([[ 50., 950.]])
    """
    chosen = resolve(Settings, settings, changes)
    found = _read(dataset, 0, chosen)
    return percentile_limits(found.draws, found.names, found.estimates, found.places, chosen.alpha, "bootstrap")


@documented("kernel", "smoothing", "num_points", "end_points", "truncate", "select", "output", **_SHARED)
def CMLDensity(dataset: Any, vars: Any = 0, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Estimate and plot the kernel density of each parameter's draws.

    Parameters
    ----------
    $draws
    $vars
    $settings
    $changes

    Returns
    -------
    tuple
        ``px, py, smth``: the points and the densities there, with a column for each parameter, and the bandwidths. Its
        attribute ``figure`` is the plot, or ``None`` with ``output=0``.

    Examples
    --------
    >>> draws = np.random.default_rng(0).normal(size=(500, 2))
    >>> px, py, smth = cml.CMLDensity(draws, num_points=50, smoothing=0.3, output=0)
    >>> print(px.shape, py.shape, smth)
    (50, 2) (50, 2) [0.3 0.3]
    """
    chosen = resolve(Settings, settings, changes)
    found = _read(dataset, vars, chosen)
    curves, figure = densities(found.draws, found.places, chosen), None
    if chosen.output != 0:
        from cml.report.inference_plots import density_figure

        figure = density_figure(curves, found.selected_names)
    return Outputs.of(*curves, figure=figure)


@documented("num_cat", "width", "center", "increment", "select", "output", **_SHARED)
def CMLHist(dataset: Any, vars: Any = 0, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Tabulate and plot the histogram of each parameter's draws, and plot that of each pair.

    Parameters
    ----------
    $draws
    $vars
    $settings
    $changes

    Returns
    -------
    tuple
        ``tab, cut``: the count in each category and its upper cut point, with a column for each parameter. The first
        and last rows of ``tab`` include the draws beyond them. The attribute ``figure`` is the plot, or ``None`` with
        ``output=0``.

    Examples
    --------
    >>> draws = np.array([[-1.5], [-0.5], [0.2], [0.7], [1.5]])
    >>> tab, cut = cml.CMLHist(draws, num_cat=4, center=0, increment=1, output=0)
    >>> print(tab[:, 0], cut[:, 0])
    [1 1 2 1] [-1.  0.  1.  2.]
    """
    chosen = resolve(Settings, settings, changes)
    found = _read(dataset, vars, chosen)
    tables, figure = histograms(found.draws, found.places, found.estimates, chosen), None
    if chosen.output != 0:
        from cml.report.inference_plots import histogram_figure

        figure = histogram_figure(tables, found.draws[:, found.places], found.selected_names)
    return Outputs.of(*tables, figure=figure)


class _Found(NamedTuple):
    draws: Array
    names: list[str]
    estimates: Array
    places: list[int]

    @property
    def selected_names(self) -> list[str]:
        return [self.names[place] for place in self.places]


def _read(dataset: Any, columns: Any, settings: Settings) -> _Found:
    source: Any = dataset.draws if isinstance(dataset, Outputs | Result) else dataset
    if isinstance(source, Draws):
        draws, names, estimates = source.sample, source.names, source.estimates
    elif is_path(source) and holds_draws(source):
        saved = read_draws(source)
        names, estimates = saved.header["names"], np.array(saved.header["estimate"])
        draws = determined(saved.replicates, len(names))
        if saved.header["method"] == "bayes":
            if saved.posterior is None:
                raise InputError("this run of CMLBayes never reached its posterior sample; run it again to finish it")
            draws = saved.posterior
    else:
        table = Table(source, settings)
        table.refuse_missing(range(len(table.names)), "Draws must be complete")
        draws, names = table.select(range(len(table.names))), with_repeats_numbered(settings.par_names or table.names)
        estimates = draws.mean(axis=0)
    if len(draws) < 2 or len(names) != draws.shape[1]:
        raise InputError(
            f"there must be at least two draws and a name for each column, but they have shape {draws.shape}"
        )
    known = Names(names)
    places = known.select(None, settings.select) if is_nothing(columns) else known.select(None, columns)
    return _Found(draws, names, estimates, places)
