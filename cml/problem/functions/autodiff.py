"""Algorithmic derivatives through JAX. 64-bit mode holds during our calls only, so the user's own setting stays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import Code, InputError
from cml.settings import Settings


def differentiate_likelihood(function: Callable[..., Any], settings: Settings) -> tuple[Callable[..., Any], Settings]:
    """The function in 64-bit, and settings that hold its derivatives."""
    if settings.grad_proc or settings.qml_proc or settings.user_num_grad:
        raise InputError("autodiff computes the gradient; leave out grad_proc, qml_proc and user_num_grad")
    hessian = None if settings.user_num_hess else settings.hess_proc or _Compiled(function, "hessian")
    derivatives = {"grad_proc": _Compiled(function, "grad"), "qml_proc": _Compiled(function, "jacfwd")}
    return _Compiled(function, None), settings.replace(hess_proc=hessian, **derivatives)


def differentiate_constraints(function: Callable[..., Any]) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _Compiled(function, None), _Compiled(function, "jacfwd")


def _jax() -> Any:
    try:
        import jax
    except ImportError:
        raise InputError('autodiff needs JAX: pip install "cml-toolkit[jax]"') from None
    return jax


class _Compiled:
    """A function or one of its derivatives: compiled if it can be, else traced anew in each call."""

    def __init__(self, function: Callable[..., Any], derivative: str | None) -> None:
        self._function = function
        self._derivative = derivative
        self._compiled: Any = None
        self._compilable = True
        self.__name__ = getattr(function, "__name__", "<lambda>")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, self._derivative)

    def __call__(self, x: Array, *data: Any) -> Array:
        jax = _jax()
        with jax.enable_x64(True):
            if self._compiled is None:
                self._function(x.copy(), *data)  # on a NumPy array, an index out of range is an error
                self._compiled = jax.jit(self._transformed())
            if self._compilable:
                try:
                    return np.array(self._compiled(x, *data))
                except (TypeError, IndexError, AttributeError):  # it branches on values, or takes a data frame
                    self._compilable = False
            try:
                return np.array(self._transformed()(jax.numpy.asarray(x), *data))
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    "autodiff cannot follow the function: write it with jax.numpy and jax.scipy in place of "
                    f"NumPy, SciPy and math, and turn columns into arrays first ({type(error).__name__})",
                    Code.BAD_GRADIENT,
                ) from error

    def _transformed(self) -> Callable[..., Any]:
        jax = _jax()

        def values(x: Any, *data: Any) -> Any:
            found = jax.numpy.asarray(self._function(x, *data))
            if found.dtype.name in ("float32", "float16"):
                raise InputError("autodiff needs 64-bit numbers, but the function returns 32-bit ones")
            found = found.astype(float)
            return found.ravel() if found.size in found.shape else found

        if self._derivative in ("grad", "hessian"):
            return getattr(jax, self._derivative)(lambda x, *data: values(x, *data).sum())
        return jax.jacfwd(values) if self._derivative else values
