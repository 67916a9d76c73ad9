"""The methods of inference on one fit, with what they have measured so far."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cml.arrays import Array
from cml.inference.covariance.kinds import Covariance, standard_errors
from cml.inference.fitted import Fitted
from cml.inference.inversion.crossing import FOUND
from cml.inference.inversion.landscape import Landscape
from cml.inference.inversion.limits import Intervals, report_better
from cml.inference.inversion.local import LocalModel, local_model, model_of
from cml.inference.inversion.profiler import BetterMaximum, Unreachable
from cml.inference.inversion.statistics import HELD, NO_SIDES, LikelihoodRatio, Statistic, Wald
from cml.inference.inversion.targets import Target
from cml.inference.reference import Reference

BY_LR = "found by the likelihood ratio"
BY_SANDWICH = "found with the sandwich covariance"


class Methods:
    def __init__(self, fitted: Fitted, covariance: Covariance, lr_reference: Reference) -> None:
        self.fitted = fitted
        self.covariance = covariance
        self.landscape = Landscape(fitted)
        self._lr_reference = lr_reference

    @cached_property
    def lr(self) -> LikelihoodRatio:
        return LikelihoodRatio(self.landscape, self._lr_reference)

    @cached_property
    def wald(self) -> Wald | None:
        """None without a covariance."""
        fitted, covariance = self.fitted, self.covariance.for_inversion
        held = covariance.held_bread[0]
        if held is None:
            return None
        swapped = covariance is not self.covariance and self.covariance.kind != "none"
        model, caveat = local_model(fitted, covariance), BY_SANDWICH if swapped else FOUND
        if model is None:
            model, caveat = model_of(fitted, covariance.sandwich(held)), HELD
        unknown = np.isnan(covariance.matrix.diagonal())
        return Wald(model, covariance.reference, unknown, fitted.solution.undetermined, caveat)

    @cached_property
    def geometry(self) -> LocalModel:
        """A model with no information matrix behind it, which only tells what the equalities leave free."""
        active_set, scales = self.fitted.active_set, self.landscape.scales
        root = scales[:, None] * active_set.null_space(active_set.equalities, scales)
        return model_of(self.fitted, root @ root.T)

    def parameters(self, places: Sequence[int]) -> list[Target]:
        problem = self.fitted.problem
        return [Target.parameter(place, problem.names, problem.constraints).in_basis(problem.basis) for place in places]

    def statistic(self, method: str, target: Target) -> Statistic | None:
        """Wald's method knows nothing of what it had to hold, so there the likelihood ratio takes over."""
        if method == "lr":
            return self.lr
        if self.wald is None or self.covariance.for_inversion.vanishes(self._gradient(target)[None])[0]:
            return None
        return self.lr if self.wald.caveat == HELD and self.wald.is_pinned(target) else self.wald

    def _gradient(self, target: Target) -> Array:
        return target.gradient(self.fitted.solution.x, self.fitted.iterate.sizes)

    def limits(self, method: str, targets: Sequence[Target], alpha: float, boundary: bool) -> Intervals:
        sides, better = [], []
        for target in targets:
            statistic = self.statistic(method, target)
            try:
                found = NO_SIDES if statistic is None else statistic.limits(target, alpha, boundary)
            except BetterMaximum as higher:
                found = NO_SIDES
                better.append(higher.held)
            if method == "wald" and isinstance(statistic, LikelihoodRatio):
                found = [(limit, BY_LR if status.startswith(FOUND) else status) for limit, status in found]
            sides.append(found)
        best = min(better, key=lambda held: held.statistic, default=None)
        return Intervals(sides, None if best is None else report_better(self.fitted, best))

    def pvalue_of_zero(self, method: str, target: Target, boundary: bool, refit: bool = True) -> float:
        """NaN where the constraints rule 0 out, or decide the matter."""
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
            report_better(self.fitted, higher.held)
        except Unreachable:
            pass
        return math.nan

    @property
    def inverts_table(self) -> bool:
        """Whether the t ratios, which hold the active inequalities, would mislead."""
        return self.covariance.available and self.fitted.active_set.binds

    @cached_property
    def table(self) -> tuple[Array, Array]:
        """The t ratios and the p-values. Showing a table never refits."""
        fitted, errors = self.fitted, standard_errors(self.covariance.shown.diagonal())
        ratios, pvalues = self.covariance.reference.test(fitted.estimates, errors)
        if not self.inverts_table:
            return ratios, pvalues
        targets, boundary = self.parameters(range(len(errors))), fitted.settings.boundary
        with np.errstate(all="ignore"):
            return ratios, np.array([self.pvalue_of_zero("wald", target, boundary, refit=False) for target in targets])
