"""Fitting a count or duration model as an index model of cml."""

import dataclasses
import functools
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.base_source import Source
from cml.data.tables import Table
from cml.errors import Code, InputError
from cml.estimation.fit import announce, estimate
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.optimize.fallbacks.restarts import first_attempt
from cml.problem.indices.objective import IndexObjective
from cml.problem.parameters import Names, read_start
from cml.problem.problem import index_problem
from cml.problem.sample.sample import Selection
from cml.problem.sample.selecting import ADVICE
from cmlcount.distributions.bivariate import Supreme
from cmlcount.distributions.family import Family
from cmlcount.result import CountResult
from cmlcount.sample import CountData, Specification, open_data
from cmlcount.settings import CountSettings
from cmlcount.start import start_values
from cmlcount.supreme_constraints import solve_with_constraint_generation

_EXTREME_DISPERSION = 5.0  # a log dispersion beyond which the distribution is within about 1% of its limiting model


def fit_model(
    specification: Specification, data: Table | Source, settings: CountSettings, gauss: bool = False
) -> CountResult:
    """Fit the model, and warn if it did not converge. ``gauss`` marks a call from a GAUSS procedure."""
    fitted, covariance, found = _fit(
        specification, data, settings, Selection(settings.where, settings.miss == "drop"), gauss
    )
    return announce(CountResult(fitted, covariance, specification, found))


def _refit(
    specification: Specification, data: Any, start: Any, settings: CountSettings, selection: Selection
) -> tuple[Fitted, Covariance, CountData]:
    """Fit the same model to other data, starting from earlier estimates."""
    settings = settings.replace(start=None, start_value=list(start.values()), dispersion=None)
    return _fit(specification, Table(data, settings), settings, selection)


def _fit(
    specification: Specification,
    data: Table | Source,
    settings: CountSettings,
    selection: Selection,
    gauss: bool = False,
) -> tuple[Fitted, Covariance, CountData]:
    family = specification.family
    _refuse_inapplicable_settings(family, settings)
    with np.errstate(all="ignore"):
        found = open_data(specification, data, settings, selection)
        columns, sample = found.columns, found.sample
        objective = IndexObjective(family, columns.widths, found.rows, columns.scalars)
        own_names = Names(specification.parameter_names(columns.designs))
        start, names = read_start(start_values(family, objective, own_names, settings), settings.par_names, own_names)
        problem = index_problem(objective, start, names, settings, _model_bounds(family, len(names)))
        objective = objective.in_basis(problem.basis)
    method = solve_with_constraint_generation if isinstance(family, Supreme) else first_attempt
    front = functools.partial(_refit, specification)
    fitted, covariance = estimate(problem, settings, sample, front, gauss=gauss, method=method)
    if fitted.solution.code == Code.UNDEFINED_AT_START:
        sample.rows.refuse_missing(specification.variables, ADVICE)
    return *_report_limiting_model(family, objective, fitted, covariance), found


def _refuse_inapplicable_settings(family: Family, settings: CountSettings) -> None:
    given = {"truncated": settings.truncated or None, "exposure": settings.fix, "censor": settings.censor}
    for name, value in given.items():
        if value is not None and name not in family.options:
            raise InputError(f"{name} does not apply to this model ({family.title})")
    if settings.dispersion is not None and family.dispersion is None:
        raise InputError(f"dispersion does not apply: this model has no such parameter ({family.title})")


def _model_bounds(family: Family, size: int) -> Array | None:
    """The bounds that the distribution itself needs: only Supreme has one, xi >= 0."""
    if not isinstance(family, Supreme):
        return None
    bounds = np.full((size, 2), [-np.inf, np.inf])
    bounds[-1, 0] = 0.0
    return bounds


def _report_limiting_model(
    family: Family, objective: IndexObjective, fitted: Fitted, covariance: Covariance
) -> tuple[Fitted, Covariance]:
    """If the dispersion has no finite estimate, name the simpler model that is its limit in the fit's message."""
    span, solution = objective.spans[-1], fitted.solution
    undetermined = solution.undetermined
    if not family.limiting_models or not undetermined[span].any():
        return fitted, covariance
    block = objective.rows.pilot(1000)
    indices = objective.indices(solution.x, block)
    # The Pareto dispersion is in the units of the mean.
    log_dispersion = indices[-1] - (indices[0] if 1 in family.limiting_models else 0.0)
    note = family.limiting_models.get(
        -1 if log_dispersion.max() < -_EXTREME_DISPERSION else 1 if log_dispersion.min() > _EXTREME_DISPERSION else 0
    )
    if note is None:
        return fitted, covariance
    in_dispersion = np.arange(len(undetermined)) >= span.start
    detail = f"{note}, with no finite estimate for {fitted.problem.names.pick(in_dispersion)}"
    detail += f"; {solution.detail}" if undetermined[: span.start].any() else ""
    # Once the dispersion has vanished, no coefficient of its equation means anything.
    identification = dataclasses.replace(
        solution.identification, unidentified=solution.identification.unidentified | in_dispersion
    )
    fitted = dataclasses.replace(
        fitted, solution=dataclasses.replace(solution, detail=detail, identification=identification)
    )
    return fitted, Covariance(fitted, covariance.kind)
