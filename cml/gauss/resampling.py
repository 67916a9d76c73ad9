"""CMLBoot and CMLBayes, and the procedures that read their draws."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.data.tables import Table, is_path
from cml.errors import Code, ConvergenceWarning, InputError, warn
from cml.estimation.draws import Draws, percentile_limits
from cml.estimation.limits import Limits
from cml.estimation.result import Result
from cml.gauss.arguments import is_nothing
from cml.gauss.estimation import CML, RETURNED, fastCML
from cml.gauss.outputs import Outputs
from cml.inference.resampling.density import densities, histograms
from cml.inference.resampling.draws_file import holds_draws, read_draws
from cml.inference.resampling.replicates import determined
from cml.problem.parameters import Names, with_repeats_numbered
from cml.settings import Settings, resolve


def _resampler(procedure: Callable[..., Result], method: str, name: str) -> Callable[..., Outputs]:
    def resampled(
        dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
    ) -> Outputs:
        """``x, f, g, cov, retcode``: the draws' means and covariance. ``draws`` has the Draws, ``result`` the fit."""
        result = procedure(dataset, vars, fct, start, settings, **changes)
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

    resampled.__name__ = resampled.__qualname__ = name
    return resampled


CMLBoot = _resampler(CML, "bootstrap", "CMLBoot")
fastCMLBoot = _resampler(fastCML, "bootstrap", "fastCMLBoot")
CMLBayes = _resampler(CML, "bayes", "CMLBayes")
fastCMLBayes = _resampler(fastCML, "bayes", "fastCMLBayes")


def CMLBlimits(dataset: Any, settings: Settings | None = None, **changes: Any) -> Limits:
    """Percentile limits. ``dataset`` is a ``boot_fname`` file, a matrix or table of draws, or CMLBoot's outputs."""
    chosen = resolve(Settings, settings, changes)
    found = _read(dataset, 0, chosen)
    return percentile_limits(found.draws, found.names, found.estimates, found.places, chosen.alpha, "bootstrap")


def CMLDensity(dataset: Any, vars: Any = 0, settings: Settings | None = None, **changes: Any) -> Outputs:
    """``px, py, smth``: kernel densities of draws, with their plot in ``figure`` unless ``output=0``."""
    chosen = resolve(Settings, settings, changes)
    found = _read(dataset, vars, chosen)
    curves, figure = densities(found.draws, found.places, chosen), None
    if chosen.output != 0:
        from cml.report.inference_plots import density_figure

        figure = density_figure(curves, found.selected_names)
    return Outputs.of(*curves, figure=figure)


def CMLHist(dataset: Any, vars: Any = 0, settings: Settings | None = None, **changes: Any) -> Outputs:
    """``tab, cut``: histograms of draws, with them and the pairs' surfaces in ``figure`` unless ``output=0``."""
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
