"""Result: the estimates, and the door to all inference on them."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, warn
from cml.inference.covariance import Covariance
from cml.inference.fitted import Fitted
from cml.inference.multipliers import lagrange
from cml.inference.reference import Reference, count_free_directions
from cml.optimize.solution import Iteration
from cml.report.estimates import estimates_report
from cml.report.tables import Report, Text
from cml.settings import Settings


class Result:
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

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.f, self.g, self.cov, self.retcode))

    def __getitem__(self, position: Any) -> Any:
        return tuple(self)[position]

    def __len__(self) -> int:
        return 5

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
    def final_hess(self) -> Array:
        """The Hessian of minus ``f`` at the estimates."""
        return self._fitted.hessian / (self.nobs or 1.0)

    def covariance(
        self, kind: str | int, *, cluster: Any = None, lags: int | None = None, kernel: str | None = None
    ) -> Array:
        """Another covariance, without refitting: "hessian", "opg", "robust", "cluster" or "hac"."""
        given = {"cov_par": kind, "cluster": cluster, "hac_lags": lags, "hac_kernel": kernel}
        settings = self.settings.replace(**{name: value for name, value in given.items() if value is not None})
        covariance = Covariance(self._fitted, settings)
        for name, owner in (("cluster", "cluster"), ("hac_lags", "hac"), ("hac_kernel", "hac")):
            if given[name] is not None and covariance.kind != owner:
                raise InputError(f"{name.removeprefix('hac_')} belongs to the {owner} covariance, not to {kind!r}")
        if covariance.kind != "none" and not covariance.available:
            warn(f"there is no {covariance.kind} covariance: its matrix is singular, or the fit failed")
        return covariance.matrix.copy()

    def to_frame(self) -> Any:
        """The table as a data frame, with a row per parameter."""
        import pandas as pd

        statistics, pvalues = Reference.of(self._fitted).test(self.x, self.se)
        columns = {"estimate": self.x, "se": self.se, "t": statistics, "pvalue": pvalues, "gradient": self.g}
        return pd.DataFrame(columns, index=pd.Index(self.names, name="parameter"))

    def _report(self) -> Report:
        return estimates_report(self._fitted, self._covariance)

    def summary(self) -> str:
        return Text(self._report().text())

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
