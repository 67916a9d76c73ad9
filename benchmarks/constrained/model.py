"""A problem as ``cml.fit`` takes it, and its starts."""

import numpy as np

FEASIBLE = 1e-6


class Model:
    """The arguments of ``cml.fit``. Its functions are plain NumPy, which also runs on arrays of casadi symbols.

    ``spread`` is the size by which start values of 0 are moved, and ``tolerance`` the shortfall that still counts.
    """

    def __init__(self, loglik, start, data=None, *, spread=0.3, tolerance=1e-3, **options):
        self.loglik, self.start, self.data = loglik, np.array(start, dtype=float), data
        self.spread, self.tolerance, self.options = spread, tolerance, options
        pairs = np.broadcast_to(np.array(options.get("bounds", (None, None)), dtype=float), (len(self.start), 2))
        self.lower = np.where(np.isnan(pairs[:, 0]), -np.inf, pairs[:, 0])
        self.upper = np.where(np.isnan(pairs[:, 1]), np.inf, pairs[:, 1])

    def total(self, x):
        return np.sum(self.loglik(x, self.data))

    def equalities(self, x):
        return self.rows(x, "A", "B", "eq_proc")

    def inequalities(self, x):
        return self.rows(x, "C", "D", "ineq_proc")

    def rows(self, x, matrix, side, function):
        given = self.options
        linear = np.asarray(given[matrix]) @ x - given[side] if matrix in given else []
        return np.concatenate([linear, given[function](x) if function in given else []])

    def violation(self, x):
        """The largest, in the units in which the constraints are written; NaN where one is undefined."""
        return np.max(np.r_[0, np.abs(self.equalities(x)), -self.inequalities(x), self.lower - x, x - self.upper])

    def start_number(self, number, size=0.3):
        """Number 0 is the given start. The others are moved: within the bounds, defined, and if possible infeasible."""
        if number == 0:
            return self.start
        random, start, feasible = np.random.default_rng(number), self.start, []
        for attempt in range(200):
            noise = size * 0.97**attempt * random.normal(size=len(start))
            x = np.where(start != 0, start * np.exp(noise), self.spread * noise / 0.3)
            inside = np.clip(x, self.lower, self.upper)
            x = np.where(x == inside, x, inside + random.uniform(size=len(x)) * (start - inside))
            if np.isfinite(self.total(x)) and np.isfinite(violation := self.violation(x)):
                if violation > 100 * FEASIBLE:
                    return x
                feasible.append(x)
        return feasible[0]


def linear_rows(function, size):
    """The matrix of a linear function of the parameters."""
    return np.array([np.ravel(function(unit)) for unit in np.eye(size)]).T


def at_least_zero(function, size):
    rows = linear_rows(function, size)
    return {"C": rows, "D": np.zeros(len(rows))}


def adding_to_one(function, size):
    rows = linear_rows(function, size)
    return {"A": rows, "B": np.ones(len(rows))}


def multinomial(p, counts):
    seen = np.flatnonzero(counts)
    return counts[seen] @ np.log(p[seen])


def binomial(p, data):
    cases, others = data
    return multinomial(p, cases) + multinomial(1 - p, others)


def standardised(values):
    values = np.asarray(values, dtype=float)
    return (values - values.mean(axis=0)) / values.std(axis=0)
