"""The models as functions of a formula and a table."""

import re
from typing import Any

from cml.data.formulas.formula import Formula
from cml.data.sources import as_table, open_table
from cml.data.tables import Table
from cml.errors import InputError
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


def poisson(
    formula: str,
    data: Any,
    exposure: Any = None,
    truncated: bool = False,
    settings: Settings | None = None,
    **changes: Any,
) -> CountResult:
    """Poisson regression, ``"y ~ x1 + x2"``, with mean ``exposure * exp(x'b)``.

    ``exposure`` is a column name or one value per row. ``truncated`` is for counts that cannot be 0.
    Any field of CountSettings, such as ``constraints`` or ``cov_par``, may follow as a keyword.
    """
    chosen = _settings(settings, changes, fix=exposure, truncated=truncated or None)
    return _fit(Poisson(chosen.truncated), formula, data, chosen)


def negbin(
    formula: str,
    data: Any,
    exposure: Any = None,
    truncated: bool = False,
    settings: Settings | None = None,
    **changes: Any,
) -> CountResult:
    """Negative binomial regression (NB1), ``"y ~ x | z"``: the variance is the mean times ``1 + exp(z'g)``.

    Without a bar, g is one parameter.
    """
    chosen = _settings(settings, changes, fix=exposure, truncated=truncated or None)
    return _fit(NegativeBinomial(chosen.truncated), formula, data, chosen)


def hurdlep(
    formula: str, data: Any, exposure: Any = None, settings: Settings | None = None, **changes: Any
) -> CountResult:
    """Hurdle Poisson regression, ``"y ~ x | z"``: x for the rate of the first event, z for later ones.

    Without a bar, both have the same regressors.
    """
    return _fit(HurdlePoisson(), formula, data, _settings(settings, changes, fix=exposure))


def supreme(formula: str, data: Any, settings: Settings | None = None, **changes: Any) -> CountResult:
    """Seemingly unrelated Poisson regression, ``"y1 + y2 ~ x | z"``, with covariance ``xi``."""
    return _fit(Supreme(), formula, data, _settings(settings, changes))


def supreme2(formula: str, data: Any, settings: Settings | None = None, **changes: Any) -> CountResult:
    """Two counts that share an unobserved third, ``"y1 + y2 ~ x | z | w"``; w is for the shared one."""
    return _fit(Supreme2(), formula, data, _settings(settings, changes))


def expon(formula: str, data: Any, censor: Any = None, settings: Settings | None = None, **changes: Any) -> CountResult:
    """Exponential durations, ``"time ~ x"``, with mean ``exp(x'b)``. ``censor`` is 1 if observed, 0 if censored."""
    return _fit(Exponential(), formula, data, _settings(settings, changes, censor=censor))


def expgam(
    formula: str, data: Any, censor: Any = None, settings: Settings | None = None, **changes: Any
) -> CountResult:
    """Gamma durations with mean ``mu = exp(x'b)`` and variance ``mu^2 exp(g)``."""
    return _fit(Gamma(), formula, data, _settings(settings, changes, censor=censor))


def pareto(
    formula: str, data: Any, censor: Any = None, settings: Settings | None = None, **changes: Any
) -> CountResult:
    """Pareto durations with mean ``mu = exp(x'b)`` and variance ``mu exp(g) + mu^2``."""
    return _fit(Pareto(), formula, data, _settings(settings, changes, censor=censor))


def _settings(settings: Settings | None, changes: dict[str, Any], **arguments: Any) -> CountSettings:
    if "exposure" in changes:
        raise InputError("exposure does not apply to this model")
    if arguments.get("fix") is not None and "fix" in changes:
        raise InputError("exposure and fix are two names for one thing; give only one")
    return resolve(
        CountSettings, settings, changes | {name: value for name, value in arguments.items() if value is not None}
    )


def _fit(family: Family, formula: str, data: Any, settings: CountSettings) -> CountResult:
    settings, data = naming_data(settings, data), open_table(data, settings)
    return fit_model(read_specification(family, formula, as_table(data, settings)), data, settings)


def read_specification(family: Family, formula: str, table: Table) -> Specification:
    example = f"{'y1 + y2' if family.outcomes == 2 else 'y'} ~ {' | '.join(('x', 'z', 'w')[: len(family.equations)])}"
    sides = _split(formula, "~") if isinstance(formula, str) else []
    if len(sides) != 2:
        raise InputError(f"the formula must look like {example!r}, but is {formula!r}")
    outcomes, parts = [name.strip("`") for name in _split(sides[0], "+")], _split(sides[1], "|")
    if len(outcomes) != family.outcomes or len(parts) > len(family.equations) or not all(parts):
        raise InputError(f"this model's formula must look like {example!r}, but is {formula!r}")
    # The second rate repeats the first one's regressors; a dispersion or a shared count is a constant.
    parts += ["1" if name in ("dispersion", "shared") else parts[0] for name in family.equations[len(parts) :]]
    formulas = {part: Formula(part, table) for part in dict.fromkeys(parts)}
    return Specification(
        family, [table.names[table.position(name)] for name in outcomes], [formulas[part] for part in parts]
    )


def _split(text: str, sign: str) -> list[str]:
    """Split at a sign, except inside brackets, quotes and backticks."""
    parts, depth = [""], 0
    for token in re.findall(r"""`[^`]*`|'[^']*'|"[^"]*"|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == sign and not depth:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts]
