"""CMLPrt."""

from typing import Any

import numpy as np

from cml.arrays import as_floats, as_vector
from cml.errors import MEANINGS, InputError
from cml.estimation.result import Result
from cml.problem.parameters import read_start
from cml.report.estimates import TITLE
from cml.report.tables import Grid, Report, count, fixed, number
from cml.settings import Settings, resolve


def CMLPrt(
    x: Any,
    f: Any = None,
    g: Any = None,
    h: Any = None,
    retcode: Any = None,
    settings: Settings | None = None,
    **changes: Any,
) -> Any:
    """Print the table of a fit, given whole or as its five outputs, and hand the arguments back."""
    if isinstance(x, Result):
        print(x.summary())
        return x
    if any(output is None for output in (f, g, h, retcode)):
        raise InputError("CMLPrt takes a Result, or all five outputs: x, f, g, h and retcode")
    settings = resolve(Settings, settings, changes)
    estimates, names = read_start(x, settings.par_names, label="x")
    gradient, covariance = as_vector(g, "g"), as_floats(h, "h")
    if len(gradient) != len(names) or (covariance.shape != (len(names),) * 2 and covariance.size != 1):
        raise InputError(f"x has {len(names)} values, but g has {len(gradient)} and h has shape {covariance.shape}")
    errors = np.sqrt(np.broadcast_to(covariance, (len(names),) * 2).diagonal())
    rows = [
        [name, number(value), number(error), fixed(slope, 4)]
        for name, value, error, slope in zip(names, estimates, errors, gradient, strict=True)
    ]
    facts = [
        ("Return code", f"{retcode} ({MEANINGS.get(retcode, 'unknown')})"),
        ("Mean log-likelihood", number(f, 5)),
    ]
    facts += [("Observations", count(settings.num_obs))] if settings.num_obs else []
    print(
        Report(settings.title or TITLE, facts, [Grid(["Parameter", "Estimate", "Std. err.", "Gradient"], rows)]).text()
    )
    return x, f, g, h, retcode
