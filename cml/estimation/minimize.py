"""cml.minimize: the engine behind the signature of scipy.optimize.minimize."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.sparse import as_matrix
from cml.errors import Code, InputError, listing, warn
from cml.estimation.fit import announce, fit_function
from cml.estimation.result import Result
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.optimize.watch.monitor import IterationState
from cml.problem.sample.sample import Selection
from cml.problem.user_calls import named_as
from cml.recording.recorder import lift, recorder_of
from cml.report.tables import Report
from cml.settings import Settings, resolve
from cml.settings.checks import number

_FIELDS = ("x", "fun", "success", "status", "message", "nit", "nfev", "njev", "jac", "hess_inv")
_STATUS = {Code.MAX_ITERATIONS: 1, Code.FORCED_EXIT: 99}  # SciPy's numbers for these


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    scale: float = 1,
    **changes: Any,
) -> "MinimizeResult":
    """Minimise minus a log-likelihood, called as ``scipy.optimize.minimize`` is, and get standard errors.

    Parameters
    ----------
    fun
        ``fun(x, *args)``, which returns minus the log-likelihood: its total, or one value per observation.
    x0, args
        The start values, and further arguments of ``fun``, ``jac`` and ``hess``.
    method
        Taken so that a call runs unchanged. The method is always SQP, which the table says.
    jac, hess, hessp
        Functions for the derivatives of ``fun``, which are checked at the estimates. With ``jac=True``, ``fun``
        returns its value and its gradient. Anything else, such as "3-point", leaves them to the toolkit.
    bounds, constraints
        In SciPy's forms, or in those of ``cml.fit``.
    tol
        It may tighten the tolerances, but never loosens them.
    callback
        ``callback(xk)`` or ``callback(intermediate_result)``, after each iteration. It may raise StopIteration.
    options
        ``maxiter`` and ``disp`` are obeyed. Any other draws a warning.
    scale
        ``scale * fun`` is minus the log-likelihood: 0.5 for a deviance or a chi-square, and N for a mean.
    **changes
        Any other setting, such as ``par_names`` or ``cov_par``.

    Returns
    -------
    MinimizeResult
        A Result that also has SciPy's ``fun``, ``success``, ``status``, ``nit``, ``nfev``, ``jac`` and ``hess_inv``.

    Examples
    --------
    >>> found = minimize(lambda p, y: np.sum(p[0] - y * np.log(p[0])), [1], np.array([2.0, 3.0, 7.0]))
    >>> print(found.success, found.x.round(4), found.se.round(4))
    True [4.] [1.1547]
    """
    if not callable(fun):
        raise InputError(f"fun must be a function, not {type(fun).__name__}")
    args, scale, options = args if isinstance(args, tuple) else (args,), number()("scale", scale), dict(options or {})
    if jac is True:
        fun, jac = (both := _ValueAndGradient(fun)).value, both.gradient
    if not callable(hess) and callable(hessp):
        hess = functools.partial(_from_products, hessp)
    own = {
        name: named_as(given, functools.partial(_as_loglik, given, args, scale))
        for name, given in (("loglik", fun), ("grad_proc", jac), ("hess_proc", hess))
        if callable(given)
    }
    loglik, shown = own.pop("loglik"), options.pop("disp", False)
    given = {"bounds": bounds, "constraints": constraints, "max_iters": options.pop("maxiter", None)}
    given["callback"] = callback and _watching(callback, method, scale)
    settings = resolve(Settings, None, own | given | changes)
    if tol is not None and (tol := number(closed=True)("tol", tol)):
        settings = settings.replace(scaled_grad_tol=min(settings.scaled_grad_tol, tol))
    if options:
        warn(f"the option{'s' * (len(options) > 1)} {listing(map(repr, options), 20)} of SciPy's methods went unused")
    found = MinimizeResult(*fit_function(loglik, None, x0, settings, Selection()), scale, method)
    if shown:
        print(found)
    return announce(found)


def _as_loglik(function: Callable[..., Any], args: tuple[Any, ...], scale: float, x: Any, _: None) -> Any:
    returned = function(x, *args)
    if isinstance(returned, tuple) or returned is None:  # which the checks of a likelihood explain
        return returned
    return -scale * (lift(returned) if recorder_of(returned) else np.asarray(as_matrix(returned)))


def _from_products(product: Callable[..., Any], x: Array, *args: Any) -> Array:
    return np.array([product(x, axis, *args) for axis in np.eye(len(x))])


class _ValueAndGradient:
    """One call serves for both."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._last: tuple[bytes, Any] = b"", None

    def value(self, x: Array, *args: Any) -> Any:
        key, both = np.asarray(x).tobytes(), self._function(x, *args)
        if not (isinstance(both, tuple | list) and len(both) == 2):
            raise InputError("with jac=True, fun must return its value and its gradient", Code.BAD_GRADIENT)
        self._last = key, np.array(both[1])
        return both[0]

    def gradient(self, x: Array, *args: Any) -> Any:
        key, known = self._last
        return known if key == np.asarray(x).tobytes() else self._function(x, *args)[1]


