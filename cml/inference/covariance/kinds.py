"""The covariance of the estimates under constraints: an inverse information matrix, or a sandwich (White 1982)."""

import numpy as np

from cml.arrays import Array, some
from cml.caching import cached_property
from cml.data.sparse import times_matrix
from cml.inference.covariance.choice import chosen_kind
from cml.inference.covariance.projection import projected_inverse
from cml.inference.covariance.score_variance import Meat, autocorrelated, clustered, independent
from cml.inference.fitted import Fitted
from cml.inference.reference import Reference
from cml.optimize.direction.program import WorkingSet
from cml.settings import Settings

_DESCRIPTIONS = {
    "none": "not computed",
    "hessian": "inverse Hessian",
    "opg": "outer product of the scores",
    "robust": "sandwich",
    "cluster": "cluster-robust sandwich",
    "hac": "HAC sandwich",
}
# A sandwich this far below its bread holds only the rounding of scores that add up to 0.
_VANISHED = 1e-10
_CANCELLED = 1e-15  # a variance this far below the sum of its terms is their rounding


class Covariance:
    """One kind of covariance of a fit's estimates, with the equalities and active inequalities projected out.

    The *bread* is the projected inverse of the information. A sandwich is ``bread @ meat @ bread``, where the *meat* is
    the variance of the total score; the other kinds are the bread itself.
    """

    def __init__(self, fitted: Fitted, kind: str = "hessian", settings: Settings | None = None) -> None:
        self._fitted = fitted
        self._settings = settings or fitted.settings
        self.kind = kind

    @property
    def is_sandwich(self) -> bool:
        return self.kind in ("robust", "cluster", "hac")

    @property
    def is_inverse_information(self) -> bool:
        return not self.is_sandwich

    @cached_property
    def information(self) -> Array:
        return self._fitted.outer_product if self.kind == "opg" else self._fitted.hessian

    @cached_property
    def meat(self) -> Meat:
        """The variance of the total score, for the sandwich kinds."""
        fitted, settings = self._fitted, self._settings
        fitted.need_observations(f"the {self.kind} covariance")
        with np.errstate(all="ignore"):
            if self.kind == "cluster":
                return clustered(fitted, settings)
            if self.kind == "hac":
                return autocorrelated(fitted, settings.hac_lags, settings.hac_kernel)
            return independent(fitted)

    @property
    def clusters(self) -> int | None:
        return self.meat.clusters if self.is_sandwich and self.available else None

    @property
    def reference(self) -> Reference:
        """The distribution of the t ratios."""
        return Reference.of(self._fitted, self.clusters)

    def at(self, fitted: Fitted) -> "Covariance":
        """The same kind of covariance at another point of the same problem, from its derivatives there."""
        chosen = self.for_inversion
        return chosen if fitted is self._fitted else Covariance(fitted, chosen.kind, self._settings)

    @property
    def for_inversion(self) -> "Covariance":
        """The covariance that Wald intervals and tests are built on. A fit without one gets the default kind."""
        if self.kind != "none":
            return self
        return Covariance(self._fitted, chosen_kind(self._settings.replace(cov_par=None)), self._settings)

    def inverse(self, working_set: WorkingSet, information: Array | None = None) -> Array | None:
        """The inverse information along the directions that keep these rows and bounds; None if it is singular."""
        matrix = self.information if information is None else information
        return projected_inverse(
            matrix, self._fitted.active_set, working_set, self._fitted.solution.identification.flat
        )

    def bread(self, working_set: WorkingSet, curved: bool = False) -> tuple[Array | None, bool]:
        """The projected inverse of the information, and whether it takes in the curvature of the working set's rows.

        An estimate on a curved constraint responds to the data as the Lagrangian's Hessian says, so a sandwich needs
        that one, and ``curved`` asks for it. CML's plain covariance uses the likelihood's own, unless that is not
        positive definite along the constraints.
        """
        fitted = self._fitted
        multipliers = fitted.solution.multipliers * working_set.rows
        if self.kind == "opg" or not multipliers[~fitted.problem.constraints.is_linear].any():
            return self.inverse(working_set), False
        if not (curved or self.is_sandwich) and (inverse := self.inverse(working_set)) is not None:
            return inverse, False
        with np.errstate(all="ignore"):
            return self.inverse(working_set, fitted.iterate.lagrangian_hessian(self.information, multipliers)), True

    def sandwich(self, bread: Array) -> Array:
        """The covariance that has this bread."""
        return bread @ self.meat.matrix @ bread if self.is_sandwich else bread

    @cached_property
    def active_bread(self) -> tuple[Array | None, bool]:
        """What ``bread`` gives with the strongly active constraints held, as for the table's standard errors."""
        if self.kind == "none" or not (self._fitted.solution.stationary or self._fitted.solution.unchecked):
            return None, False
        return self.bread(self._fitted.active_set.strong)

    @property
    def available(self) -> bool:
        return self.active_bread[0] is not None

    @property
    def description(self) -> str:
        if not self.available:
            return "not computed" if self.kind == "none" else "not available"
        clusters = f", {self.meat.counted}" if self.clusters else ""
        return _DESCRIPTIONS[self.kind] + (" of the Lagrangian" if self.active_bread[1] else "") + clusters

    @cached_property
    def _unmasked(self) -> Array:
        bread = self.active_bread[0]
        return np.full((len(self._fitted.solution.x),) * 2, np.nan) if bread is None else self.sandwich(bread)

    def vanishes(self, gradients: Array) -> Array:
        """Mark the functions (a gradient per row) whose sandwich variance is only rounding.

        The scores say nothing of such a function, as of the mean of a single cluster.
        """
        fitted, bread = self._fitted, self.active_bread[0]
        if bread is None or not self.is_sandwich:
            return np.zeros(len(gradients), dtype=bool)
        # A loss in small units has a small sandwich for a good reason.
        unit = min(fitted.iterate.point.magnitude / fitted.problem.objective.rows.count, 1.0)
        plain = _quadratic_forms(gradients, bread)
        lost = ~(_quadratic_forms(gradients, self._unmasked) > _VANISHED * unit * plain) & (plain > 0)
        return lost & ~gradients[:, fitted.solution.undetermined].any(axis=1)

    @cached_property
    def vanished(self) -> Array:
        """Marks the parameters whose sandwich variance is only rounding."""
        size = len(self._fitted.solution.x)
        return self.vanishes(np.eye(size)) if self.is_sandwich else np.zeros(size, dtype=bool)

    def variances(self, gradients: Array) -> Array:
        """The variances of functions with these gradients (rows), by the delta method.

        An unknown variance spoils only the functions that depend on it.
        """
        unknown = np.isnan(self.matrix.diagonal())
        variances = _quadratic_forms(gradients, np.nan_to_num(self.matrix))
        return np.where(gradients[:, unknown].any(axis=1) | self.vanishes(gradients), np.nan, variances)

    @cached_property
    def matrix(self) -> Array:
        """The covariance in the solver's coordinates.

        It is NaN where there is none: for a failed fit, and for parameters without a finite, unique estimate.
        """
        unknown = self._fitted.solution.undetermined | self.vanished
        return np.where(unknown | unknown[:, None], np.nan, self._unmasked) if some(unknown) else self._unmasked

    @cached_property
    def shown(self) -> Array:
        """The matrix in the user's parameters."""
        basis = self._fitted.problem.basis
        if basis.matrix is None:
            return self.matrix
        shown, pinned = basis.shown_covariance(self.matrix), self.variances(basis.matrix) == 0
        return np.where(pinned | pinned[:, None], 0.0 * shown, shown)

    @property
    def remark(self) -> str:
        """Why some standard errors are missing, or "" if the return code tells it all."""
        if not some(self.vanished):
            return ""
        return (
            f"the {self.description.partition(',')[0]} covariance has no standard error for "
            f"{self._fitted.problem.names.pick(self.vanished)}: the scores vanish, as for the mean of a single "
            "observation or cluster"
        )


