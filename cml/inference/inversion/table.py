"""The p-values and confidence limits in a fit's table: Wald's where they are cheap, and otherwise the textbook's.

Showing a table never refits the likelihood.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.errors import warn
from cml.inference.covariance.kinds import standard_errors
from cml.inference.inversion.barriers import NEAR
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.targets import Target
from cml.inference.work import Budget, charge, within

# The tests of a table take about a second at this many operations, of which each inequality brings its share.
_TEST_OPERATIONS, _PER_INEQUALITY = 4e8, 200.0
# Along a curved constraint each row takes several solves, and more for each parameter if it has finite differences.
_OF_SOLVES, _OF_DIFFERENCES = 2.5e4, 1e6
# In the units of work.py: all tests and that of one row, at most about 1.5 and 1 seconds; all limits, 0.3 seconds.
_TESTS_WORK, _TEST_WORK, _LIMITS_WORK = 1.6e4, 1.2e4, 4e3
_LEAST_WORK = 8.0  # of one row's limits, even without a projection
_OVER_FAIR_SHARE = 1.5  # how far one row's limits may exceed their share of the work that is left
# A boundary changes an interval only within twice its half-width; the rest is a margin for curved ones.
_REACH = 3.0
_SAME = 1e-5  # in standard errors: below a limit's last printed digit


class TableKind(Enum):
    """Where the p-values come from."""

    T = auto()  # no boundary is near, so t ratios are Wald's tests
    WALD = auto()
    PLAIN_T = auto()  # t ratios that ignore a boundary, and are marked so


class Tests(NamedTuple):
    ratios: Array
    pvalues: Array
    plain: Array  # marks the p-values that are the t ratios' own, since Wald's test would take too long


class ParameterTable:
    """Each parameter's test against 0 and its confidence interval, computed when they are first shown."""

    def __init__(self, methods: Methods) -> None:
        self.methods = methods
        self.fitted = methods.fitted
        self.errors = standard_errors(methods.covariance.shown.diagonal())

    @cached_property
    def kind(self) -> TableKind:
        """Wald's tests replace t ratios wherever a boundary may change them, unless they would take seconds."""
        methods = self.methods
        if not (self._has_inequalities and (methods.has_active_inequalities or self.fitted.settings.boundary)):
            return TableKind.T
        if cause := methods.fingerprint.changed(likelihood=False):
            warn(f"{cause}, so the table has plain t ratios")
            return TableKind.PLAIN_T
        with np.errstate(all="ignore"):
            if methods.normal_model is None:
                return TableKind.T
            model = methods.normal_model[0]
            if self._is_near_boundary(model) and not (model.constraints.is_differenced and self._is_costly(model)):
                assert methods.wald is not None
                model = methods.wald.model
            if not self._is_near_boundary(model):
                return TableKind.T
            return TableKind.PLAIN_T if self._is_costly(model) else TableKind.WALD

    @cached_property
    @np.errstate(all="ignore")
    def tests(self) -> Tests:
        """The test of each parameter against 0."""
        methods, settings = self.methods, self.fitted.settings
        ratios, pvalues = methods.covariance.reference.test(self.fitted.estimates, self.errors)
        plain, left = np.full(len(ratios), self.kind == TableKind.PLAIN_T), _TESTS_WORK
        for place, target in enumerate(self._targets if self.kind == TableKind.WALD else ()):
            with within(Budget(min(left, _TEST_WORK))) as budget:
                pvalue = methods.pvalue_of_zero("wald", target, settings.boundary, refit=False)
                # Where an inactive boundary rules 0 out, a t ratio that says the same contradicts nothing.
                if not (math.isnan(pvalue) and pvalues[place] < settings.alpha and not methods.has_active_inequalities):
                    pvalues[place] = pvalue
            plain[place], left = budget.ran_out, left - budget.spent
        return Tests(ratios, pvalues, plain)

    @cached_property
    def t_limits(self) -> Array:
        """The textbook's confidence limits, with a row per parameter."""
        margins = self.methods.covariance.reference.critical(self.fitted.settings.alpha) * self.errors
        return self.fitted.estimates[:, None] + np.outer(margins, [-1, 1])

    @cached_property
    @np.errstate(all="ignore")
    def limits(self) -> tuple[Array, Array]:
        """The limits of ``conf_int()``, and a mask of the rows that have t limits since those would take too long."""
        limits, plain = self.t_limits.copy(), self.tests.plain.copy()
        if plain.all() or not (self._has_inequalities or self.has_curved_equalities):
            return limits, plain
        if self.methods.fingerprint.changed(likelihood=False):
            return limits, np.ones_like(plain)
        # Limits also end at the boundaries that change no test, such as a variance's 0.
        normal = self.methods.normal_model
        if normal is None or not (self.has_curved_equalities or self._is_near_boundary(normal[0])):
            return limits, plain
        places = np.flatnonzero(~plain & ~self._is_out_of_reach(normal[0]))
        # Those that a constraint holds go first, since their t limits are of no use at all.
        places, left = places[np.argsort(self.errors[places] != 0, kind="stable")], _LIMITS_WORK
        for done, place in enumerate(places):
            with within(Budget(left * min(_OVER_FAIR_SHARE / (len(places) - done), 1))) as budget:
                limits[place] = self._wald_limits(self._targets[place])
            if budget.ran_out:
                plain[places[done:]] = True
                break
            left -= budget.spent
        return limits, plain

    def _is_out_of_reach(self, model: LocalModel) -> Array:
        """Mark the parameters whose intervals no boundary can change, so that their t limits are Wald's."""
        constraints = self.fitted.problem.constraints
        if (self.fitted.active_set.strong.rows | constraints.equality)[~constraints.is_linear].any():
            return np.zeros(len(self.errors), dtype=bool)  # every profile bends along these
        axes, errors = model.axes(np.array([target.gradient(model.x, model.sizes) for target in self._targets]))
        reach = _REACH * self.methods.covariance.reference.critical(self.fitted.settings.alpha)
        clear = (reach * np.abs(axes @ model.feasible.rows.T) <= model.feasible.offsets + _SAME).all(axis=1)
        return clear & (np.abs(errors - self.errors) < _SAME * errors) & (np.abs(axes @ model.centre) < _SAME * reach)

    def _wald_limits(self, target: Target) -> list[float]:
        charge(_LEAST_WORK)
        wald, settings = self.methods.wald, self.fitted.settings
        if wald is None or self.methods.statistic("wald", target) is not wald:
            return [math.nan] * 2  # the likelihood ratio would refit
        return [limit for limit, _ in wald.limits(target, settings.alpha, settings.boundary)]

    @cached_property
    def _targets(self) -> list[Target]:
        return self.methods.parameters(range(len(self.errors)))

    @property
    def has_curved_equalities(self) -> bool:
        """Wald's intervals follow those, whereas the standard errors only know their tangents."""
        constraints = self.fitted.problem.constraints
        return self._has_inference and bool((constraints.equality & ~constraints.is_linear).any())

    @property
    def _has_inequalities(self) -> bool:
        constraints = self.fitted.problem.constraints
        return self._has_inference and bool(constraints.bounded or not constraints.equality.all())

    @property
    def _has_inference(self) -> bool:
        return self.fitted.solution.stationary and self.methods.covariance.available

    def _is_near_boundary(self, model: LocalModel) -> bool:
        return self.methods.has_active_inequalities or bool((model.feasible.offsets < NEAR).any())

    def _is_costly(self, model: LocalModel) -> bool:
        """Whether Wald's tests of all parameters would take over a second, by the size of the problem."""
        (rows, bounds), size, constraints = self.fitted.active_set.strong, len(model.x), model.constraints
        operations = float(rows.sum() + np.count_nonzero(bounds)) ** 2 + _PER_INEQUALITY * (~constraints.equality).sum()
        near = np.isin(np.arange(constraints.count), model.sources[model.feasible.offsets < NEAR])
        if (near | constraints.equality)[~constraints.is_linear].any():
            operations += size * (_OF_DIFFERENCES if constraints.is_differenced else _OF_SOLVES)
        return bool(size**2 * operations > _TEST_OPERATIONS)
