"""Result: the estimates of a fit, with the public methods of inference on them."""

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
from cml.inference.inversion.table import ParameterTable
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
from cml.settings import Settings, with_settings
from cml.settings.checks import choice, whole

_LIMIT_METHODS = choice(dict.fromkeys(("t", "wald", "lr")))
_TEST_METHODS = choice(dict.fromkeys(("lr", "wald", "score", "delta")), {"lm": "score"})
_FUNCTION_METHODS = choice(dict.fromkeys(("delta", "wald", "lr")))
_OF_A_RUN = ("state", "threads", "max_time", "boot_fname")  # of replicates
_WHOLE = 1e-9  # of a sum of weights, which is its rounding


class Result(Estimates, Portable):
    """The estimates of a fit, with methods for confidence intervals, tests and resampling.

    Printing it gives the table. ``result["name"]`` is one estimate, or a block of them in its shape. It also unpacks
    into CML's five outputs: ``x, f, g, cov, retcode``. It can be pickled, with its data and likelihood, for the same
    versions of this package and of Python; to keep it longer, use `save`.

    Attributes
    ----------
    x : ndarray
        The estimates.
    names : list of str
        The parameters' names.
    cov : ndarray
        The covariance of the estimates, which treats active inequalities and bounds as equalities.
    loglik : float
        The total log-likelihood.
    f : float
        The mean log-likelihood.
    nobs : int, float or None
        The number of observations, which is the sum of any frequency weights.
    g : ndarray
        The gradient of minus ``f``, with 0 for fixed parameters. At a maximum it is the sum of each multiplier times
        its constraint's gradient.
    retcode : int
        CML's return code. 0 is a checked local maximum.
    message : str
        What happened, and after a failure what to try.
    evaluations : int
        The number of passes over the data.
    history : list
        A record of each iteration.
    dropped : int
        The number of rows that were left out for missing values.
    jit : str
        How the likelihood was replayed, ``"rows"`` or ``"tape"``; or ``"off: "`` and the reason why it was not.
    draws : Draws or None
        The bootstrap behind ``cov``, if it comes from one.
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
        self.draws: Draws | None = None

    def _use_resampled(self, matrix: Array, description: str, sandwich: Covariance) -> None:
        """The matrix is in the coordinates of the problem's basis."""
        self._covariance = ResampledCovariance(self._fitted, matrix, description, sandwich)
        self._methods = Methods(self._fitted, self._covariance, self._lr_reference, self._fingerprint)
        self.cov = self._covariance.shown.copy()

    @property
    def settings(self) -> Settings:
        """The constraints and options with which the fit was made."""
        return self._fitted.settings

    @property
    def recorded(self) -> dict[str, str]:
        """What ``jit`` says of the likelihood, by function: for "loglik", and any "eq_proc" and "ineq_proc"."""
        groups = self._fitted.problem.constraints.stated.nonlinear
        return {"loglik": self.jit} | {one.role: one.jit for one in groups if isinstance(one, FunctionConstraints)}

    @property
    def iterations(self) -> int:
        """The number of iterations."""
        return len(self.history)

    @property
    def _free_directions(self) -> int:  # type: ignore[override]
        return self._fitted.free_parameters

    @property
    def _covariance_description(self) -> str:  # type: ignore[override]
        return self._covariance.description

    @cached_property
    def lagrange(self) -> Mapping[str, Array]:
        """The Lagrange multipliers, as a mapping from each kind of constraint to an array.

        A multiplier is the fall in the mean log-likelihood per unit by which an inequality is tightened, or the right
        side of an equality is raised. That of an inequality is never negative, and 0 where it is inactive.

        The keys are ``"lineq"``, ``"nlineq"``, ``"linineq"`` and ``"nlinineq"``, which list matrices and functions
        before text, and ``"bounds"``, which is K x 2. With ``lam`` the multipliers of the equalities, linear ones
        first, ``lam @ lagrange["eqcov"] @ lam`` is their chi-square statistic. ``"ineqcov"`` and ``"boundcov"`` do the
        same for the active inequalities and bounds.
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
        """Compute each observation's gradient of the log-likelihood at the estimates, unweighted.

        Returns
        -------
        DataFrame
            A row for each observation, labelled as the data's rows or groups are, and a column for each parameter.
            A fixed parameter has a column of 0.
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
        """Plot the log-likelihood and the step length by iteration; after ``diagnostic=2``, the parameters too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from cml.report.convergence import convergence_figure

        if not self.history:
            raise InputError("there were no iterations to plot")
        path = self.diagnostic["params"] if self._fitted.solution.snapshots else None
        return convergence_figure(self.history, self.loglik, self.names, path)

    def covariance(
        self, kind: str | int, *, cluster: Any = None, lags: int | None = None, kernel: str | None = None
    ) -> Array:
        """Compute another kind of covariance of the same estimates, without refitting.

        Parameters
        ----------
        kind : {"hessian", "opg", "robust", "cluster", "hac"}
            As for the setting ``cov_par``. Here ``"robust"`` is the plain sandwich even after a fit with clusters.
        cluster : str, array or list, optional
            For ``"cluster"``: a column name or a label for each observation, or a list of two. By default the fit's.
        lags : int, optional
            For ``"hac"``: the number of lags.
        kernel : {"bartlett", "parzen", "quadratic-spectral"}, optional
            For ``"hac"``: the weights of the lags.

        Returns
        -------
        ndarray
            The K x K matrix. The result's own table and intervals keep the covariance of the fit.
        """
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
        r"""Find confidence intervals that respect the constraints.

        Parameters
        ----------
        method : {"wald", "lr", "t"}, default "wald"
            ``"wald"`` inverts the Wald test under all constraints, with the fit's kind of covariance; these are the
            limits of the printed table. ``"lr"`` inverts the likelihood-ratio test, which gives profile-likelihood
            intervals: it refits, follows the likelihood's true shape, and trusts the model. ``"t"`` is the estimate
            plus and minus t standard errors, which ignores inequalities.
        alpha : float, optional
            The intervals have the level ``1 - alpha``. By default the fit's setting: 0.05.
        params : str, int or list, optional
            The parameters, by name, by the name of their block, or by position from 0. By default all.
        boundary : bool, optional
            Whether critical values are corrected near a boundary of the feasible set. By default the fit's setting:
            True.
        max_time : float, optional
            The most minutes. After that, or after Ctrl-C, the limits that are not yet found are NaN.

        Returns
        -------
        Limits
            The lower and upper limit of each parameter, and a status for each. It prints as a table.

        Notes
        -----
        The interval for :math:`\theta_i` holds each value :math:`\phi` that a test of :math:`\theta_i = \phi` does not
        reject. The likelihood ratio is

        .. math:: T(\phi) = 2 \left[ \ell(\hat\theta) - \max_{\theta_i = \phi} \ell(\theta) \right],

        where the maximum is over the feasible set. The Wald statistic is the same for the quadratic approximation of
        :math:`\ell`. So no interval leaves the feasible set, and an estimate on its bound gets a real interval although
        its standard error is 0. Far from every boundary the Wald interval is the t interval.

        Near a boundary T is not chi-square. Its critical value is then conditional on the part of the estimates that is
        independent of :math:`\hat\theta_i`, after Ketz (2018). For one bounded mean that gives the interval of Feldman
        and Cousins (1998).

        References
        ----------
        Feldman, G. J. and Cousins, R. D. (1998). Unified approach to the classical statistical analysis of small
        signals. Physical Review D 57, 3873-3889.

        Ketz, P. (2018). Subvector inference when the true parameter vector may be near or at the boundary. Journal of
        Econometrics 207, 285-306.

        Examples
        --------
        >>> looms = cml.datasets.load("warpbreaks")
        >>> result = cmlcount.poisson("breaks ~ wool + tension", looms, bounds={"wool[T.B]": (-0.15, None)})
        >>> print(result.conf_int("lr")["wool[T.B]"].round(3))
        [-0.15  -0.096]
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
        r"""Test a hypothesis about the parameters, or a nested fit, against this fit.

        Parameters
        ----------
        hypothesis : str, list of str, callable or Result, optional
            Text as for ``constraints``, such as ``"a = 0"`` or ``["a = b", "c >= 1"]``; the name of a block or factor
            stands for each of its parameters. Or a function of the parameter vector whose values are 0 under the
            hypothesis. Or the result of a nested model on the same data, for their likelihood-ratio test. Without a
            hypothesis this is the Lagrange multiplier (score) test of the fit's own constraints.
        method : {"lr", "wald", "score", "delta"}, optional
            The statistic. The default is ``"lr"``, but ``"wald"`` after robust errors or a loss, where the likelihood
            ratio is not valid. Those two reject a value exactly when it lies outside the same method's interval.
            ``"delta"`` linearises the hypothesis, as Stata's ``testnl`` does.
        boundary : bool, optional
            Whether critical values are corrected near a boundary of the feasible set. By default the fit's setting:
            True.
        max_time : float, optional
            The most minutes. After that, or after Ctrl-C, the p-value is an upper bound, or else NaN.

        Returns
        -------
        Test
            The ``statistic``, its ``pvalue`` and its null distribution.

        Notes
        -----
        The fit's constraints hold under the hypothesis and under the alternative. To test a constraint, leave it out of
        the fit and give it as the hypothesis.

        Where the hypothesis is an inequality, or lies on a boundary, the null distribution is chi-bar-square: a mixture
        :math:`\sum_j w_j \chi^2_j`, taken in the least favourable case (Silvapulle and Sen 2005). The usual chi-square
        would give the wrong p-value there.

        References
        ----------
        Silvapulle, M. J. and Sen, P. K. (2005). Constrained Statistical Inference. Wiley.

        Examples
        --------
        >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> test = result.test("tension = 0")
        >>> print(round(test.statistic, 1), test.df)
        70.9 2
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
        r"""Estimate a function of the parameters, with its standard error and confidence interval.

        Parameters
        ----------
        expression : str, callable, list or dict
            Text such as ``"a/(1 - b)"``, or a function of the parameters that returns a number or an array of any
            shape. A list or a dict of these gives several, and a dict names them.
        alpha : float, optional
            The intervals have the level ``1 - alpha``. By default the fit's setting: 0.05.
        method : {"delta", "wald", "lr"}, optional
            How the intervals are found. ``"delta"`` adds and subtracts standard errors. The others invert a test under
            all constraints, as `conf_int` does. The default is ``"delta"``, and ``"wald"`` where an inequality is
            active.
        boundary : bool, optional
            Whether critical values are corrected near a boundary of the feasible set. By default the fit's setting:
            True.
        max_time : float, optional
            The most minutes. After that, or after Ctrl-C, the limits that are not yet found are NaN.

        Returns
        -------
        Combination or Combinations
            The first for one number, and the second, a table, for several. Both have ``estimate``, ``se``, ``limits``
            and the ``pvalue`` against 0.

        Notes
        -----
        The standard error is always the delta method's, :math:`\sqrt{J V J'}`, where J is the function's gradient and V
        the covariance of the estimates.

        Examples
        --------
        >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> ratio = result.nlcom("exp(`wool[T.B]`)")
        >>> print(round(ratio.estimate, 3), round(ratio.se, 3))
        0.814 0.042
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

    @with_settings(Settings, "num_cat", "width", "center", "increment")
    @np.errstate(all="ignore")
    def profile(self, params: Any = None, **changes: Any) -> Profiles:
        r"""Trace the profile likelihood: the highest log-likelihood at each value of a parameter on a grid.

        Parameters
        ----------
        params : str, int or list, optional
            The parameters, by name or by position from 0. By default all that are not fixed.
        **changes
            ``select``, ``threads`` or ``max_time``. A setting that is not given keeps the value that it had in the fit.

        Returns
        -------
        Profiles
            A data frame for each parameter, and ``plot()`` for their figure.

        Notes
        -----
        The profile t is :math:`\tau(\phi) = \pm\sqrt{T(\phi)}`, with T the likelihood ratio of `conf_int`. It is a
        straight line where the likelihood is quadratic, which is where Wald intervals can be trusted.

        References
        ----------
        Bates, D. M. and Watts, D. G. (1988). Nonlinear Regression Analysis and Its Applications, chapter 6. Wiley.

        Examples
        --------
        >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> print(result.profile("Intercept", num_cat=4)["Intercept"]["tau"].round(1).tolist())
        [-2.0, -1.0, 0.0, 1.0, 2.0]
        """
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

    @with_settings(Settings, "num_sample", "cluster", *_OF_A_RUN)
    def bootstrap(
        self,
        num_sample: int | None = None,
        *,
        simulate: Callable[..., Any] | None = None,
        block: int | None = None,
        **changes: Any,
    ) -> Draws:
        """Refit the model to resampled data, for the sampling distribution of the estimates.

        Parameters
        ----------
        simulate : callable, optional
            For a parametric bootstrap: ``simulate(theta, data, rng)`` returns new data, drawn with ``rng`` alone.
        block : int, optional
            For a time series: the number of neighbouring rows that share one weight.
        **changes
            ``alpha``, ``select``, ``output`` or ``title``. A setting that is not given keeps the value that it had in
            the fit.

        Returns
        -------
        Draws
            The replicates' estimates, with their standard errors, percentile intervals and plot.

        Notes
        -----
        Each replicate gives every row, cluster or block an independent Poisson weight of mean 1, which approximates
        drawing with replacement. Its weights depend only on ``state`` and on its number, so the number of workers
        changes nothing. The bootstrap is inconsistent on or near a boundary (Andrews 2000), and warns there; use
        `conf_int` instead.

        References
        ----------
        Andrews, D. W. K. (2000). Inconsistency of the bootstrap when a parameter is on the boundary of the parameter
        space. Econometrica 68, 399-405.

        Examples
        --------
        >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
        >>> print(result.bootstrap(200).se.round(1))
        [0.1 0.1 0.1 0.1]
        """
        if sum(given is not None for given in (simulate, block, changes.get("cluster"))) > 1:
            raise InputError("simulate, block and cluster are three kinds of bootstrap; choose one")
        plan = Plan(simulate=simulate, block=None if block is None else whole(1)("block", block))
        return self._resample(num_sample, changes, ("cluster",), plan)

    @with_settings(Settings, "num_sample", "prior_proc", "log_prior", "bayes_alpha", *_OF_A_RUN)
    def bayes(self, num_sample: int | None = None, **changes: Any) -> Draws:
        """Draw a sample from the posterior distribution, within the constraints.

        Parameters
        ----------
        **changes
            ``alpha``, ``select``, ``output`` or ``title``. A setting that is not given keeps the value that it had in
            the fit.

        Returns
        -------
        Draws
            The posterior ``sample``, with its means, standard deviations, credible intervals and plot.

        Notes
        -----
        The replicates of a weighted likelihood bootstrap (Newton and Raftery 1994) locate the posterior. Points around
        them are tempered into it, and go on as Metropolis chains until those no longer drift. That takes some 10,000 to
        60,000 calls of the likelihood. A second peak far from the first is not seen.

        References
        ----------
        Newton, M. A. and Raftery, A. E. (1994). Approximate Bayesian inference with the weighted likelihood bootstrap.
        Journal of the Royal Statistical Society B 56, 3-48.

        Examples
        --------
        >>> result = cmlcount.poisson("breaks ~ 1", cml.datasets.load("warpbreaks"))
        >>> print(result.bayes().mean.round(1))
        [3.3]
        """
        return self._resample(num_sample, changes, ("prior_proc", "log_prior", "bayes_alpha"), Plan(bayes=True))

    @np.errstate(all="ignore")
    def _resample(self, count: int | None, changes: dict[str, Any], own: tuple[str, ...], plan: Plan) -> Draws:
        common = ("num_sample", *_OF_A_RUN, "alpha", "select", "output", "title")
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

    @cached_property
    def _parameter_table(self) -> ParameterTable:
        return ParameterTable(self._methods)

    def _tests(self) -> tuple[Array, Array]:
        return self._parameter_table.tests[:2]

    def _report(self, gauss: bool = False) -> Report:
        """``gauss`` asks for the columns that CML prints."""
        with tuned_for(len(self.x)):
            return estimates_report(self._parameter_table, gauss=gauss)
