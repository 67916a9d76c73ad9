"""The parametric bootstrap: refits to data that the user's function simulates from the estimates."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cml.data.fingerprint import numeric_columns
from cml.data.tables import Table, count_rows, load
from cml.errors import InputError
from cml.inference.fitted import Fitted
from cml.inference.parallel import run_in_order
from cml.inference.refit import unwatched
from cml.inference.resampling.replicates import Replicate, replicate_of
from cml.problem.blocks import in_blocks
from cml.problem.user_calls import refuse_unless_takes

_SIGNED_COLUMNS = 50
_SAME = 1e-6  # of the log-likelihood, for a fit from the estimates to have stayed there


def repeats_rows(fitted: Fitted) -> bool:
    """Whether some row stands for several observations."""
    weights = fitted.sample.numbers("weight")
    return weights is not None and fitted.settings._weights_repeat_rows and not np.isin(weights, (0, 1)).all()


class Simulator:
    """Makes the replicates of a parametric bootstrap, with the interface of Replicator.

    Replicate r depends on the seed and on r alone. Each is fitted on the rows that the fit itself used.
    """

    def __init__(self, fitted: Fitted, simulate: Callable[..., Any], seed: int) -> None:
        refuse_unless_takes(simulate, "simulate", "theta, data, rng")
        assert fitted.front is not None
        given, settings, self._selection = fitted.sample.for_refits()
        self._front, self._settings, self._seed = fitted.front, unwatched(settings), seed
        self._given = given.frame(given.names) if isinstance(given, Table) else load(given)
        self._names, self._x = fitted.problem.names, fitted.estimates
        self._simulate = in_blocks(simulate, self._names.layout)
        self._frequencies = fitted.sample.numbers("weight") if repeats_rows(fitted) else None
        cost = fitted.solution.cost
        if not abs(self._fit(self._given).solution.cost - cost) <= _SAME * (1 + abs(cost)):
            raise InputError("the data or the constraints have changed since the fit, so it cannot be simulated from")

    def _fit(self, data: Any) -> Fitted:
        where, count = self._selection.where, count_rows(data)
        if where is not None and count not in (None, len(where)):
            raise InputError(
                f"the fit left some of its {len(where):,} rows out, so simulate must return them all, not {count:,}"
            )
        return self._front(data, self._names.as_start(self._x), self._settings, self._selection)[0]

    def _data(self, number: int) -> Any:
        """Simulate the data of one replicate.

        The user's function gets a copy, since a simulation is most easily written into the data that it gets.
        """
        random = np.random.default_rng([self._seed, number])
        data = self._simulate(self._x.copy(), copy.deepcopy(self._given), random)
        if data is None:
            raise InputError("simulate must return the new data, but returned None")
        return data

    def signature(self) -> list[float]:
        """Column sums of the first replicate's data, by which a file of draws recognises its simulation."""
        return [float(np.nansum(np.abs(column))) for column in numeric_columns(self._data(0))][:_SIGNED_COLUMNS]

    def complete(self, saved: list[Replicate]) -> None:
        """Do nothing: saved parametric replicates always say which parameters they left undetermined."""

    def run(self, begin: int, end: int, workers: int | None) -> Iterator[list[Replicate]]:
        return run_in_order(self._replicate, range(begin, end), workers)

    def _replicate(self, number: int) -> list[Replicate]:
        fitted = self._fit(self._data(number))
        if self._frequencies is not None and np.array_equal(self._frequencies, fitted.sample.numbers("weight")):  # type: ignore[arg-type]
            raise InputError(
                "one simulated row cannot stand for as many observations as its frequency says. Repeat the rows in "
                "place of weight, or name the weight as a column that simulate draws anew"
            )
        if fitted.problem.names != self._names:
            raise InputError("the simulated data gives the model other parameters; does a category lack a level?")
        return [replicate_of(fitted.solution, fitted.problem.basis, fitted.problem.objective.nobs or 1.0)]
