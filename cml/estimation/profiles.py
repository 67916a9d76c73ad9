"""Profiles: the tables behind profile-t plots and likelihood traces."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cml.arrays import Array
from cml.errors import InputError
from cml.inference.inversion.profile import Trace
from cml.problem.parameters import Names
from cml.report.tables import Grid, Report, Reported, number, with_parameters


class Profiles(Reported, Mapping[str, Any]):
    """A data frame for each profiled parameter, by name.

    Its columns are ``value``, ``studentised``, ``tau`` (the profile t) and ``loglik``, then every
    parameter at that conditional maximum. ``better`` is a higher maximum that turned up, or None.
    """

    def __init__(self, traces: Sequence[Trace], names: Names, estimates: Array, better: Array | None) -> None:
        self._traces = {names[trace.place]: trace for trace in traces}
        self._names = names
        self._estimates = estimates
        self.better = better

    def __getitem__(self, name: str) -> Any:
        import pandas as pd

        trace = self._traces[self._names[self._names.locate(name)]]
        columns = {"value": trace.points[:, trace.place], "studentised": trace.studentised, "tau": trace.tau}
        return pd.DataFrame(with_parameters(columns | {"loglik": trace.loglik}, self._names, trace.points.T))

    def __contains__(self, name: object) -> bool:
        return name in self._traces

    def __iter__(self) -> Iterator[str]:
        return iter(self._traces)

    def __len__(self) -> int:
        return len(self._traces)

    @property
    def tables(self) -> dict[str, Any]:
        return dict(self)

    def plot(self) -> Any:
        """A matplotlib figure: profile t on the diagonal, and the pairs' likelihood traces below it."""
        from cml.report.inference_plots import profile_figure

        if not self._traces:
            raise InputError("there is no profile to plot, since no free parameter was selected")
        return profile_figure(list(self._traces.values()), self._names, self._estimates)

    def _report(self) -> Report:
        grids = [
            Grid(
                [name, "Studentised", "Profile t", "Log-likelihood"],
                [
                    list(map(number, row))
                    for row in zip(
                        trace.points[:, trace.place], trace.studentised, trace.tau, trace.loglik, strict=True
                    )
                ],
            )
            for name, trace in self._traces.items()
        ]
        return Report("Likelihood profiles", grids=grids)
