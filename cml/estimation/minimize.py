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
from cml.settings import Settings, resolve, with_settings
from cml.settings.checks import number

_FIELDS = ("x", "fun", "success", "status", "message", "nit", "nfev", "njev", "jac", "hess_inv")
_STATUS = {Code.MAX_ITERATIONS: 1, Code.FORCED_EXIT: 99}  # SciPy's numbers for these


@with_settings(Settings, "bounds", "constraints", "par_names", "cov_par", "alpha", "starts", "max_time")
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
    fun : callable
        ``fun(x, *args)`` returns minus the log-likelihood: its total, or one value for each observation. Weights,
        robust errors and the bootstrap need the second form.
    x0 : array or dict
        The start values. A dict also names the parameters.
    args : tuple, optional
        Further arguments of ``fun``, ``jac``, ``hess`` and ``hessp``.
    method : str, optional
        Accepted so that a call to SciPy runs unchanged. The method is always sequential quadratic programming.
    jac : callable or bool, optional
        ``jac(x, *args)`` returns the gradient of ``fun``, which is checked at the estimates. ``True`` means that
        ``fun`` returns its value and its gradient. Anything else, such as ``"3-point"``, leaves the gradient to the
        toolkit.
    hess : callable, optional
        ``hess(x, *args)`` returns the Hessian of ``fun``, which is checked likewise.
    hessp : callable, optional
        ``hessp(x, p, *args)`` returns the Hessian times the vector ``p``. It is used only without ``hess``.
    tol : float, optional
        An upper limit on the setting ``scaled_grad_tol``. So it may tighten the test of convergence, but never loosens
        it.
    callback : callable, optional
        ``callback(xk)`` or ``callback(intermediate_result)`` is called after each iteration. It may raise
        ``StopIteration`` to end the fit.
    options : dict, optional
        ``maxiter`` limits the iterations, and ``disp`` prints the table. Any other option draws a warning.
    scale : float, default 1
        The factor that makes ``scale * fun`` minus the log-likelihood: 0.5 for a deviance or a chi-square, and N for a
        mean over N observations.
    **changes
        Any other field of `Settings`.

    Returns
    -------
    MinimizeResult
        A `Result` that also has SciPy's ``fun``, ``success``, ``status``, ``nit``, ``nfev``, ``jac`` and ``hess_inv``.

    Warns
    -----
    ConvergenceWarning
        If the return code is not 0.

    See Also
    --------
    fit : The same fit for the log-likelihood itself, with the method and its references.
    nl : For a sum of squares whose error variance is unknown.

    Notes
    -----
    The default covariance is the inverse of the Hessian of ``scale * fun``, along the active constraints. Multiplying
    ``fun`` by c leaves the estimates alone, but divides their variances by c. No fit can tell which multiple is the
    log-likelihood, so the standard errors, confidence intervals and tests are right only if ``scale`` is.

    Examples
    --------
    The mean of a Poisson distribution:

    >>> def minus_loglik(p, counts):
    ...     return np.sum(p[0] - counts * np.log(p[0]))
    >>> found = cml.minimize(minus_loglik, [1], args=(np.array([2.0, 3.0, 7.0]),), bounds=[(1e-8, None)])
    >>> print(found.success, found.x.round(3), found.se.round(3))
    True [4.] [1.155]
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
    """Turn ``fun``, or one of its derivatives, into that of the log-likelihood."""
    returned = function(x, *args)
    if isinstance(returned, tuple) or returned is None:  # which the checks of a likelihood explain
        return returned
    return -scale * (lift(returned) if recorder_of(returned) else np.asarray(as_matrix(returned)))


def _from_products(product: Callable[..., Any], x: Array, *args: Any) -> Array:
    return np.array([product(x, axis, *args) for axis in np.eye(len(x))])


class _ValueAndGradient:
    """Splits a function that returns both its value and its gradient, so that one call serves for both."""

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
    """Adapt a callback of SciPy's to the solver's.

    SciPy tells the forms apart by the argument's name, and gives trust-constr one of its own.
    """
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
    """The result of `minimize`: a `Result` that also has SciPy's fields, as attributes and as keys.

    Attributes
    ----------
    fun : float
        The value of ``fun`` at the estimates.
    jac : ndarray
        Its gradient there; NaN for a fixed parameter.
    success : bool
        Whether the point is a minimum, even one without standard errors. ``converged`` asks for those too.
    status : int
        0 on success, 1 after ``maxiter``, 99 if the fit was stopped, and else the return code.
    nit : int
        The number of iterations.
    nfev : int
        The number of evaluations of the function, or of its recording.
    njev : int
        The number of iterates that got a gradient, ``nit + 1``.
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
        """The inverse of the Hessian of ``fun`` along the active constraints; the true one, and no BFGS estimate."""
        covariance = self._covariance if self._covariance.kind == "hessian" else Covariance(self._fitted)
        return (self._scale * covariance.shown).view(_InverseHessian)

    def keys(self) -> tuple[str, ...]:
        """List the names of SciPy's fields.

        Returns
        -------
        tuple of str
            ``"x"``, ``"fun"``, ``"success"`` and the others. Each works as in ``result["fun"]``.
        """
        return _FIELDS

    def items(self) -> list[tuple[str, Any]]:
        """List SciPy's fields with their values.

        Returns
        -------
        list of tuple
            A pair of the name and the value for each field.
        """
        return [(key, getattr(self, key)) for key in _FIELDS]

    def get(self, key: str, default: Any = None) -> Any:
        """Look up one of SciPy's fields, as in a dict.

        Parameters
        ----------
        key : str
            The name of the field.
        default : object, optional
            What to return if there is no such field.

        Returns
        -------
        object
            The field's value, or ``default``.
        """
        return getattr(self, key) if key in _FIELDS else default

    def __contains__(self, key: Any) -> bool:
        return isinstance(key, str) and key in _FIELDS

    def __getitem__(self, key: Any) -> Any:
        """One of SciPy's fields; or else as for any Result."""
        return getattr(self, key) if key in self else super().__getitem__(key)

    def _report(self, gauss: bool = False) -> Report:
        report, taken = super()._report(gauss), "fun" if self._scale == 1 else f"{self._scale:g} times fun"
        method = "SQP" + f", in place of {self._method}" * isinstance(self._method, str)
        note = (
            f"Minus the log-likelihood was taken to be {taken}. The standard errors are right only if that is so: "
            "set scale to 0.5 for a deviance or a chi-square, and to N for a mean."
        )
        return dataclasses.replace(report, facts=[*report.facts, ("Method", method)], notes=[*report.notes, note])
