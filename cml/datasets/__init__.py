"""A few small published tables, for examples. ``load(name).attrs["source"]`` gives the credit."""

from importlib import resources
from typing import Any

from cml.errors import InputError, unknown_name

__all__ = ["load"]

_SOURCES = {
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
    """A table as a data frame: "tobin", "warpbreaks", "strikes", "leukemia" or "puromycin"."""
    import pandas as pd

    if name not in _SOURCES:
        raise InputError(unknown_name("data set", name, list(_SOURCES)))
    with resources.files(__name__).joinpath(f"{name}.csv").open("rb") as stream:
        frame = pd.read_csv(stream)
    frame.attrs["source"] = _SOURCES[name]
    return frame
