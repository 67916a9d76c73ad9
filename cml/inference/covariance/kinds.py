"""The covariance of the estimates under constraints."""

from functools import cached_property

import numpy as np

from cml.arrays import Array
from cml.errors import InputError
from cml.inference.covariance.projection import projected_inverse
from cml.inference.covariance.score_variance import autocorrelated, cluster_codes, clustered
from cml.inference.fitted import Fitted
from cml.problem.problem import Problem
from cml.settings import Settings

_DESCRIPTIONS = {
    "none": "not computed",
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "robust": "sandwich",
    "cluster": "cluster-robust sandwich",
    "hac": "HAC sandwich",
}


def chosen_kind(settings: Settings) -> str:
    """``cov_par``, or the kind that ``cluster`` or the HAC settings imply."""
    hac = settings.hac_lags is not None or settings.hac_kernel != "bartlett"
    if hac and settings.cluster is not None and settings.cov_par is None:
        raise InputError("cluster and the HAC settings ask for different covariances; choose one with cov_par")
    return settings.cov_par or ("cluster" if settings.cluster is not None else "hac" if hac else "hessian")


def check_kind(problem: Problem, settings: Settings, data: object) -> None:
    """Refuse an impossible covariance before the time for the fit is spent."""
    kind = chosen_kind(settings)
    if kind not in ("none", "hessian") and not problem.objective.by_observation:
        raise InputError(
            f"the {kind} covariance needs a log-likelihood that returns one value per observation, not a total"
        )
    if (kind == "cluster" or settings.cluster is not None) and problem.objective.rows.in_memory:
        cluster_codes(settings.cluster, data, settings, problem.objective.rows.count)


class Covariance:
    """One kind of covariance. Equalities and active inequalities are projected out."""

    def __init__(self, fitted: Fitted, settings: Settings) -> None:
        self._fitted = fitted
        self._settings = settings
        self.kind = chosen_kind(settings)

    @cached_property
    def information(self) -> Array:
        return self._fitted.outer_product if self.kind == "opg" else self._fitted.hessian

    @cached_property
    def filling(self) -> Array | None:
        """The variance of the total score, for the sandwich kinds."""
        fitted, settings = self._fitted, self._settings
        if self.kind not in ("robust", "cluster", "hac"):
            return None
        fitted.need_observations(f"the {self.kind} covariance")
        with np.errstate(all="ignore"):
            if self.kind == "cluster":
                return clustered(fitted, settings)
            if self.kind == "hac":
                return autocorrelated(fitted, settings.hac_lags, settings.hac_kernel)
        return fitted.outer_product

    def inverse(self, rows: Array, bounds: Array, information: Array | None = None) -> Array | None:
        """The inverse information with these constraint rows and bounds held."""
        fitted = self._fitted
        loose = fitted.problem.constraints.free & ~bounds
        matrix = self.information if information is None else information
        return projected_inverse(matrix, fitted.iterate.jacobian[rows], loose, fitted.solution.verdict.flat)

    def sandwich(self, bread: Array) -> Array:
        return bread if self.filling is None else bread @ self.filling @ bread

    @cached_property
    def _bread(self) -> tuple[Array | None, bool]:
        """The projected inverse, and whether it needed the constraints' curvature."""
        solution, constraints = self._fitted.solution, self._fitted.problem.constraints
        if self.kind == "none" or not solution.stationary:
            return None, False
        held = constraints.equality | (solution.multipliers != 0), solution.bound_multipliers != 0
        inverse = self.inverse(*held)
        if inverse is None and self.kind != "opg" and constraints.nonlinear:
            # The likelihood need not bend down along a curved constraint, but the Lagrangian does.
            return self.inverse(*held, solution.lagrangian_hessian), True
        return inverse, False

    @property
    def available(self) -> bool:
        return self._bread[0] is not None

    @property
    def description(self) -> str:
        if not self.available:
            return "not computed" if self.kind == "none" else "not available"
        return _DESCRIPTIONS[self.kind] + (" of the Lagrangian" if self._bread[1] else "")

    @cached_property
    def matrix(self) -> Array:
        """NaN where there is none: for a failed fit, and for parameters without a finite, unique estimate."""
        solution = self._fitted.solution
        bread = self._bread[0]
        if bread is None:
            return np.full((len(solution.x),) * 2, np.nan)
        matrix = self.sandwich(bread)
        if solution.verdict.flat:
            matrix = matrix.copy()
            matrix[solution.undetermined] = matrix[:, solution.undetermined] = np.nan
        return matrix


class ResampledCovariance(Covariance):
    """A covariance from refits. Wald limits and tests use it where no inequality is active."""

    def __init__(self, fitted: Fitted, matrix: Array, description: str) -> None:
        super().__init__(fitted, Settings())
        self._description = description
        self.matrix = matrix

    @property
    def description(self) -> str:
        return self._description

    def sandwich(self, bread: Array) -> Array:
        # Refits understate the variance across an active inequality, so there the Hessian stands in.
        return bread if self._fitted.has_active_inequality else np.nan_to_num(self.matrix)
