"""A large model in its two forms, and the means to solve the second with CasADi and IPOPT."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

OPTIONS = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-9, "bound_relax_factor": 0},
}


class LargeModel(NamedTuple):
    fit: Callable  # fit(**changes) is the call as a researcher writes it, with standard errors
    peer: Callable  # peer() builds and solves the CasADi form, without standard errors, and gives its log-likelihood
    reference: float  # the log-likelihood at the maximum
    parameter: str  # one whose confidence limits a user would ask for


def ipopt(symbolic, start, lower=-np.inf, upper=np.inf):
    """The log-likelihood that IPOPT reaches with exact sparse derivatives.

    ``symbolic(ca, x)`` gets the casadi module and the parameters. It returns the log-likelihood, a list of expressions
    that must be 0, and a list of those that must not be negative.
    """
    import casadi as ca

    x = ca.MX.sym("x", len(start))
    loglik, equal, unequal = symbolic(ca, x)
    equal, unequal = ca.vertcat(*equal), ca.vertcat(*unequal)
    solver = ca.nlpsol("peer", "ipopt", {"x": x, "f": -loglik, "g": ca.vertcat(equal, unequal)}, OPTIONS)
    most = np.r_[np.zeros(equal.numel()), np.full(unequal.numel(), np.inf)]
    return -float(solver(x0=start, lbx=lower, ubx=upper, lbg=0, ubg=most)["f"])


def softplus(ca, index):
    return ca.log1p(ca.exp(index))


def logit_total(ca, y, index):
    return -ca.sum1(softplus(ca, (1 - 2.0 * y) * index))


def flat(start):
    """The start values of a dict of numbers and plain vectors, in their order."""
    return np.hstack([*start.values()]).astype(float)
