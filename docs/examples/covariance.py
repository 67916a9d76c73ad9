"""A correlation matrix from simulated data in which no row has all three variables.

The pairs' correlations contradict each other; a constraint on the smallest eigenvalue reconciles them.
"""

import numpy as np

import cml

random = np.random.default_rng(4)
pairs = np.stack([random.multivariate_normal([0, 0], [[1, r], [r, 1]], 25) for r in (0.7, 0.7, -0.4)])
data = np.column_stack([pairs.reshape(-1, 2), np.repeat([0, 1, 2], 25)])


def bivariate_normal(correlations, z):
    u, v, r = z[:, 0], z[:, 1], correlations[z[:, 2].astype(int)]
    return -np.log(2 * np.pi) - np.log(1 - r**2) / 2 - (u**2 - 2 * r * u * v + v**2) / (2 * (1 - r**2))


def positive_definite(correlations):
    r12, r13, r23 = correlations
    return np.linalg.eigvalsh([[1, r12, r13], [r12, 1, r23], [r13, r23, 1]])[0] - 0.01


start = {"r12": 0.2, "r13": 0.1, "r23": 0}
free = cml.fit(bivariate_normal, start, data, bounds=[-0.99, 0.99])
result = cml.fit(bivariate_normal, start, data, bounds=[-0.99, 0.99], ineq_proc=positive_definite)
print(f"Smallest eigenvalue without the constraint: {positive_definite(free.x) + 0.01:.3f}")
print(result, result.conf_int("lr"), sep="\n\n")
result.profile().plot().savefig("covariance.png")
