"""CMLTlimits, CMLClimits, CMLPflClimits and CMLProfile."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError, listing, warn
from cml.estimation.limits import Limits
from cml.estimation.result import Result
from cml.gauss.arguments import shaped
from cml.gauss.estimation import CML, fastCML
from cml.gauss.outputs import Outputs
from cml.inference.inversion.crossing import FOUND
from cml.inference.inversion.limits import Intervals, t_limits
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.statistics import HELD
from cml.inference.inversion.targets import Target
from cml.inference.inversion.wald import Wald
from cml.inference.reference import Reference
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reading import read_constraints
from cml.problem.parameters import Names, read_start
from cml.settings import Settings, resolve

# What a fit that is passed whole can still take from the settings.
_OF_LIMITS = ("alpha", "select", "boundary")
_SAME_HEIGHT, _ROUNDED = 1e-4, 1e-6  # what an f, and a correlation, may lose in being printed and typed


def CMLTlimits(b: Any, cov: Any = None, settings: Settings | None = None, **changes: Any) -> Limits:
    """``b`` plus and minus t standard errors, with ``num_obs - K`` degrees of freedom. A fit may be passed whole."""
    if whole := _of_whole_fit("t", b, cov, settings, changes):
        return whole
    x, covariance, names, chosen = _loose_arguments(b, cov, settings, changes)
    places, critical = (
        names.select(None, chosen.select),
        Reference.from_counts(chosen.num_obs, len(x), chosen.df).critical(chosen.alpha),
    )
    intervals = t_limits(x[places], np.sqrt(covariance.diagonal()[places]), critical)
    return Limits(intervals, [names[place] for place in places], x[places], "t", chosen.alpha)


def CMLClimits(b: Any, V: Any = None, settings: Settings | None = None, **changes: Any) -> Limits:
    """Limits by inverting the Wald statistic under the constraints. Better: pass the fit whole.

    ``V`` is used as it is given, so a parameter to which it gives no variance gets no interval.
    """
    if whole := _of_whole_fit("wald", b, V, settings, changes):
        return whole
    x, covariance, names, chosen = _loose_arguments(b, V, settings, changes)
    places, unknown = names.select(None, chosen.select), np.isnan(covariance.diagonal())
    with np.errstate(all="ignore"):
        constraints = read_constraints(chosen, x, names)
        if chosen.bounds is None and _is_unconstrained(constraints):
            warn(
                "CMLClimits knows no constraints here, since bare arrays carry none, so its confidence limits may "
                "cross the fit's bounds and constraints. Pass the fit whole, or its settings again; for a fit without "
                "constraints use CMLTlimits"
            )
        model = LocalModel.from_covariance(x, covariance, np.zeros(len(x)), constraints, names)
        if held := model.held_inequalities(unknown):
            warn(
                f"V gives no variance across {listing(held)}, so the limits treat that as an equality and may be far "
                "too narrow. For real intervals pass the fit whole"
            )
        reference = Reference.from_counts(chosen.num_obs, int(constraints.free.sum()), chosen.df)
        wald = Wald(model, reference, unknown, unknown & (not unknown.all()), HELD if held else FOUND)
        targets = [Target.parameter(place, names, constraints) for place in places]
        intervals = Intervals([wald.limits(target, chosen.alpha, chosen.boundary) for target in targets])
    return Limits(intervals, [names[place] for place in places], x[places], "Wald", chosen.alpha)


def _pfl_limits(procedure: Callable[..., Result], name: str) -> Callable[..., Limits]:
    def limits(
        b: Any,
        f: Any = None,
        dataset: Any = None,
        vars: Any = 0,
        fct: Any = None,
        settings: Settings | None = None,
        **changes: Any,
    ) -> Limits:
        """Limits by inverting the likelihood ratio. ``b`` and ``f`` come from CML; or pass the fit whole."""
        if whole := _of_whole_fit("lr", b, f, settings, changes):
            return whole
        result = procedure(dataset, vars, fct, b, settings, **changes)
        if result.converged and not abs(result.f - shaped(f, (), "f")) <= _SAME_HEIGHT * max(abs(result.f), 1.0):
            warn(f"f is {f}, but the maximum reached from b is {result.f:.8g}; the limits are around that maximum")
        return result.conf_int("lr")

    limits.__name__ = limits.__qualname__ = name
    return limits


def _profile(procedure: Callable[..., Result], name: str) -> Callable[..., Outputs]:
    def profile(
        dataset: Any, vars: Any, fct: Any, start: Any, settings: Settings | None = None, **changes: Any
    ) -> Outputs:
        """CML's five outputs, with the fit in ``result``, its tables in ``profiles`` and their plot in ``figure``."""
        result = procedure(dataset, vars, fct, start, settings, **changes)
        profiles = result.profile() if result.converged else None
        figure = profiles.plot() if profiles and result.settings.output != 0 else None
        return Outputs.of(*result, result=result, profiles=profiles, figure=figure)

    profile.__name__ = profile.__qualname__ = name
    return profile


CMLPflClimits = _pfl_limits(CML, "CMLPflClimits")
fastCMLPflClimits = _pfl_limits(fastCML, "fastCMLPflClimits")
CMLProfile = _profile(CML, "CMLProfile")
fastCMLProfile = _profile(fastCML, "fastCMLProfile")


def _is_unconstrained(constraints: Constraints) -> bool:
    stated = constraints.stated
    return not stated.count and not np.isfinite([stated.lower, stated.upper]).any()


def _of_whole_fit(
    method: str, first: Any, second: Any, settings: Settings | None, changes: dict[str, Any]
) -> Limits | None:
    result = first.result if isinstance(first, Outputs) else first
    if not isinstance(result, Result):
        return None
    if isinstance(second, Settings) and settings is None:
        second, settings = None, second
    if second is not None or set(changes) - set(_OF_LIMITS):
        raise InputError(f"a fit that is passed whole brings its own settings; only {', '.join(_OF_LIMITS)} may change")
    given = {name: value for name, value in (settings or Settings()).changed().items() if name in _OF_LIMITS}
    chosen = result.settings.replace(**(given | changes))
    return result.conf_int(method, chosen.alpha, Names(result.names).select(None, chosen.select), chosen.boundary)


def _loose_arguments(
    b: Any, cov: Any, settings: Settings | None, changes: dict[str, Any]
) -> tuple[Array, Array, Names, Settings]:
    chosen = resolve(Settings, settings, changes)
    x, names = read_start(b, chosen.par_names, label="b")
    if cov is None:
        raise InputError("pass the estimates and their covariance, or a fit whole")
    covariance = shaped(cov, (len(x), len(x)), "the covariance")
    known = np.nan_to_num(covariance)
    scale = np.sqrt(np.where(known.diagonal() > 0, known.diagonal(), 1.0))
    scaled = known / np.outer(scale, scale)
    if np.abs(scaled - scaled.T).max() > _ROUNDED or np.linalg.eigvalsh(scaled)[0] < -_ROUNDED:
        raise InputError("the covariance must be symmetric and positive semi-definite")
    if not (chosen.num_obs or chosen.df):
        warn(f"num_obs is not set (code {Code.NO_NUM_OBS:d}), so the limits use normal critical values")
    return x, covariance, names, chosen
