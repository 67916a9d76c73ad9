"""The Wald and likelihood-ratio statistics of one fit, from which all its intervals and p-values come."""

import math
from collections.abc import Sequence

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.errors import listing, warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.criterion import Criterion
from cml.inference.fingerprint import Fingerprint
from cml.inference.fitted import Fitted
from cml.inference.inversion.barriers import may_have_barriers, without_barriers
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.crossing import FOUND, STOPPED, Side
from cml.inference.inversion.limits import Intervals, report_better
from cml.inference.inversion.local import LocalModel, local_model, model_of
from cml.inference.inversion.profiler import BetterMaximum, Unreachable
from cml.inference.inversion.statistics import HELD, NO_SIDES, LikelihoodRatio, Statistic
from cml.inference.inversion.targets import Target
from cml.inference.inversion.wald import Wald
from cml.inference.reference import Reference
from cml.inference.watch import STOPS, Watch, cause_of, checkpoint, watching

BY_LR = "found by the likelihood ratio"
BY_SANDWICH = "found with the sandwich covariance"


class Methods:
    """Builds each statistic when it is first needed, and keeps it with what it has computed so far."""

    def __init__(
        self, fitted: Fitted, covariance: Covariance, lr_reference: Reference, fingerprint: Fingerprint
    ) -> None:
        self.fitted = fitted
        self.covariance = covariance
        self.fingerprint = fingerprint
        self.context = ProfileContext(fitted)
        self._lr_reference = lr_reference

    @cached_property
    def criterion(self) -> Criterion:
        return Criterion.of(self.fitted, self.covariance)

    def require_unchanged(self, method: str) -> None:
        """Raise InputError if the data or constraints that this method evaluates have changed since the fit."""
        if method == "wald":
            self.fingerprint.require(likelihood=self.covariance.kind == "none")
            self.fingerprint.require(likelihood=self.wald is not None and self.wald.caveat == HELD)
        elif method != "t":
            self.fingerprint.require(method != "delta", replay_will_do=method != "score")

    @cached_property
    def lr(self) -> LikelihoodRatio:
        return LikelihoodRatio(self.context, self._lr_reference)

    @cached_property
    def normal_model(self) -> tuple[LocalModel, str] | None:
        """The normal approximation with all the boundaries, and the status of a limit that is found in it.

        None without a covariance.
        """
        fitted, covariance = self.fitted, self.covariance.for_inversion
        if (held := covariance.active_bread[0]) is None:
            return None
        if (model := local_model(fitted, covariance)) is None:
            return model_of(fitted, covariance.sandwich(held)), HELD
        return model, BY_SANDWICH if covariance is not self.covariance and self.covariance.kind != "none" else FOUND

    @cached_property
    def wald(self) -> Wald | None:
        """The Wald statistic, on the normal approximation without its barriers."""
        if self.normal_model is None:
            return None
        fitted, covariance, (model, caveat) = self.fitted, self.covariance.for_inversion, self.normal_model
        unknown, mattering = np.isnan(covariance.matrix.diagonal()), model
        if may_have_barriers(model):
            if cause := self.fingerprint.changed():
                warn(f"{cause}. So every boundary counts, even one that the likelihood would keep the estimates from")
            else:
                mattering = without_barriers(fitted, model)
        whole = None if mattering is model else self.context
        return Wald(mattering, covariance.reference, unknown, fitted.solution.undetermined, caveat, whole)

    @cached_property
    def geometry(self) -> LocalModel:
        """A model with no information matrix behind it, which only tells what the equalities leave free."""
        active_set, scales = self.fitted.active_set, self.context.scales
        root = scales[:, None] * active_set.null_space(active_set.equalities, scales)
        return model_of(self.fitted, root @ root.T)

    def parameters(self, places: Sequence[int]) -> list[Target]:
        problem = self.fitted.problem
        return [Target.parameter(place, problem.names, problem.constraints).in_basis(problem.basis) for place in places]

    def statistic(self, method: str, target: Target) -> Statistic | None:
        """Choose the statistic for a target; None if the target has no variance.

        Where Wald's statistic must treat the active constraints as equalities, it says nothing about a target that
        they determine, and the likelihood ratio takes its place.
        """
        if method == "lr":
            return self.lr
        if self.wald is None or self.covariance.for_inversion.vanishes(self._gradient(target)[None])[0]:
            return None
        return self.lr if self.wald.caveat == HELD and self.wald.is_pinned(target) else self.wald

    def _gradient(self, target: Target) -> Array:
        return target.gradient(self.fitted.solution.x, self.fitted.iterate.sizes)

    def limits(self, method: str, targets: Sequence[Target], alpha: float, boundary: bool) -> Intervals:
        """Find the confidence limits of each target. Those that max_time or Ctrl-C leaves undone are NaN."""
        sides, better = [[(math.nan, STOPPED)] * 2 for _ in targets], []
        try:
            for found, target in zip(sides, targets, strict=True):
                try:
                    for at, side in enumerate((-1, 1)):
                        found[at] = self._limit(method, target, side, alpha, boundary)
                except BetterMaximum as higher:
                    found[:] = NO_SIDES
                    better.append(higher.point)
                checkpoint(done=1)
        except STOPS as stop:
            left = [target.label for found, target in zip(sides, targets, strict=True) if found[1][1] == STOPPED]
            warn(f"{cause_of(stop)}, so limits of {listing(left)} are NaN")
        best = min(better, key=lambda point: point.statistic, default=None)
        with watching(Watch()):
            return Intervals(sides, None if best is None else report_better(self.fitted, best))

    def _limit(self, method: str, target: Target, side: int, alpha: float, boundary: bool) -> Side:
        if (statistic := self.statistic(method, target)) is None:
            return NO_SIDES[0]
        limit, status = statistic.limit(target, side, alpha, boundary)
        falls_back = method == "wald" and isinstance(statistic, LikelihoodRatio)
        return limit, BY_LR if falls_back and status.startswith(FOUND) else status

    def pvalue_of_zero(self, method: str, target: Target, boundary: bool, refit: bool = True) -> float:
        """Test that the target is 0. The p-value is NaN where the constraints rule 0 out, or determine the target."""
        statistic = self.statistic(method, target)
        if statistic is None or not target.bound(-1) <= 0 <= target.bound(1):
            return math.nan
        gradient = self._gradient(target)
        decided = not self.geometry.axes(gradient[None])[1][0] and (target.is_linear or gradient.any())
        if decided or statistic.lacks_variance(target):
            return math.nan
        if target.value(self.fitted.solution.x) == 0:
            return 1.0
        try:
            return statistic.test(target, 0.0, boundary).pvalue if refit or statistic is self.wald else math.nan
        except BetterMaximum as higher:
            report_better(self.fitted, higher.point)
        except Unreachable:
            pass
        return math.nan

    @property
    def has_active_inequalities(self) -> bool:
        """Whether the standard errors hold active inequalities, so that t ratios and the delta method mislead."""
        return self.covariance.available and self.fitted.active_set.binds
