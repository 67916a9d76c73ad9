"""SLSQP on differences and IPOPT on exact derivatives. Each returns its point, and whether it claims convergence."""

import functools
import operator

import numpy as np
from scipy.optimize import minimize


class Symbol:
    """A casadi scalar that NumPy treats as an ordinary object, so that arrays of them broadcast as numbers do."""

    def __init__(self, value):
        self.value = value

    def apply(self, function, other, reflected=False):
        if isinstance(other, np.ndarray):
            return NotImplemented
        other = other.value if isinstance(other, Symbol) else float(other)
        return Symbol(function(other, self.value) if reflected else function(self.value, other))

    def __neg__(self):
        return Symbol(-self.value)


for _name in ("add", "sub", "mul", "truediv", "pow"):
    setattr(Symbol, f"__{_name}__", functools.partialmethod(Symbol.apply, getattr(operator, _name)))
    setattr(Symbol, f"__r{_name}__", functools.partialmethod(Symbol.apply, getattr(operator, _name), reflected=True))
for _name in ("exp", "log", "sqrt", "sin", "cos"):  # np.exp of an object calls its method exp
    setattr(Symbol, _name, lambda self, name=_name: Symbol(getattr(self.value, name)()))


@functools.lru_cache(maxsize=1)
def ipopt_solver(model):
    import casadi

    x = casadi.SX.sym("x", len(model.start))
    symbols = np.array([Symbol(x[i]) for i in range(len(model.start))])
    equal, above = model.equalities(symbols), model.inequalities(symbols)
    rows = casadi.vertcat(*(getattr(row, "value", row) for row in (*equal, *above)))
    # Without relaxed bounds, since many likelihoods are undefined beyond them.
    options = {"print_level": 0, "sb": "yes", "max_iter": 1000, "max_cpu_time": 3.0, "bound_relax_factor": 0.0}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    problem = {"x": x, "f": -model.total(symbols).value, "g": rows}
    solver = casadi.nlpsol("peer", "ipopt", problem, quiet | {"ipopt": options})
    upper = np.r_[np.zeros(len(equal)), np.full(len(above), np.inf)]
    return solver, upper


def by_ipopt(model, start, box=None):
    lowest, highest = box or (model.lower, model.upper)
    solver, upper = ipopt_solver(model)
    found = solver(x0=start, lbx=lowest, ubx=highest, lbg=0, ubg=upper)
    return np.array(found["x"]).ravel(), solver.stats()["success"]


def slsqp(model, cost, to_x, start, lower, upper, iterations):
    kinds = {"eq": model.equalities, "ineq": model.inequalities}
    rows = [{"type": kind, "fun": lambda u, f=f: f(to_x(u))} for kind, f in kinds.items() if len(f(model.start))]
    found = minimize(
        lambda u: value if np.isfinite(value := cost(to_x(u))) else 1e10,
        start,
        method="SLSQP",
        bounds=list(zip(lower, upper, strict=True)),
        constraints=rows,
        options={"ftol": 1e-11, "maxiter": iterations},
    )
    return to_x(found.x), found.success


def by_slsqp(model, start):
    """On the mean, within bounds that are drawn in slightly."""
    nobs = model.options.get("num_obs") or np.size(model.loglik(start, model.data))
    lower, upper = model.lower + 1e-12, model.upper - 1e-12
    return slsqp(model, lambda x: -model.total(x) / nobs, np.asarray, start, lower, upper, 500)


def is_local_maximum(model, x, with_ipopt=False):
    """Whether SLSQP, from three points in a box of about 1% around x, finds nothing better that is as feasible."""
    random, level, scale = np.random.default_rng(0), model.total(x), np.abs(x) + 0.01
    lower, upper = np.maximum((model.lower - x) / scale, -0.01), np.minimum((model.upper - x) / scale, 0.01)

    def to_x(u):
        return x + scale * u

    def is_better(y):
        return model.violation(y) <= max(model.violation(x), 1e-9) and model.total(y) > level + model.tolerance / 10

    for attempt in range(3):
        start = random.uniform(lower, upper) / 10
        # SLSQP stalls on steep functions, so later attempts flatten them.
        unit = max(1, 1e4 * abs(model.total(to_x(start)) - level)) if attempt else 1
        found, _ = slsqp(model, lambda y, unit=unit: (level - model.total(y)) / unit, to_x, start, lower, upper, 60)
        if is_better(found):
            return False
    return not (with_ipopt and is_better(by_ipopt(model, to_x(start), (to_x(lower), to_x(upper)))[0]))


PEERS = {"SLSQP": by_slsqp, "IPOPT": by_ipopt}
