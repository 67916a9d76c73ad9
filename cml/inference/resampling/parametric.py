"""The parametric bootstrap: refits to data that the user's function simulates from the estimates."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cml.data.fingerprint import numeric_columns
from cml.data.tables import Table, load
from cml.errors import InputError
from cml.inference.fitted import Fitted
from cml.inference.parallel import run_in_order
from cml.inference.resampling.replicates import Replicate, replicate_of
from cml.problem.blocks import in_blocks
from cml.problem.user_calls import refuse_unless_takes

_SIGNED_COLUMNS = 50


class Simulator:
    """Replicate r depends on the seed and on r alone."""

    def __init__(self, fitted: Fitted, simulate: Callable[..., Any], seed: int) -> None:
        refuse_unless_takes(simulate, "simulate", "theta, data, rng")
        if fitted.origin is None:
            raise InputError("the parametric bootstrap needs the data in memory")
        self._origin, self._seed = fitted.origin, seed
        given = self._origin.data
        self._given = given.frame(given.names) if isinstance(given, Table) else load(given)
        self._names, self._x = fitted.problem.names, fitted.estimates
        self._simulate = in_blocks(simulate, self._names.layout)

    def _data(self, number: int) -> Any:
        """From a copy, since a simulation is most easily written into the data that it gets."""
        random = np.random.default_rng([self._seed, number])
        data = self._simulate(self._x.copy(), copy.deepcopy(self._given), random)
        if data is None:
            raise InputError("simulate must return the new data, but returned None")
        return data

    def signature(self) -> list[float]:
        """Of the first replicate's data, by which a file of draws knows its simulation."""
        return [float(np.nansum(np.abs(column))) for column in numeric_columns(self._data(0))][:_SIGNED_COLUMNS]

    def complete(self, saved: list[Replicate]) -> None:
        """Its files lack nothing."""

    def run(self, begin: int, end: int, workers: int | None) -> Iterator[list[Replicate]]:
        return run_in_order(self._replicate, range(begin, end), workers)

    def _replicate(self, number: int) -> list[Replicate]:
        fitted = self._origin.fit(self._data(number), self._names.as_start(self._x))
        if fitted.problem.names != self._names:
            raise InputError("the simulated data gives the model other parameters; does a category lack a level?")
        return [replicate_of(fitted.solution, fitted.problem.basis, fitted.problem.objective.nobs or 1.0)]
