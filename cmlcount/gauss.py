"""The procedures of CMLCount under their own names. This module only converts arguments.

Each takes a matrix, a table or a file name, then columns by name or by number from 1. A constant is
always added, and a lone 0 means no other regressor. Each returns ``b, vc, llik``, where llik is the total
log-likelihood with all constants; the tuple's ``result`` is the full fit.
"""

from collections.abc import Sequence
from typing import Any

from cml.data.formulas.formula import Formula
from cml.data.sources import as_table, open_table
from cml.errors import InputError
from cml.gauss.arguments import column_positions, is_nothing, numbered_settings
from cml.gauss.estimation import with_solver
from cml.gauss.outputs import Outputs
from cml.gauss.printing import loose_report, printed_whole
from cml.report.tables import number
from cml.settings import Settings, naming_data, resolve
from cmlcount.distributions.bivariate import Supreme, Supreme2
from cmlcount.distributions.durations import Exponential, Gamma, Pareto
from cmlcount.distributions.family import Family
from cmlcount.distributions.negbin import NegativeBinomial
from cmlcount.distributions.poisson import HurdlePoisson, Poisson
from cmlcount.estimation import fit_model
from cmlcount.result import CountResult
from cmlcount.sample import Specification
from cmlcount.settings import CountSettings

_TITLE = "Count or duration regression"


def CMLCountSet() -> CountSettings:
    """The default settings."""
    return CountSettings()


def CMLPoisson(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Poisson regression; see ``poisson``. The ``fix`` setting names the exposure."""
    chosen = resolve(CountSettings, settings, changes)
    return _run(Poisson(chosen.truncated), dataset, [dep], [ind], chosen)


def CMLNegbin(
    dataset: Any, dep: Any, ind1: Any, ind2: Any = 0, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Negative binomial regression; see ``negbin``. ``ind2`` is for the variance function."""
    chosen = resolve(CountSettings, settings, changes)
    return _run(NegativeBinomial(chosen.truncated), dataset, [dep], [ind1, ind2], chosen)


def CMLHurdlep(
    dataset: Any, dep: Any, ind1: Any, ind2: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Hurdle Poisson regression; see ``hurdlep``."""
    return _run(HurdlePoisson(), dataset, [dep], [ind1, ind2], resolve(CountSettings, settings, changes))


def CMLSupreme(
    dataset: Any, dep1: Any, dep2: Any, ind1: Any, ind2: Any, settings: Settings | None = None, **changes: Any
) -> Outputs:
    """Seemingly unrelated Poisson regression; see ``supreme``."""
    return _run(Supreme(), dataset, [dep1, dep2], [ind1, ind2], resolve(CountSettings, settings, changes))


def CMLSupreme2(
    dataset: Any,
    dep1: Any,
    dep2: Any,
    ind1: Any,
    ind2: Any,
    ind3: Any,
    settings: Settings | None = None,
    **changes: Any,
) -> Outputs:
    """Poisson regression with unobserved counts; see ``supreme2``."""
    return _run(Supreme2(), dataset, [dep1, dep2], [ind1, ind2, ind3], resolve(CountSettings, settings, changes))


def CMLExpon(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Exponential durations; see ``expon``."""
    return _run(Exponential(), dataset, [dep], [ind], resolve(CountSettings, settings, changes))


def CMLExpgam(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Gamma durations; see ``expgam``."""
    return _run(Gamma(), dataset, [dep], [ind], resolve(CountSettings, settings, changes))


def CMLPareto(dataset: Any, dep: Any, ind: Any, settings: Settings | None = None, **changes: Any) -> Outputs:
    """Pareto durations; see ``pareto``."""
    return _run(Pareto(), dataset, [dep], [ind], resolve(CountSettings, settings, changes))


def CMLCountPrt(b: Any, vc: Any = None, llik: Any = None, settings: Settings | None = None, **changes: Any) -> Any:
    """Print the table of a fit, given whole or as its three outputs, and hand the arguments back."""
    if printed_whole(b):
        return b
    if vc is None or llik is None:
        raise InputError("CMLCountPrt takes a procedure's outputs whole, or all three: b, vc and llik")
    _print(b, llik, resolve(CountSettings, settings, changes), covariance=vc)
    return b, vc, llik


def CMLCountCLPrt(b: Any, cl: Any, llik: Any = None, settings: Settings | None = None, **changes: Any) -> Any:
    """Print estimates with their limits, and hand the arguments back. ``b`` may be a procedure's outputs whole."""
    if isinstance(b, Outputs | CountResult):
        result = b.result if isinstance(b, Outputs) else b
        chosen = resolve(CountSettings, settings or result.settings, {"par_names": result.names} | changes)
        estimates, _, total = b if isinstance(b, Outputs) else (b.x, None, b.loglik)
        _print(estimates, total, chosen, limits=cl)
        return b, cl
    if llik is None:
        raise InputError("CMLCountCLPrt takes a procedure's outputs and the limits, or all three: b, cl and llik")
    _print(b, llik, resolve(CountSettings, settings, changes), limits=cl)
    return b, cl, llik


def _print(b: Any, llik: float, settings: CountSettings, **columns: Any) -> None:
    facts = [("Total log-likelihood", number(llik))]
    print(loose_report(_TITLE, facts, settings, b, decimals=settings.precision, **columns).text())


def _run(
    family: Family, dataset: Any, outcomes: Sequence[Any], regressors: Sequence[Any], settings: CountSettings
) -> Outputs:
    settings, data = naming_data(settings, dataset), open_table(dataset, settings)
    table = as_table(data, settings)

    def names(columns: Any, label: str) -> tuple[str, ...]:
        return () if is_nothing(columns) else tuple(table.names[at] for at in column_positions(table, columns, label))

    dependent = [names(column, "dep") for column in outcomes]
    if any(len(found) != 1 for found in dependent):
        raise InputError("dep must be one column")
    lists = [names(columns, "ind") for columns in regressors]
    formulas = {columns: Formula.of_columns(columns) for columns in lists}
    specification = Specification(family, [found[0] for found in dependent], [formulas[columns] for columns in lists])
    settings = numbered_settings(table, settings, ("censor", "fix", "weight", "cluster"))
    result = fit_model(specification, data, with_solver(settings, "cvxpy"), gauss=True)
    if draws := result.draws:
        return Outputs.of(draws.mean, draws.cov, draws.f * (result.nobs or 0), result=result, draws=draws)
    return Outputs.of(result.x, result.cov, result.loglik, result=result)
