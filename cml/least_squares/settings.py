"""The options of nl, and the reading of Stata's words for them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cml.errors import InputError, listing
from cml.inference.covariance.choice import chosen_kind
from cml.least_squares.descriptions import LEAST_SQUARES
from cml.settings import Settings, resolve
from cml.settings.checks import choice, flag, function, number, setting, text, texts, whole
from cml.settings.documenting import described
from cml.settings.fields import SEARCHES, WEIGHT_TYPES, WEIGHT_WORDS, missing_rule, own_derivatives

variance_kind = choice(
    dict.fromkeys(("none", "gnr", "robust", "hc2", "hc3", "cluster", "hac", "bootstrap", "jackknife")),
    {"hessian": "gnr", "hc1": "robust", "boot": "bootstrap"},
)
_method = choice(
    dict.fromkeys(("lm", "gauss-newton", "sqp")) | SEARCHES,
    {"levenberg-marquardt": "lm", "gn": "gauss-newton", "gauss_newton": "gauss-newton", "nelder-mead": "simplex"},
)
_WEIGHT_WORDS = WEIGHT_WORDS | {"aweight": "analytic", "iweight": "importance"}
STATA_WORDS = {"level", "iterate", "in", *_WEIGHT_WORDS}
_weight_type = choice(WEIGHT_TYPES | dict.fromkeys(("analytic", "importance")), _WEIGHT_WORDS)
STATA_EPS, STATA_DELTA = 1e-5, 4e-7  # its defaults


@described({"Least squares": LEAST_SQUARES})
@dataclass(frozen=True, kw_only=True, repr=False)
class LeastSquaresSettings(Settings):
    """The options of `nl`: those of `Settings`, and its own.

    Parameters
    ----------
    **fields
    """

    method: str | None = setting(None, _method)
    eps: float | None = setting(None, number())
    lnlsq: float | None = setting(None, number(-math.inf))
    loss: Any = None
    weight_type: str | None = setting(None, _weight_type)
    sigma: Any = None
    where: Any = None
    miss: str = setting("refuse", missing_rule)
    variables: Sequence[str] | None = setting(None, texts)
    noconstant: bool = setting(False, flag)
    hasconstant: str | None = setting(None, text)
    vce: str | None = setting(None, variance_kind)
    response: Any = None
    parameters: Sequence[str] | None = setting(None, texts)
    nparameters: int | None = setting(None, whole(1))
    template: Callable[..., Any] | None = setting(None, function)
    title2: str = setting("", text)
    log: bool = setting(False, flag)
    trace: bool = setting(False, flag)

    @property
    def _known_variance(self) -> float | None:
        """Under ``sigma``, that of a row whose scaled weight is 1."""
        return None if self.sigma is None else 1 / float(np.mean(self.weight))

    def _check_late_covariance(self) -> None:
        raise InputError("the variance of a least-squares fit is set by vce, before the fit")


def read_options(settings: Settings | None, options: dict[str, Any]) -> LeastSquaresSettings:
    """Check nl's options and fill in those that others imply, such as ``vce``.

    It also takes Stata's words: level, iterate, aweight, fweight, iweight and pweight.
    """
    options = dict(options)
    if "level" in options:
        options["alpha"] = 1 - number(1, 100)("level", options.pop("level")) / 100
    if "iterate" in options:
        options["max_iters"] = options.pop("iterate")
    if rows := options.pop("in", None):
        if not isinstance(where := options.get("where"), str | None):
            raise InputError("a range of rows cannot be joined with a mask as where")
        options["where"] = type(where)(f"({where}) & {rows}") if where else rows
    for word in (word for word in _WEIGHT_WORDS if options.get(word) is not None):
        if options.get("weight") is not None:
            raise InputError("give only one of weight, aweight, fweight, iweight and pweight")
        options |= {"weight": options.pop(word), "weight_type": word}
    chosen = resolve(LeastSquaresSettings, settings, options)
    if chosen.method in SEARCHES:
        chosen = chosen.replace(algorithm=chosen.method, method=None)
    if chosen.weight_type and chosen.weight is None:
        raise InputError("weight_type needs weights")
    if chosen.sigma is not None and any(one is not None for one in (chosen.weight, chosen.loss, chosen.lnlsq)):
        raise InputError("sigma sets the weights and the error variance, so it takes no weight, loss or lnlsq")
    if chosen.noconstant and chosen.hasconstant:
        raise InputError("noconstant and hasconstant contradict each other")
    if foreign := [name for name in ("num_obs", "lag") if getattr(chosen, name)] + own_derivatives(chosen):
        raise InputError(f"nl takes no {listing(foreign)}")
    if chosen.vce and chosen.cov_par and variance_kind("cov_par", chosen.cov_par) != chosen.vce:
        raise InputError("vce and cov_par ask for different variances")
    vce = chosen.vce or variance_kind("cov_par", chosen_kind(chosen))
    if chosen.loss is not None and not chosen.vce and vce == "gnr":
        vce = "robust"
    if vce == "robust" and chosen.cluster is not None:
        vce = "cluster"
    weight_type = chosen.weight_type or (None if chosen.weight is None and chosen.sigma is None else "analytic")
    return chosen.replace(vce=vce, cov_par="none" if vce == "none" else None, weight_type=weight_type)
