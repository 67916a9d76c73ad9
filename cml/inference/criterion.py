"""Whether a fit's criterion is a true likelihood: the one rule for the methods that are valid only if it is."""

from typing import NamedTuple

from cml.errors import warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted


class Criterion(NamedTuple):
    """The kind of function that a fit maximised: a likelihood, a pseudo-likelihood or a loss.

    ``caveat`` is empty for a likelihood. Otherwise it says why a method that trusts the likelihood misleads, as the end
    of a sentence that begins with the method's name.
    """

    caveat: str = ""

    @classmethod
    def of(cls, fitted: Fitted, covariance: Covariance) -> "Criterion":
        settings = fitted.settings
        if fitted.is_loss:
            return cls("depends on the units of your loss, which is no likelihood")
        if settings.cluster is not None or settings.weight_type == "sampling":
            return cls("is not robust: it takes no account of cluster and sampling weights")
        if not covariance.is_inverse_information:
            return cls(f"is not robust: it takes no account of the fit's covariance ({covariance.description})")
        return cls()

    @property
    def default_test(self) -> str:
        return "wald" if self.caveat else "lr"

    def caution(self, method: str) -> None:
        """Warn that this method assumes a likelihood, if the criterion is none."""
        if self.caveat:
            warn(f"{method} {self.caveat}. Wald's limits and tests remain valid")
