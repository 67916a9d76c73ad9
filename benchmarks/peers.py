"""Estimates and standard errors as users of SciPy and of iminuit get them."""

import numpy as np
from scipy.optimize import minimize


def by_slsqp(loglik, start, data, bounds, rows):
    """On the mean, with the cheapest of statsmodels' Hessians that gives four digits."""
    from statsmodels.tools.numdiff import approx_hess2

    def cost(theta):
        return -loglik(theta, data).sum() / rows

    found = minimize(cost, start, method="SLSQP", bounds=bounds, options={"ftol": 1e-10, "maxiter": 500})
    return found.x, np.sqrt(np.diag(np.linalg.inv(approx_hess2(found.x, cost) * rows)))


def minuit(loglik, start, data, bounds):
    from iminuit import Minuit

    search = Minuit(lambda theta: -loglik(theta, data).sum(), start)
    search.errordef, search.limits = Minuit.LIKELIHOOD, bounds
    return search.migrad().hesse()


def by_minuit(loglik, start, data, bounds):
    search = minuit(loglik, start, data, bounds)
    return np.array(search.values), np.array(search.errors)
