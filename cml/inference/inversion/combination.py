"""One function of the parameters, with its standard error, confidence interval and p-value."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.data.shipping import Portable
from cml.errors import InputError, listing, warn
from cml.inference.covariance.kinds import standard_errors
from cml.inference.inversion.crossing import FOUND
from cml.inference.inversion.functions import Functions
from cml.inference.inversion.hypotheses import delta_reference, warn_if_delta_misleads
from cml.inference.inversion.limits import Intervals, t_limits, warn_of_failures
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.statistics import HELD
from cml.inference.inversion.targets import Target
from cml.inference.reference import Reference
from cml.optimize.iterate import FEASIBLE
from cml.settings.checks import number

TRANSFORM_LIMITS = "if it is a monotone function of something finite, transform the confidence limits of that"
NO_SLOPE = '{} has no slope at the estimates, so the delta method fails; use method="lr"'
TITLES = {"delta": "", "wald": " Wald", "lr": " likelihood-ratio"}


@dataclass(frozen=True)
class _Inverted(Portable):
    """What a Combination keeps in order to invert its test again, at another level or for a p-value."""

    methods: Methods
    target: Target
    boundary: bool


@dataclass(frozen=True, repr=False)
class Combination:
    """One function of the parameters, as `Result.nlcom` returns it.

    Attributes
    ----------
    expression : str
        The function's text or name.
    estimate : float
        Its value at the estimates.
    se : float
        Its standard error by the delta method, whatever the ``method``.
    alpha : float
        The confidence interval has the level ``1 - alpha``.
    method : str
        The method of the interval and the p-value. ``"delta"`` takes the function's estimate as normal. ``"wald"`` and
        ``"lr"`` invert their tests under all constraints.

    Examples
    --------
    >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
    >>> ratio = result.nlcom("exp(`wool[T.B]`)", method="lr")
    >>> print(round(ratio.estimate, 3), ratio.limits.round(2), ratio.status)
    0.814 [0.74 0.9 ] ('found', 'found')
    """

    expression: str
    estimate: float
    se: float
    alpha: float
    method: str = "delta"
    _reference: Reference = field(default_factory=Reference)
    _inverted: _Inverted | None = field(default=None, compare=False)

    @cached_property
    def pvalue(self) -> float:
        """The p-value of the test that the function is 0; NaN if the constraints rule 0 out or fix the function."""
        if (inverted := self._inverted) is None:
            return float(self._reference.test(np.array([self.estimate]), np.array([self.se]))[1][0])
        with np.errstate(all="ignore"):
            inverted.methods.require_unchanged(self.method)
            return inverted.methods.pvalue_of_zero(self.method, inverted.target, inverted.boundary)

    def _intervals(self, alpha: float) -> Intervals:
        if (inverted := self._inverted) is None:
            return t_limits(np.array([self.estimate]), np.array([self.se]), self._reference.critical(alpha))
        return inverted_limits(inverted.methods, self.method, [inverted.target], alpha, inverted.boundary)

    @cached_property
    def _sides(self) -> list[tuple[float, str]]:
        return self._intervals(self.alpha).sides[0]

    def conf_int(self, alpha: float | None = None) -> Array:
        """Give the confidence interval, at the same level or at another.

        Parameters
        ----------
        alpha : float, optional
            The interval has the level ``1 - alpha``; by default that of ``limits``.

        Returns
        -------
        ndarray
            The lower and the upper confidence limit.
        """
        sides = self._sides if alpha is None else self._intervals(number(0, 1)("alpha", alpha)).sides[0]
        return np.array([limit for limit, _ in sides])

    @property
    def limits(self) -> Array:
        """The lower and the upper confidence limit, as an array."""
        return self.conf_int()

    @property
    def status(self) -> tuple[str, ...]:
        """How the search for each of the two confidence limits ended, as in `Limits`."""
        return tuple(status for _, status in self._sides)

    @property
    def lower(self) -> float:
        """The lower confidence limit."""
        return float(self.limits[0])

    @property
    def upper(self) -> float:
        """The upper confidence limit."""
        return float(self.limits[1])

    def __repr__(self) -> str:
        remark = describe_sides(self.status)
        return (
            f"{self.expression} = {self.estimate:.7g}, standard error {self.se:.7g}, {100 * (1 - self.alpha):g}%"
            f"{TITLES[self.method]} limits {self.lower:.7g} to {self.upper:.7g}" + (f" ({remark})" if remark else "")
        )


def describe_sides(statuses: Sequence[str]) -> str:
    """A remark on an interval's two statuses, such as "lower at a constraint"; empty if both were simply found."""
    if statuses[0] == statuses[1] != FOUND:
        return f"both {statuses[0]}"
    return "; ".join(
        f"{side} {status}" for side, status in zip(("lower", "upper"), statuses, strict=True) if status != FOUND
    )


