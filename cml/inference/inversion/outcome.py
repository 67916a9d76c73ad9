"""Test: the outcome of a hypothesis test, as users get it."""

import math
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array

_MOST_PARTS = 6  # of a mixture that is printed whole
_TITLES = {"lr": "Likelihood-ratio", "wald": "Wald", "score": "Score", "delta": "Delta-method"}


@dataclass(frozen=True, repr=False)
class Test:
    """The outcome of a hypothesis test, as `Result.test` returns it.

    Attributes
    ----------
    method : str
        ``"lr"``, ``"wald"``, ``"score"`` or ``"delta"``.
    hypothesis : str
        What was tested.
    statistic : float
        The test statistic, on the scale of chi-square. Where the null distribution is an F, it is not divided by the
        number of restrictions.
    pvalue : float
        The probability of so large a statistic under the hypothesis.
    weights : ndarray or None
        ``weights[j]`` is the share of chi-square(j) in the null distribution. ``None`` if that is no such mixture.
    degrees : float
        If it is finite, j times F(j, ``degrees``) stands in place of each chi-square(j).
    other_law : str
        What the null distribution is where it has no ``weights``, such as ``"simulated"``.
    note : str
        Any caveat on the test, which is printed below it.

    Notes
    -----
    Under inequalities the statistic is not chi-square. It is 0 with positive probability, for example, if the
    hypothesis puts a parameter on its bound. Its distribution is then a mixture of chi-squares, called chi-bar-square.

    References
    ----------
    Silvapulle, M. J. and Sen, P. K. (2005). Constrained Statistical Inference. Wiley.

    Examples
    --------
    >>> result = cmlcount.poisson("breaks ~ wool + tension", cml.datasets.load("warpbreaks"))
    >>> test = result.test("`tension[T.M]` <= 0")
    >>> print(round(test.statistic, 2), round(test.pvalue, 4), test.weights)
    8.37 0.0019 [0.5 0.5]
    """

    __test__ = False  # keeps pytest from collecting it

    method: str
    hypothesis: str
    statistic: float
    pvalue: float
    weights: Array | None
    degrees: float = math.inf
    other_law: str = "simulated"
    note: str = ""

    @property
    def df(self) -> int | None:
        """The degrees of freedom, where the null distribution is a single chi-square or F; otherwise ``None``."""
        return len(self.weights) - 1 if self.weights is not None and self.weights[-1] == 1 else None

    def _distribution(self, df: int) -> str:
        if math.isinf(self.degrees) or not df:
            return f"chi-square({df})"
        return f"{f'{df} x ' * (df > 1)}F({df}, {self.degrees:.10g})"

    def __repr__(self) -> str:
        distribution = self.other_law if self.df is None else self._distribution(self.df)
        if self.weights is not None and self.df is None:
            parts = np.flatnonzero(self.weights).tolist()
            distribution = " + ".join(f"{self.weights[df]:.3g} {self._distribution(df)}" for df in parts)
            distribution = (
                distribution
                if len(parts) <= _MOST_PARTS
                else f"a mixture of {self._distribution(parts[0])} to {self._distribution(parts[-1])}"
            )
        return (
            f"{_TITLES[self.method]} test of {self.hypothesis}\n"
            f"statistic {self.statistic:.4f}, p-value {self.pvalue:.4g}; null law: {distribution}"
            + (f"\n{self.note[0].upper()}{self.note[1:]}." if self.note else "")
        )
