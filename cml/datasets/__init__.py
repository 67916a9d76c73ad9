"""A few small published tables, for examples. ``load(name).attrs["source"]`` gives the credit."""

from importlib import resources
from typing import Any

from cml.errors import InputError, unknown_name

__all__ = ["load"]

_SOURCES = {
    "electricity": (
        "Total cost, output, and the prices of labor, fuel and capital of 145 US electric utilities in 1955. "
        "Nerlove, M. (1963), Returns to scale in electricity supply, in C. F. Christ (ed.), Measurement in Economics."
    ),
    "tobin": (
        "Spending on durable goods, age and liquidity ratio (x 1000) of 20 households. "
        "Tobin, J. (1958), Estimation of relationships for limited dependent variables, Econometrica 26."
    ),
    "warpbreaks": (
        "Warp breaks per loom, by wool and tension. Tippett, L. H. C. (1950), Technological Applications of Statistics."
    ),
    "strikes": (
        "Days of 62 strikes in US manufacturing, and unanticipated output. Kennan, J. (1985), "
        "The duration of contract strikes in US manufacturing, Journal of Econometrics 28."
    ),
    "leukemia": (
        "Weeks of remission of 42 leukaemia patients; cens is 1 for an observed relapse. Gehan, E. A. (1965), "
        "A generalized Wilcoxon test for comparing arbitrarily singly-censored samples, Biometrika 52."
    ),
    "puromycin": (
        "Rate of an enzymatic reaction by substrate concentration. Treloar, M. A. (1974), as printed in "
        "Bates, D. M. and Watts, D. G. (1988), Nonlinear Regression Analysis and Its Applications."
    ),
}


def load(name: str) -> Any:
    """Load one of the small published tables that come with the package.

    Parameters
    ----------
    name : {"electricity", "leukemia", "puromycin", "strikes", "tobin", "warpbreaks"}
        Nerlove's costs of electric utilities, Gehan's censored remission times, Treloar's enzyme reaction, Kennan's
        strike durations, Tobin's spending on durable goods, or Tippett's counts of warp breaks.

    Returns
    -------
    DataFrame
        Its ``attrs["source"]`` describes it, and gives the credit.

    Examples
    --------
    >>> cml.datasets.load("electricity").columns.tolist()
    ['cost', 'output', 'labor', 'fuel', 'capital']
    """
    import pandas as pd

    if name not in _SOURCES:
        raise InputError(unknown_name("data set", name, list(_SOURCES)))
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as stream:
        frame = pd.read_csv(stream)
    frame.attrs["source"] = _SOURCES[name]
    return frame