class ResampledCovariance(Covariance):
    """A covariance from a bootstrap or a jackknife. ``sandwich`` is the analytic covariance that it estimates."""

    def __init__(self, fitted: Fitted, matrix: Array, description: str, sandwich: Covariance) -> None:
        super().__init__(fitted)
        self._description = description
        self._sandwich = sandwich
        self.matrix = matrix

    @property
    def description(self) -> str:
        return self._description

    @property
    def is_inverse_information(self) -> bool:
        return False

    @property
    def clusters(self) -> int | None:
        return self._sandwich.clusters if self._settings.cluster is not None else None

    def at(self, fitted: Fitted) -> Covariance:
        return self._sandwich.at(fitted)

    @property
    def for_inversion(self) -> Covariance:
        """The sandwich if an inequality is active, since refits understate the variance across it; else this one."""
        return self._sandwich if self._fitted.active_set.binds else self

    def sandwich(self, bread: Array) -> Array:
        return self.matrix


def standard_errors(variances: Array) -> Array:
    """The square roots of variances; NaN where one is negative or undefined."""
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def _quadratic_forms(gradients: Array, covariance: Array) -> Array:
    """g' V g for each row g; exactly 0 where the terms cancel, as they do for a function that a constraint fixes."""
    variances = (times_matrix(gradients, covariance) * gradients).sum(axis=1)
    rounding = _CANCELLED * (np.abs(gradients) @ np.sqrt(np.abs(covariance.diagonal()))) ** 2
    return np.where(np.abs(variances) <= rounding, 0.0, variances)
