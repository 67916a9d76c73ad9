"""Which covariance the settings ask for, and whether it suits the data."""

import numpy as np

from cml.errors import InputError, warn
from cml.problem.problem import Problem
from cml.problem.sample.sample import Sample
from cml.settings import Settings

_WHOLE = 1e-6  # how near a whole number a frequency must be, after storage in single precision
_ROWS_CHECKED = 2000


def chosen_kind(settings: Settings) -> str:
    """The kind of covariance: ``cov_par``, or the one that ``cluster``, the HAC settings or sampling weights imply."""
    clustered, hac = settings.cluster is not None, settings.hac_lags is not None or settings.hac_kernel != "bartlett"
    if hac and clustered and settings.cov_par is None:
        raise InputError("cluster and the HAC settings ask for different covariances; choose one with cov_par")
    if clustered and settings.cov_par in (None, "robust"):
        return "cluster"
    return settings.cov_par or ("hac" if hac else "robust" if settings.weight_type == "sampling" else "hessian")


def check_kind(problem: Problem, settings: Settings, sample: Sample) -> None:
    """Refuse an impossible covariance before the time for the fit is spent."""
    kind = chosen_kind(settings)
    if settings.weight_type and settings.weight is None:
        raise InputError("weight_type needs weights")
    if kind not in ("none", "hessian") and not problem.objective.by_observation:
        raise InputError(
            f"the {kind} covariance needs a log-likelihood that returns one value per observation, not a total"
        )
    check_weights(kind, problem, settings)
    if (kind == "cluster" or settings.cluster is not None) and problem.objective.rows.in_memory:
        sample.clusters(settings.cluster, problem.objective.rows.count)
    if kind not in ("none", "cluster"):
        warn_of_unused_clusters(kind, settings)


def warn_of_unused_clusters(kind: str, settings: Settings) -> None:
    if settings.cluster is not None:
        warn(f"the {kind} covariance takes no account of cluster; leave the kind of covariance out for one that does")


def warn_if_robust_drops_clusters(kind: str | None, cluster: object) -> None:
    """Warn that a "robust" covariance which is asked for after the fit ignores its clusters.

    A fit reads "robust" with clusters as "cluster", so the same word afterwards could pass for that.
    """
    if kind == "robust" and cluster is not None:
        warn('this robust covariance takes no account of the fit\'s clusters; "cluster" does')


def refuse_foreign_options(kind: str, cluster: object, lags: object, kernel: object) -> None:
    """Refuse an option that belongs to another kind of covariance."""
    for name, value, owner in (("cluster", cluster, "cluster"), ("lags", lags, "hac"), ("kernel", kernel, "hac")):
        if value is not None and kind != owner:
            raise InputError(f"{name} belongs to the {owner} covariance, not to {kind!r}")


def refuse_unless_robust(kind: str, settings: Settings) -> None:
    """Refuse a covariance that is no sandwich under sampling weights."""
    if settings.weight_type == "sampling" and kind in ("hessian", "opg", "gnr"):
        raise InputError(f'the {kind} covariance is wrong under sampling weights; use "robust", "cluster" or "hac"')


def check_weights(kind: str, problem: Problem, settings: Settings) -> None:
    refuse_unless_robust(kind, settings)
    if kind == "robust":
        warn_of_fractional_frequencies("robust covariance", problem, settings)


def warn_of_fractional_frequencies(purpose: str, problem: Problem, settings: Settings) -> None:
    """Warn if weights that count as frequencies are not whole numbers.

    Survey weights that pass for frequencies make the sample look as large as the population.
    """
    if settings.weight is None or not settings._weights_repeat_rows:
        return
    rows = problem.objective.rows
    weights = rows.weights if rows.in_memory else rows.sample(_ROWS_CHECKED).weights
    if weights is not None and (np.abs(weights - np.round(weights)) > _WHOLE).any():
        warn(
            f"the weights are not whole numbers, yet the {purpose} counts them as frequencies: "
            f"{rows.total_weight:,.6g} observations in {rows.count:,} rows. "
            'For survey or inverse-probability weights, set weight_type="sampling"'
        )
