"""What a result offers whether it was just fitted or read from a file."""

import math
import os
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from cml.arrays import Array
from cml.inference.covariance.kinds import standard_errors
from cml.problem.parameters import Earlier, Names
from cml.report.tables import Reported, data_frame


class Estimates(Reported):
    x: Array
    f: float
    g: Array
    cov: Array
    retcode: int
    message: str
    names: list[str]
    loglik: float
    nobs: float | None
    _names: Names
    _free_directions: int
    _covariance_description: str
    _has_likelihood = True  # False where ``loglik`` is only minus a loss

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.f, self.g, self.cov, self.retcode))

    def __getitem__(self, key: Any) -> Any:
        """One of CML's five outputs by position; or by name an estimate, or a block of them in its shape."""
        return self._names.read(key, self.x) if isinstance(key, str) else tuple(self)[key]

    def __len__(self) -> int:
        return 5

    def _as_start(self) -> Earlier:
        return self._names.as_start(self.x)

    @property
    def converged(self) -> bool:
        return self.retcode == 0

    @property
    def params(self) -> Any:
        """The estimates as a pandas Series."""
        import pandas as pd

        return pd.Series(self.x, pd.Index(self.names, name="parameter"), name="estimate", copy=True)

    @property
    def se(self) -> Array:
        return standard_errors(self.cov.diagonal())

    @property
    def aic(self) -> float:
        """Counts the parameters that are neither fixed nor determined by equalities."""
        return 2 * self._free_directions - 2 * self.loglik

    @property
    def bic(self) -> float:
        return self._free_directions * math.log(self.nobs or math.nan) - 2 * self.loglik

    def to_frame(self) -> Any:
        """The table as a data frame, with a row per parameter.

        ``t`` is the estimate over its error. Where an inequality is active, ``pvalue`` is that of the Wald test.
        """
        ratios, pvalues = self._tests()
        columns = {"estimate": self.x, "se": self.se, "t": ratios.copy(), "pvalue": pvalues.copy(), "gradient": self.g}
        return data_frame(columns, self.names)

    @abstractmethod
    def _tests(self) -> tuple[Array, Array]:
        """The t ratios and their p-values."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """As JSON that ``cml.load_result`` reads: estimates, covariance and table, but no data or code."""
        from cml.estimation.saved import save_result

        save_result(self, path)
