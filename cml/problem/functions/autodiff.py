"""Algorithmic derivatives through JAX. 64-bit mode holds during our calls only, so the user's own setting stays."""

import contextlib
import functools
import operator
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.columns import is_pandas
from cml.errors import Code, InputError, warn
from cml.importing import import_keeping_random_state
from cml.problem.user_calls import describe, refuse_wrong_arguments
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
        return import_keeping_random_state("jax")
    except ImportError:
        raise InputError('autodiff needs JAX: pip install "cml-toolkit[jax]"') from None


class _Compiled:
    """A function or one of its derivatives: compiled if it can be, else traced anew in each call.

    A derivative for which JAX has no rule is NaN, so that differences stand in.
    """

    def __init__(self, function: Callable[..., Any], derivative: str | None) -> None:
        self._function = function
        self._derivative = derivative
        self._chosen: Callable[..., Any] | None = None
        self.__name__ = getattr(function, "__name__", "<lambda>")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._function, self._derivative)

    def __call__(self, x: Array, *data: Any) -> Array:
        jax = _jax()
        with jax.enable_x64(True):
            try:
                self._chosen = self._chosen or self._choose(x, data)
                return np.array(self._chosen(x, *data))
            except jax.errors.JAXTypeError as error:
                raise InputError(
                    "autodiff cannot follow the function: write it with jax.numpy and jax.scipy in place of "
                    f"NumPy, SciPy and math, and turn columns into arrays first ({type(error).__name__})",
                    Code.BAD_GRADIENT,
                ) from error

    def _choose(self, x: Array, data: tuple[Any, ...]) -> Callable[..., Any]:
        jax = _jax()
        if self._derivative is None:
            self._try_on_numpy(x, data)
            return _fastest(self._values, x, data)
        reason = ""
        for way in self._ways():
            try:
                return _fastest(way, x, data)
            except (NotImplementedError, TypeError, ValueError) as error:
                if isinstance(error, jax.errors.JAXTypeError | InputError):
                    raise
                reason = str(error).partition("\n")[0]
        if not data:
            raise InputError(f"autodiff cannot differentiate a constraint: {reason}", Code.BAD_CONSTRAINTS)
        if self._derivative == "grad":
            warn(f"JAX cannot differentiate {describe('the function', self._function)}, so differences serve: {reason}")
        return lambda *_: np.full((len(x),) * (2 if self._derivative == "hessian" else 1), np.nan)

    def _try_on_numpy(self, x: Array, data: tuple[Any, ...]) -> None:
        """On a NumPy array an index out of range is an error, which JAX would let pass. Other errors mean nothing."""
        refuse_wrong_arguments(self._function, (x, *data))
        try:
            self._function(x.copy(), *data)
        except Exception as error:
            if isinstance(error, IndexError) and "out of bounds" in str(error):
                raise

    def _values(self, x: Any, *data: Any) -> Any:
        found = _jax().numpy.asarray(self._function(x, *_widened(data)))
        if found.dtype.name in ("float32", "float16"):
            raise InputError("autodiff needs 64-bit numbers, but the function returns 32-bit ones")
        found = found.astype(float)
        return found.ravel() if found.size in found.shape else found

    def _ways(self) -> list[Callable[..., Any]]:
        """A while loop has no reverse mode, and a custom_vjp no forward one."""
        jax = _jax()

        def total(x: Any, *data: Any) -> Any:
            return self._values(x, *data).sum()

        if self._derivative == "jacfwd":
            return [jax.jacfwd(self._values), jax.jacrev(self._values)]
        if self._derivative == "grad":
            return [jax.grad(total), jax.jacfwd(total)]
        return [jax.hessian(total), jax.jacfwd(jax.jacfwd(total))]


def _fastest(function: Callable[..., Any], x: Array, data: tuple[Any, ...]) -> Callable[..., Any]:
    """Compiled for any data; or for this data, if that is a frame or holds sizes; or not at all, if it branches."""
    jax = _jax()
    compiled, for_this = jax.jit(function), jax.jit(lambda x: function(x, *data))

    def for_any(x: Array, *given: Any) -> Any:
        return compiled(x, *_in_order(given))

    def traced(x: Array, *given: Any) -> Any:
        return function(jax.numpy.asarray(x), *given)

    def as_far_as_known(x: Array, *given: Any) -> Any:
        return for_this(x) if all(map(operator.is_, given, data)) else traced(x, *given)

    for candidate in (for_any, as_far_as_known):
        with contextlib.suppress(TypeError, IndexError, AttributeError):
            candidate(x, *data)
            return candidate
    traced(x, *data)
    return traced


@functools.cache
def _ordered_node() -> type:
    """A node that JAX takes apart in the order of its keys, and puts together as the dict that it stands for."""

    class Ordered:
        def __init__(self, original: dict[Any, Any]) -> None:
            self.values = _in_order(list(original.values()))
            self.form = tuple(original), getattr(original, "default_factory", None)

    def rebuild(form: Any, values: Any) -> dict[Any, Any]:
        keys, default = form
        items = zip(keys, values, strict=True)
        return defaultdict(default, items) if default else dict(items)

    _jax().tree_util.register_pytree_node(Ordered, operator.attrgetter("values", "form"), rebuild)
    return Ordered


def _in_order(data: Any) -> Any:
    """The data as JAX must get it, since it would sort the keys of each dict."""

    def is_dict(item: Any) -> bool:
        return type(item) in (dict, defaultdict)

    return _jax().tree.map(lambda item: _ordered_node()(item) if is_dict(item) else item, data, is_leaf=is_dict)


def _widened(data: Any) -> Any:
    """With integers in 64 bits: from narrower ones JAX computes quotients and logarithms in single precision."""

    def is_narrow(dtype: Any) -> bool:
        return isinstance(dtype, np.dtype) and dtype.kind in "iu" and dtype.itemsize < np.dtype(np.int64).itemsize

    def widen(item: Any) -> Any:
        if is_pandas(item) and item.ndim == 2:
            narrow = {name: np.int64 for name, dtype in item.dtypes.items() if is_narrow(dtype)}
            return item.astype(narrow) if narrow and item.columns.is_unique else item
        return item.astype(np.int64) if is_narrow(getattr(item, "dtype", None)) and hasattr(item, "astype") else item

    leaves, tree = _jax().tree.flatten(_in_order(data))
    wide = list(map(widen, leaves))
    return data if all(map(operator.is_, wide, leaves)) else tree.unflatten(wide)
