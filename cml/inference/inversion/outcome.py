"""Test: the outcome of a test."""

import math
from dataclasses import dataclass

import numpy as np

from cml.arrays import Array

_MOST_PARTS = 6  # of a mixture that is printed whole
_TITLES = {"lr": "Likelihood-ratio", "wald": "Wald", "score": "Score", "delta": "Delta-method"}


@dataclass(frozen=True, repr=False)
class Test:
    """``weights[j]`` is the share of a chi-square with j degrees in the null distribution, if it is a mixture.

    With finite ``degrees``, j times F(j, degrees) stands in place of each chi-square.
    ``note`` says what limits the test.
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
        """The degrees of freedom, where the null distribution is one chi-square."""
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
