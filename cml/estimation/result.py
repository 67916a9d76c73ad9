"""Result: the estimates, and the door to all inference on them."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from cml.arrays import Array
from cml.caching import cached_property
from cml.data.shipping import Portable
from cml.data.streaming import NEEDS_MEMORY
from cml.errors import InputError, listing, warn
from cml.estimation.combinations import Combinations
from cml.estimation.draws import Draws, draw
from cml.estimation.estimates import Estimates
from cml.estimation.limits import Limits
from cml.estimation.profiles import Profiles
from cml.estimation.watching import watched
from cml.inference.covariance.choice import check_weights, refuse_foreign_options, warn_if_robust_drops_clusters
from cml.inference.covariance.kinds import Covariance, ResampledCovariance
from cml.inference.covariance.multipliers import lagrange
from cml.inference.fingerprint import Fingerprint
from cml.inference.fitted import Fitted
from cml.inference.inversion.combination import combine, default_method
from cml.inference.inversion.functions import Functions
from cml.inference.inversion.hypotheses import test_hypothesis
from cml.inference.inversion.limits import t_limits
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.outcome import Test
from cml.inference.inversion.profile import profile
from cml.inference.inversion.score import test_own_constraints
from cml.inference.nested import test_nested
from cml.inference.reference import Reference
from cml.inference.resampling.run import Plan, check_posterior
from cml.inference.watch import STOPS, cause_of
from cml.optimize.linear_algebra import tuned_for
from cml.optimize.solution import Iteration, Optimum
from cml.optimize.watch.monitor import SNAPSHOT
from cml.problem.blocks import in_blocks
from cml.problem.constraints.nonlinear import FunctionConstraints
from cml.report.estimates import estimates_report
from cml.report.tables import Report, data_frame, with_parameters
from cml.settings import Settings
from cml.settings.checks import choice, whole

_LIMIT_METHODS = choice(dict.fromkeys(("t", "wald", "lr")))
_TEST_METHODS = choice(dict.fromkeys(("lr", "wald", "score", "delta")), {"lm": "score"})
_FUNCTION_METHODS = choice(dict.fromkeys(("delta", "wald", "lr")))
_WHOLE = 1e-9  # of a sum of weights, which is its rounding


class Result(Estimates, Portable):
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
    dropped
        The number of rows that were left out for missing values.
    sample
        A mask over the rows given: those that took part.
    jit
        How the function was replayed, "rows" or "tape"; or "off: " and the reason why it was not recorded.
    recorded
        The same by function: for "loglik", and for "eq_proc" and "ineq_proc" where there are any.
    """

    def __init__(self, fitted: Fitted, covariance: Covariance) -> None:
        self._fitted = fitted
        self._covariance = covariance
        solution, objective = fitted.solution, fitted.problem.objective
        nobs = objective.nobs
        self.nobs = nobs if nobs is None or abs(nobs - round(nobs)) > _WHOLE * nobs else round(nobs)
        self._names, self.names = fitted.problem.names, list(fitted.problem.names)
        self.x = fitted.estimates
        self.loglik = -solution.cost
        self.f = self.loglik / (nobs or 1.0)
        self.g = fitted.mean_gradient
        self.cov = covariance.shown.copy()
        self.retcode = int(solution.code)
        self.message = solution.message
        self.history: list[Iteration] = list(solution.history)
        self.evaluations = objective.evaluations
        self.jit = objective.jit
        self.dropped = fitted.sample.dropped
        self._fingerprint = Fingerprint(fitted)
        self.draws: Draws | None = None  # the bootstrap behind ``cov``, if it comes from one

    def _use_resampled(self, matrix: Array, description: str, sandwich: Covariance) -> None:
        """The matrix is in the coordinates of the problem's basis."""
        self._covariance = ResampledCovariance(self._fitted, matrix, description, sandwich)
        self._methods = Methods(self._fitted, self._covariance, self._lr_reference, self._fingerprint)
        self.cov = self._covariance.shown.copy()

    @property
    def settings(self) -> Settings:
        return self._fitted.settings

    @property
    def recorded(self) -> dict[str, str]:
        groups = self._fitted.problem.constraints.stated.nonlinear
        return {"loglik": self.jit} | {one.role: one.jit for one in groups if isinstance(one, FunctionConstraints)}

    @property
    def iterations(self) -> int:
        return len(self.history)

    @property
    def _free_directions(self) -> int:  # type: ignore[override]
        return self._fitted.free_parameters

    @property
    def _covariance_description(self) -> str:  # type: ignore[override]
        return self._covariance.description

    @cached_property
    def lagrange(self) -> Mapping[str, Array]:
        """Multipliers on the scale of ``f``, by kind of constraint, and the matrices that test them.

        ``lineq``, ``nlineq``, ``linineq`` and ``nlinineq`` list matrices and functions before text;
        ``bounds`` is K x 2. ``lam @ eqcov @ lam`` is the chi-square statistic of the equalities, linear
        ones first; ``ineqcov`` and ``boundcov`` do the same for what is active.
        """
        self._fingerprint.require(likelihood=False)
        return lagrange(self._fitted, self._covariance)

    @property
    def sample(self) -> Array:
        """A mask over the rows given: those that took part, after ``where``, ``miss``, lags and zero weights."""
        return self._fitted.sample.mask(self._rows_in_memory("a mask over the rows"))

    def _rows_in_memory(self, purpose: str) -> int:
        if not (rows := self._fitted.problem.objective.rows).in_memory:
            raise InputError(NEEDS_MEMORY.format(purpose))
        return rows.count

    @np.errstate(all="ignore")
    def scores(self) -> Any:
        """Each observation's gradient of the log-likelihood at the estimates, unweighted, as a data frame.

        The rows have the labels of the data's rows, or of its groups. A fixed parameter has a column of 0.
        """
        fitted, count = self._fitted, self._rows_in_memory("a figure for each fitted row")
        fitted.need_observations("scores()")
        self._fingerprint.require()
        scores, weights = fitted.problem.basis.shown_gradient(fitted.scores().T), fitted.problem.objective.rows.weights
        frame = data_frame(dict(zip(self.names, scores.T, strict=True)), fitted.sample.observation_labels(count), "row")
        return frame if weights is None else frame[weights > 0]

    @property
    def optima(self) -> Any:
        """The distinct optima that ``starts`` found, the best first, as a data frame."""
        solution = self._fitted.solution
        found = solution.optima or [Optimum(solution.cost, solution.x, 1)] * self.converged
        columns = {self._CRITERION: [self._criterion(one) for one in found], "starts": [one.starts for one in found]}
        estimates = self._fitted.problem.basis.shown(np.reshape([one.x for one in found], (-1, len(self.x)))).T
        return data_frame(with_parameters(columns, self.names, estimates), range(len(found)), "optimum")

    _CRITERION = "loglik"

    def _criterion(self, optimum: Optimum) -> float:
        return -optimum.cost

    @property
    def final_hess(self) -> Array:
        """The Hessian of minus ``f`` at the estimates."""
        return self._fitted.problem.basis.shown_hessian(self._fitted.hessian) / (self.nobs or 1.0)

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
        settings = self._settings_with(cov_par=kind, cluster=cluster, hac_lags=lags, hac_kernel=kernel)
        chosen = settings.cov_par or "hessian"
        refuse_foreign_options(chosen, cluster, lags, kernel)
        check_weights(chosen, self._fitted.problem, settings)
        warn_if_robust_drops_clusters(chosen, settings.cluster)
        self._fingerprint.require(likelihood=chosen not in ("none", "hessian"))
        return self._matrix_of(Covariance(self._fitted, chosen, settings))

    @staticmethod
    def _matrix_of(covariance: Covariance) -> Array:
        if covariance.kind != "none" and not covariance.available:
            warn(f"there is no {covariance.kind} covariance: its matrix is singular, or the fit failed")
        if covariance.remark:
            warn(covariance.remark)
        return covariance.shown.copy()

    @np.errstate(all="ignore")
    def conf_int(
        self,
        method: str = "wald",
        alpha: float | None = None,
        params: Any = None,
        boundary: bool | None = None,
        *,
        max_time: float | None = None,
    ) -> Limits:
        """Confidence limits, by default at 95% and with the boundary correction.

        "t" is the estimate plus and minus t standard errors, which ignores inequalities. "wald" and "lr"
        invert a test under all constraints, so a parameter on its bound gets a real interval. "wald" uses
        the fit's kind of covariance; "lr" refits, follows the likelihood's shape, and trusts the model.
        ``max_time`` (minutes, by default the fit's) and Ctrl-C leave the limits that are not yet found as NaN.
        """
        method, fitted = _LIMIT_METHODS("method", method), self._fitted
        settings = self._settings_with(alpha=alpha, boundary=boundary, max_time=max_time)
        places = fitted.problem.names.select(params, settings.select)
        self._require(method, "limits")
        if method == "t":
            intervals = t_limits(self.x[places], self.se[places], self._covariance.reference.critical(settings.alpha))
        else:
            with watched(settings, len(self.x), "limits", len(places)):
                targets = self._methods.parameters(places)
                intervals = self._methods.limits(method, targets, settings.alpha, settings.boundary)
        title = {"t": "t", "wald": "Wald", "lr": "likelihood ratio"}[method]
        return Limits(intervals, [self.names[place] for place in places], self.x[places], title, settings.alpha)

    @cached_property
    def _methods(self) -> Methods:
        return Methods(self._fitted, self._covariance, self._lr_reference, self._fingerprint)

    @property
    def _lr_reference(self) -> Reference:
        return Reference()

    def _require(self, method: str, purpose: str) -> None:
        self._fitted.require_maximum()
        self._methods.require_unchanged(method)
        if method == "lr":
            if purpose != "test" and self._fitted.is_loss:
                raise InputError('a loss of your own is no likelihood, so use the "wald" or "t" limits')
            self._methods.criterion.caution("the likelihood ratio")

    @np.errstate(all="ignore")
    def test(
        self,
        hypothesis: "str | Sequence[str] | Callable[..., Any] | Estimates | None" = None,
        method: str | None = None,
        boundary: bool | None = None,
        *,
        max_time: float | None = None,
    ) -> Test:
        """Test text constraints, or that a function of the estimates is 0, against the fitted model.

        ``method`` is "lr" (the default, but "wald" after robust errors or a loss), "wald", "score" or "delta".
        The first two reject a value exactly when it lies outside the same method's limits. The name of a block or a
        factor stands for each of its parameters. Inequalities get chi-bar-square p-values.
        Without a hypothesis this is the multiplier (score) test of the fit's own constraints.
        With the result of a nested model on the same data, it is their likelihood-ratio test.
        ``max_time`` (minutes, by default the fit's) and Ctrl-C leave a bound on the p-value, or else NaN.
        """
        settings = self._settings_with(boundary=boundary, max_time=max_time)
        default = "score" if hypothesis is None else self._methods.criterion.default_test
        method = _TEST_METHODS("method", method or ("lr" if isinstance(hypothesis, Estimates) else default))
        if isinstance(hypothesis, Estimates) and not (isinstance(hypothesis, Result) and method == "lr"):
            raise InputError("two fits have only the likelihood-ratio test, which needs both with their data")
        if hypothesis is None and (method != "score" or boundary is not None):
            raise InputError("the fit's own constraints have only the score test; for another, fit without them")
        self._require(method, "nested" if isinstance(hypothesis, Result) else "test")
        try:
            with watched(settings, len(self.x), "test", None):
                if hypothesis is None:
                    return test_own_constraints(self._methods)
                if isinstance(hypothesis, Result):
                    hypothesis._fingerprint.require(likelihood=False)
                    return self._test_nested(hypothesis, settings.boundary)
                return test_hypothesis(self._methods, cast(Any, hypothesis), method, settings.boundary)
        except STOPS as stop:
            warn(note := f"{cause_of(stop)} before the test was done")
            label = hypothesis if isinstance(hypothesis, str) else "the hypothesis"
            return Test(method, label, math.nan, math.nan, None, other_law="not found", note=note)

    def _test_nested(self, small: "Result", boundary: bool) -> Test:
        return test_nested(self._methods, small._fitted, boundary)

    @np.errstate(all="ignore")
    def nlcom(
        self,
        expression: str | Callable[..., Any] | Mapping[str, Any] | Sequence[Any],
        alpha: float | None = None,
        method: str | None = None,
        boundary: bool | None = None,
        *,
        max_time: float | None = None,
    ) -> Any:
        """A function of the parameters: text such as ``"a/(1 - b)"``, or a Python function of their vector.

        One number gives a Combination. An array of any shape, or a dict or list of texts and functions, gives
        a table, Combinations. ``method`` is "delta", or "wald" or "lr", which invert a test under all constraints
        as ``conf_int`` does. The default is "delta", and "wald" where an inequality is active.
        """
        settings = self._settings_with(alpha=alpha, boundary=boundary, max_time=max_time)
        functions = Functions(expression, self._fitted, method := self._function_method(method))
        if functions.shape:
            return Combinations(
                self._methods, functions, method, settings, partial(watched, settings, len(self.x), "limits")
            )
        with watched(settings, len(self.x), "limits", 1):
            return combine(self._methods, functions, method, settings.alpha, settings.boundary)

    def _function_method(self, method: str | None) -> str:
        method = _FUNCTION_METHODS("method", method or default_method(self._methods))
        if method != "delta":
            self._require(method, "limits")
        return method

    @np.errstate(all="ignore")
    def profile(self, params: Any = None, **changes: Any) -> Profiles:
        """Profile the likelihood on a grid, which ``num_cat``, ``width``, ``center`` and ``increment`` set."""
        allowed = ("num_cat", "width", "center", "increment", "select", "threads", "max_time")
        settings = self._settings_for("profile", changes, allowed)
        names = self._fitted.problem.names
        places = names.select(params, settings.select)
        if params is None:
            places = [place for place in places if self._fitted.problem.constraints.free[place]]
        self._methods.criterion.caution("the profile")
        with watched(settings, len(self.x), "profile", 2 * len(places)):
            traces, better = profile(self._methods.context, places, settings)
        return Profiles(traces, names, self.x, better)

    def bootstrap(
        self,
        num_sample: int | None = None,
        *,
        simulate: Callable[..., Any] | None = None,
        block: int | None = None,
        **changes: Any,
    ) -> Draws:
        """Refit under Poisson weights, by ``cluster`` if that is set. The default is 100 replicates.

        With ``block``, that many neighbouring rows share a weight. With ``simulate(theta, data, rng)``, each refit is
        to the new data that it returns.

        ``state`` seeds them, ``threads`` counts the workers, ``max_time`` limits the minutes, and
        ``boot_fname`` names a file that keeps the draws and lets a run resume.
        """
        if sum(given is not None for given in (simulate, block, changes.get("cluster"))) > 1:
            raise InputError("simulate, block and cluster are three kinds of bootstrap; choose one")
        plan = Plan(simulate=simulate, block=None if block is None else whole(1)("block", block))
        return self._resample(num_sample, changes, ("cluster",), plan)

    def bayes(self, num_sample: int | None = None, **changes: Any) -> Draws:
        """A posterior sample that begins with the weighted likelihood bootstrap, whose exponent is ``bayes_alpha``.

        The prior is flat within the constraints, unless ``prior_proc`` gives its density or ``log_prior`` its log.
        """
        return self._resample(num_sample, changes, ("prior_proc", "log_prior", "bayes_alpha"), Plan(bayes=True))

    @np.errstate(all="ignore")
    def _resample(self, count: int | None, changes: dict[str, Any], own: tuple[str, ...], plan: Plan) -> Draws:
        common = ("num_sample", "state", "threads", "max_time", "boot_fname", "alpha", "select", "output", "title")
        changes = changes if count is None else changes | {"num_sample": count}
        settings = self._settings_for("bayes" if plan.bayes else "bootstrap", changes, common + own)
        if plan.bayes:
            check_posterior(self._methods.context, settings)
            self._methods.criterion.caution("the posterior")
        priors = {name: in_blocks(getattr(settings, name), self._names.layout) for name in ("prior_proc", "log_prior")}
        return draw(self._methods.context, settings.replace(**priors), plan)

    def _settings_with(self, **changes: Any) -> Settings:
        return self.settings.replace(**{name: value for name, value in changes.items() if value is not None})

    def _settings_for(self, purpose: str, changes: dict[str, Any], allowed: tuple[str, ...]) -> Settings:
        self._fitted.require_maximum()
        self._fingerprint.require(replay_will_do=purpose != "bayes")
        settings = self.settings.replace(**changes)
        if foreign := [name for name in changes if name not in allowed]:
            raise InputError(
                f"{listing(foreign)} must be set in the fit itself; {purpose} can change {listing(allowed, 20)}"
            )
        return settings

    def _tests(self) -> tuple[Array, Array]:
        return self._methods.table

    def _report(self) -> Report:
        with tuned_for(len(self.x)):
            return estimates_report(self._methods)
