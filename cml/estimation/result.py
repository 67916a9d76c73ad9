"""Result: the estimates, and the door to all inference on them."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, listing, warn
from cml.estimation.draws import Draws, draw
from cml.estimation.limits import Limits
from cml.estimation.profiles import Profiles
from cml.inference.covariance.kinds import Covariance, ResampledCovariance
from cml.inference.covariance.multipliers import lagrange
from cml.inference.fitted import Fitted
from cml.inference.inversion.combination import Combination, combine
from cml.inference.inversion.hypotheses import Test, test_hypothesis, test_own_constraints
from cml.inference.inversion.limits import lr_limits, t_limits, wald_limits
from cml.inference.inversion.local import local_model
from cml.inference.inversion.profile import profile
from cml.inference.reference import Reference, count_free_directions
from cml.optimize.monitor import SNAPSHOT
from cml.optimize.solution import Iteration, Optimum
from cml.report.estimates import estimates_report
from cml.report.tables import Report, Reported, data_frame, with_parameters
from cml.settings import Settings
from cml.settings.checks import choice, texts

_LIMIT_METHODS = choice(dict.fromkeys(("t", "wald", "lr")))
_TEST_METHODS = choice(dict.fromkeys(("lr", "wald", "score")), {"lm": "score"})


class Result(Reported):
    """The outcome of a fit. It unpacks into CML's five outputs: ``x, f, g, cov, retcode``.

    Attributes
    ----------
    x, names, se, cov
        Estimates, their names, standard errors and covariance. A parameter that a constraint holds
        has standard error 0; one without a finite, unique estimate has NaN.
    f, loglik, nobs
        The mean and the total log-likelihood, and the number of observations (the sum of the weights).
    g
        The gradient of minus ``f``: the sum of each multiplier times its constraint's gradient.
    retcode, converged, message
        CML's return code, whether it is 0, and what happened.
    iterations, evaluations, history
        The counts of iterations and of passes over the data, and a record of each iteration.
    """

    def __init__(self, fitted: Fitted, covariance: Covariance) -> None:
        self._fitted = fitted
        self._covariance = covariance
        solution, objective = fitted.solution, fitted.problem.objective
        nobs = objective.nobs
        self.nobs = nobs if nobs is None or abs(nobs - round(nobs)) > 1e-9 * nobs else round(nobs)
        self.names = list(fitted.problem.names)
        self.x = solution.x.copy()
        self.loglik = -solution.cost
        self.f = self.loglik / (nobs or 1.0)
        self.g = solution.gradient / (nobs or 1.0)
        self.cov = covariance.matrix.copy()
        self.retcode = int(solution.code)
        self.message = solution.message
        self.history: list[Iteration] = solution.history
        self.evaluations = objective.evaluations
        self.draws: Draws | None = None  # the bootstrap behind ``cov``, if it comes from one

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.f, self.g, self.cov, self.retcode))

    def __getitem__(self, position: Any) -> Any:
        return tuple(self)[position]

    def __len__(self) -> int:
        return 5

    def _use_resampled(self, matrix: Array, description: str) -> None:
        self._covariance = ResampledCovariance(self._fitted, matrix, description)
        self.cov = matrix.copy()

    @property
    def settings(self) -> Settings:
        return self._fitted.settings

    @property
    def converged(self) -> bool:
        return self.retcode == 0

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def se(self) -> Array:
        return np.sqrt(np.maximum(self.cov.diagonal(), 0.0))

    @property
    def aic(self) -> float:
        """Counts the parameters that are neither fixed nor determined by equalities."""
        return 2 * count_free_directions(self._fitted) - 2 * self.loglik

    @property
    def bic(self) -> float:
        return count_free_directions(self._fitted) * math.log(self.nobs or math.nan) - 2 * self.loglik

    @cached_property
    def lagrange(self) -> dict[str, Array]:
        """Multipliers on the scale of ``f``, by kind of constraint, and the matrices that test them.

        ``lineq``, ``nlineq``, ``linineq`` and ``nlinineq`` list matrices and functions before text;
        ``bounds`` is K x 2. ``lam @ eqcov @ lam`` is the chi-square statistic of the equalities, linear
        ones first; ``ineqcov`` and ``boundcov`` do the same for what is active.
        """
        return lagrange(self._fitted, self._covariance)

    @property
    def optima(self) -> Any:
        """The distinct optima that ``starts`` found, the best first, as a data frame."""
        found = self._fitted.solution.optima or [Optimum(self._fitted.solution.cost, self.x, 1)] * self.converged
        columns = {self._CRITERION: [self._criterion(one) for one in found], "starts": [one.starts for one in found]}
        estimates = np.reshape([one.x for one in found], (-1, len(self.x))).T
        return data_frame(with_parameters(columns, self.names, estimates), range(len(found)), "optimum")

    _CRITERION = "loglik"

    def _criterion(self, optimum: Optimum) -> float:
        return -optimum.cost

    @property
    def final_hess(self) -> Array:
        """The Hessian of minus ``f`` at the estimates."""
        return self._fitted.hessian / (self.nobs or 1.0)

    @property
    def iter_data(self) -> tuple[int, float, str]:
        """The number of iterations, the minutes they took, and the kind of covariance."""
        return self.iterations, self._fitted.solution.minutes, self._covariance.description

    @property
    def diagnostic(self) -> dict[str, Array]:
        """With ``diagnostic=2``: function, params, direct, hessian, gradient and step, with a row per iteration."""
        stored = self._fitted.solution.snapshots
        if not stored and self.settings.diagnostic < 2:
            raise InputError("nothing was stored; fit with diagnostic=2")
        return {name: np.array([one[name] for one in stored]) for name in SNAPSHOT}

    def plot_convergence(self) -> Any:
        """A figure of the log-likelihood and step length by iteration; with ``diagnostic=2``, the parameters too."""
        from cml.report.convergence import convergence_figure

        if not self.history:
            raise InputError("there were no iterations to plot")
        path = self.diagnostic["params"] if self._fitted.solution.snapshots else None
        return convergence_figure(self.history, self.loglik, self.names, path)

    def covariance(
        self, kind: str | int, *, cluster: Any = None, lags: int | None = None, kernel: str | None = None
    ) -> Array:
        """Another covariance, without refitting: "hessian", "opg", "robust", "cluster" or "hac"."""
        given = {"cov_par": kind, "cluster": cluster, "hac_lags": lags, "hac_kernel": kernel}
        covariance = Covariance(self._fitted, self._settings_with(**given))
        for name, owner in (("cluster", "cluster"), ("hac_lags", "hac"), ("hac_kernel", "hac")):
            if given[name] is not None and covariance.kind != owner:
                raise InputError(f"{name.removeprefix('hac_')} belongs to the {owner} covariance, not to {kind!r}")
        if covariance.kind != "none" and not covariance.available:
            warn(f"there is no {covariance.kind} covariance: its matrix is singular, or the fit failed")
        return covariance.matrix.copy()

    @np.errstate(all="ignore")
    def conf_int(
        self, method: str = "wald", alpha: float | None = None, params: Any = None, boundary: bool | None = None
    ) -> Limits:
        """Confidence limits, by default at 95% and with the boundary correction.

        "t" is the estimate plus and minus t standard errors, which ignores inequalities. "wald" and "lr"
        invert a test under all constraints, so a parameter on its bound gets a real interval. "wald" uses
        the fit's kind of covariance; "lr" refits, follows the likelihood's shape, and trusts the model.
        """
        method, fitted = _LIMIT_METHODS("method", method), self._fitted
        settings = self._settings_with(alpha=alpha, boundary=boundary)
        places, reference = fitted.problem.names.select(params, settings.select), Reference.of(fitted)
        fitted.require_maximum()
        if method == "t":
            intervals = t_limits(self.x[places], self.se[places], reference.critical(settings.alpha))
        elif method == "wald":
            model, unknown = local_model(fitted, self._covariance), fitted.solution.undetermined
            intervals = wald_limits(model, unknown, places, settings.alpha, settings.boundary, reference)
        else:
            intervals = lr_limits(fitted, places, settings.alpha, settings.boundary, self._lr_reference())
        title = {"t": "t", "wald": "Wald", "lr": "likelihood ratio"}[method]
        return Limits(intervals, [self.names[place] for place in places], self.x[places], title, settings.alpha)

    def _lr_reference(self) -> Reference:
        return Reference(math.inf)

    def test(self, hypothesis: str | Sequence[str] | None = None, method: str | None = None) -> Test:
        """Test text constraints against the fitted model, by "lr" (the default), "wald" or "score".

        Inequalities, and a null on a boundary, get chi-bar-square p-values. Without a hypothesis this
        is the multiplier (score) test of the fit's own constraints.
        """
        self._fitted.require_maximum()
        method = _TEST_METHODS("method", method or ("score" if hypothesis is None else "lr"))
        if hypothesis is None and method != "score":
            raise InputError("the fit's own constraints have only the score test; for another, fit without them")
        with np.errstate(all="ignore"):
            if hypothesis is None:
                return test_own_constraints(self._fitted, self._covariance)
            return test_hypothesis(self._fitted, self._covariance, texts("hypothesis", hypothesis), method)

    def nlcom(self, expression: str, alpha: float | None = None) -> Combination:
        """A function of the parameters, such as ``"a/(1 - b)"``, with its delta-method error and limits."""
        return combine(expression, self.x, self.cov, self._fitted.problem.names, self._settings_with(alpha=alpha).alpha)

    @np.errstate(all="ignore")
    def profile(self, params: Any = None, **changes: Any) -> Profiles:
        """Profile the likelihood on a grid, which ``num_cat``, ``width``, ``center`` and ``increment`` set."""
        settings = self._settings_for(
            "profile", changes, ("num_cat", "width", "center", "increment", "select", "threads")
        )
        names = self._fitted.problem.names
        places = names.select(params, settings.select)
        if params is None:
            places = [place for place in places if self._fitted.problem.constraints.free[place]]
        traces, better = profile(self._fitted, places, settings)
        return Profiles(traces, names, self.x, better)

    def bootstrap(self, num_sample: int | None = None, **changes: Any) -> Draws:
        """Refit under Poisson weights, by ``cluster`` if that is set. The default is 100 replicates.

        ``state`` seeds them, ``threads`` counts the workers, ``max_time`` limits the minutes, and
        ``boot_fname`` names a file that keeps the draws and lets a run resume.
        """
        return self._resample(num_sample, changes, ("cluster",), bayes=False)

    def bayes(self, num_sample: int | None = None, **changes: Any) -> Draws:
        """A posterior sample by the weighted likelihood bootstrap, with ``prior_proc`` and ``bayes_alpha``."""
        return self._resample(num_sample, changes, ("prior_proc", "bayes_alpha"), bayes=True)

    @np.errstate(all="ignore")
    def _resample(self, count: int | None, changes: dict[str, Any], own: tuple[str, ...], bayes: bool) -> Draws:
        common = ("num_sample", "state", "threads", "max_time", "boot_fname", "alpha", "select", "output", "title")
        changes = changes if count is None else changes | {"num_sample": count}
        return draw(self._fitted, self._settings_for("bayes" if bayes else "bootstrap", changes, common + own), bayes)

    def _settings_with(self, **changes: Any) -> Settings:
        return self.settings.replace(**{name: value for name, value in changes.items() if value is not None})

    def _settings_for(self, purpose: str, changes: dict[str, Any], allowed: tuple[str, ...]) -> Settings:
        self._fitted.require_maximum()
        settings = self.settings.replace(**changes)
        if foreign := [name for name in changes if name not in allowed]:
            raise InputError(
                f"{listing(foreign)} must be set in the fit itself; {purpose} can change {listing(allowed, 20)}"
            )
        return settings

    def to_frame(self) -> Any:
        """The table as a data frame, with a row per parameter."""
        statistics, pvalues = Reference.of(self._fitted).test(self.x, self.se)
        return data_frame(
            {"estimate": self.x, "se": self.se, "t": statistics, "pvalue": pvalues, "gradient": self.g}, self.names
        )

    def _report(self) -> Report:
        return estimates_report(self._fitted, self._covariance)