def default_method(methods: Methods) -> str:
    """Choose the method for a function's confidence interval.

    The delta method is right only while no inequality is active.
    """
    return "wald" if methods.has_active_inequalities else "delta"


def warn_if_intervals_cross_boundary(methods: Methods, gradients: Array, labels: Sequence[str], alpha: float) -> None:
    """Warn of delta-method intervals that reach beyond an inactive bound or inequality.

    A function reaches its limit at the point ``x + c V g / se``, which is checked against the linearised constraints.
    """
    fitted, constraints = methods.fitted, methods.fitted.problem.constraints
    unequal = ~constraints.equality
    if not (fitted.solution.stationary and (constraints.bounded or unequal.any())) or methods.has_active_inequalities:
        return
    errors = standard_errors(methods.covariance.variances(gradients))
    lengths = delta_reference(methods).critical(alpha) / np.where(errors > 0, errors, np.inf)
    steps = lengths[:, None] * (gradients @ np.nan_to_num(methods.covariance.matrix))
    x, iterate = fitted.solution.x, fitted.iterate
    crossing = (np.abs(steps) > np.minimum(x - constraints.lower, constraints.upper - x)).any(axis=1)
    changes = np.abs(steps @ iterate.jacobian[unequal].T)
    crossing |= (changes > iterate.values[unequal] + FEASIBLE * iterate.row_scales[unequal]).any(axis=1)
    if crossing.any():
        warn(
            f"the delta method's interval for {listing(itertools.compress(labels, crossing))} rests on parameter "
            'values that break a bound or inequality; method="wald" or "lr" keeps within them'
        )


def inverted_limits(
    methods: Methods, method: str, targets: Sequence[Target], alpha: float, boundary: bool
) -> Intervals:
    """Find confidence limits by inverting a test, and warn of any that failed or may be too narrow.

    The callers' output may not show the statuses, so what those say comes as a warning.
    """
    with np.errstate(all="ignore"):
        methods.require_unchanged(method)
        intervals = methods.limits(method, targets, alpha, boundary)
    labels = [target.label for target in targets]
    warn_of_failures(intervals, labels)
    if too_narrow := [
        label for label, sides in zip(labels, intervals.sides, strict=True) if HELD in dict(sides).values()
    ]:
        warn(
            f"the limits of {listing(too_narrow)} hold the active constraints, for want of a positive-definite "
            'information matrix, so they may be too narrow; method="lr" frees them'
        )
    return intervals


def combine(methods: Methods, functions: Functions, method: str, alpha: float, boundary: bool) -> Combination:
    """Estimate a single function of the parameters, with its standard error and confidence interval."""
    label, ((estimate,), gradients, (stationary,)) = functions.labels[0], functions.linearise(methods.context)
    if math.isnan(estimate := float(estimate)):
        raise InputError(f"{label} is not finite at the estimates; {TRANSFORM_LIMITS}")
    error = float(standard_errors(methods.covariance.variances(gradients))[0])
    if method == "delta":
        warn_if_delta_misleads(methods)
        warn_if_intervals_cross_boundary(methods, gradients, [label], alpha)
        if stationary:
            warn(NO_SLOPE.format(label))
        return Combination(label, estimate, math.nan if stationary else error, alpha, method, delta_reference(methods))
    inverted = _Inverted(methods, functions.targets[0], boundary)
    found = Combination(label, estimate, error, alpha, method, Reference(), inverted)
    found.conf_int()  # so that any warning comes from the call itself
    return found
