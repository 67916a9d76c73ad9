"""What a result offers whether it was just fitted or read from a file."""

import math
import os
from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from cml.arrays import Array
from cml.errors import InputError
from cml.estimation.saving import write_result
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
        """Whether the return code is 0, so that the estimates are a checked local maximum."""
        return self.retcode == 0

    @property
    def params(self) -> Any:
        """The estimates as a pandas Series."""
        import pandas as pd

        return pd.Series(self.x, pd.Index(self.names, name="parameter"), name="estimate", copy=True)

    @property
    def se(self) -> Array:
        """The standard errors: 0 where a constraint holds a parameter, and NaN where its estimate is not unique."""
        return standard_errors(self.cov.diagonal())

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the parameters that are neither fixed nor determined by equalities."""
        return 2 * self._free_directions - 2 * self.loglik

    @property
    def bic(self) -> float:
        """Schwarz's Bayesian criterion, with the same count of parameters as ``aic``."""
        return self._free_directions * math.log(self.nobs or math.nan) - 2 * self.loglik

    def to_frame(self) -> Any:
        """Collect the estimates and their tests against 0 in a data frame.

        Returns
        -------
        DataFrame
            A row for each parameter, with the columns ``estimate``, ``se``, ``t``, ``pvalue`` and ``gradient``.
            ``t`` is the estimate over its standard error. ``pvalue`` is the printed table's, which allows for bounds
            and inequalities. For confidence limits use ``conf_int().to_frame()``.
        """
        ratios, pvalues = self._tests()
        columns = {"estimate": self.x, "se": self.se, "t": ratios.copy(), "pvalue": pvalues.copy(), "gradient": self.g}
        return data_frame(columns, self.names)

    @abstractmethod
    def _tests(self) -> tuple[Array, Array]:
        """The t ratios and their p-values."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimates, the covariance and the table to a JSON file, which `load_result` reads.

        Parameters
        ----------
        path : str or path
            The file. It holds no data and no code.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"save needs the name of a file, not {type(path).__name__}")
        facts = {
            "names": self.names,
            "blocks": {name: block._asdict() for name, block in self._names.layout.items()},
            "retcode": self.retcode,
            "message": self.message,
            "nobs": self.nobs,
            "likelihood": self._has_likelihood,
            "free": self._free_directions,
            "covariance": self._covariance_description,
        }
        ratios, pvalues = self._tests()
        numbers = {"loglik": self.loglik, "f": self.f, "x": self.x, "g": self.g, "t": ratios, "pvalue": pvalues}
        write_result(path, facts, numbers | {"cov": self.cov}, self._report())
