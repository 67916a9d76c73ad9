"""Profiles: the tables behind profile-t plots and likelihood traces."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from cml.arrays import Array
from cml.errors import InputError
from cml.inference.inversion.profile import Trace
from cml.problem.parameters import Names
from cml.report.tables import Grid, Report, Reported, number, with_parameters


class Profiles(Reported, Mapping[str, Any]):
    r"""Profile likelihoods, as a mapping from each profiled parameter's name to a data frame.

    `Result.profile` returns one. Each row of a frame holds the parameter at one ``value`` and maximises the likelihood
    over the others. Its columns are ``value``, ``studentised``, ``tau`` (the profile t) and ``loglik``, and then every
    parameter at that maximum.

    Attributes
    ----------
    tables : dict
        All the data frames, by name.
    better : ndarray or None
        The parameters of a higher maximum than the fit's, if profiling found one.

    Notes
    -----
    With the profile log-likelihood :math:`\ell_p`, the profile t of a parameter :math:`\theta_j` is

    .. math:: \tau = \operatorname{sign}(\theta_j - \hat\theta_j) \sqrt{2 (\ell(\hat\theta) - \ell_p(\theta_j))}.

    The studentised value is :math:`\theta_j - \hat\theta_j` in standard errors. The two are equal if the log-likelihood
    is quadratic, so where they differ, Wald intervals are not to be trusted.

    References
    ----------
    Bates, D. M. and Watts, D. G. (1988). Nonlinear Regression Analysis and Its Applications, chapter 6. Wiley.

    Examples
    --------
    >>> result = cmlcount.expon("duration ~ 1", cml.datasets.load("strikes"))
    >>> table = result.profile(num_cat=4)["mean.Intercept"]
    >>> print(table.tau.round(2).tolist())
    [-2.09, -1.02, 0.0, 0.98, 1.92]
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
        """Plot each parameter's profile t, and the profile traces of each pair.

        The diagonal shows the profile t against the studentised value, with a dotted line for a quadratic
        log-likelihood. Each panel below it shows how one parameter's estimate moves while the other is held. These two
        traces cross at right angles for independent estimates, and close up as the correlation grows. With more than
        10 parameters the pairs are left out.

        Returns
        -------
        matplotlib.figure.Figure
            The panels, in one figure.
        """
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