def _watching(callback: Callable[..., Any], method: Any, scale: float) -> Callable[[IterationState], bool]:
    """SciPy tells the forms apart by the argument's name, and gives trust-constr one of its own."""
    from scipy.optimize import OptimizeResult

    if not callable(callback):
        raise InputError(f"callback must be a function, not {callback!r}")
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in, such as print
        wants_result = False
    is_trust_constr = str(method).lower() == "trust-constr"

    def watch(state: IterationState) -> bool:
        result = OptimizeResult(x=state.x.copy(), fun=-state.loglik / scale, nit=state.iteration)
        try:
            if wants_result:
                answer = callback(intermediate_result=result)
            else:
                answer = callback(result.x, result) if is_trust_constr else callback(result.x)
        except StopIteration:
            return True
        return is_trust_constr and bool(answer)

    return watch


class _InverseHessian(np.ndarray):
    """An array that also answers as L-BFGS-B's operator does."""

    def todense(self) -> Array:
        return np.array(self)

    def matvec(self, vector: Array) -> Array:
        return self.todense() @ vector

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


class MinimizeResult(Result):
    """A Result with the fields of SciPy's, as attributes and as keys.

    Attributes
    ----------
    fun, jac, hess_inv
        The value of ``fun``, its gradient, and the inverse of its Hessian along the active constraints.
    success
        Whether the point is a minimum, even one without standard errors. ``converged`` asks for those too.
    status
        0 on success, 1 after ``maxiter``, 99 if the fit was stopped, and else the return code.
    nit, nfev, njev
        The iterations, the evaluations of the function or its recording, and the points that got a gradient.
    """

    def __init__(self, fitted: Fitted, covariance: Covariance, scale: float, method: Any) -> None:
        super().__init__(fitted, covariance)
        self._scale, self._method, code = scale, method, fitted.solution.code
        self.fun, self.jac = -self.loglik / scale, self.g * ((self.nobs or 1.0) / scale)
        self.jac[~fitted.problem.constraints.free] = np.nan  # as in SciPy, since none is computed
        self.success = code == Code.CONVERGED or (fitted.solution.is_maximum and code not in _STATUS)
        self.status = 0 if self.success else _STATUS.get(code, self.retcode)
        self.nit, self.nfev, self.njev = self.iterations, self.evaluations, self.iterations + 1

    @property
    def hess_inv(self) -> Array:
        covariance = self._covariance if self._covariance.kind == "hessian" else Covariance(self._fitted)
        return (self._scale * covariance.shown).view(_InverseHessian)

    def keys(self) -> tuple[str, ...]:
        return _FIELDS

    def items(self) -> list[tuple[str, Any]]:
        return [(key, getattr(self, key)) for key in _FIELDS]

    def get(self, key: str, default: Any = None) -> Any:
        return getattr(self, key) if key in _FIELDS else default

    def __contains__(self, key: Any) -> bool:
        return isinstance(key, str) and key in _FIELDS

    def __getitem__(self, key: Any) -> Any:
        """One of SciPy's fields; or else as for any Result."""
        return getattr(self, key) if key in self else super().__getitem__(key)

    def _report(self) -> Report:
        report, taken = super()._report(), "fun" if self._scale == 1 else f"{self._scale:g} times fun"
        method = "SQP" + f", in place of {self._method}" * isinstance(self._method, str)
        note = (
            f"Minus the log-likelihood was taken to be {taken}. The standard errors are right only if that is so: "
            "set scale to 0.5 for a deviance or a chi-square, and to N for a mean."
        )
        return dataclasses.replace(report, facts=[*report.facts, ("Method", method)], notes=[*report.notes, note])
