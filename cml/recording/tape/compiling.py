"""Compiling the kernels with Numba: a disk cache that tolerates faults, and two LLVM intrinsics."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

LANES = 8
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_intrinsic: Any = intrinsic


if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
    raise RuntimeError("NUMBA_DISABLE_JIT is set")


class _TolerantCache(FunctionCache):
    """Numba's disk cache, changed so that a damaged file or a full disk only costs a compilation."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # whatever unpickling raises
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba, and cache it on disk unless nothing there can be written."""
    compiled: Any = numba.njit(function, **_OPTIONS)
    with contextlib.suppress(RuntimeError):
        compiled._cache = _TolerantCache(function)
    return compiled


inlined: Any = numba.njit(inline="always", error_model="numpy")


@_intrinsic
def call_special(typing: Any, address: Any, first: Any, second: Any, is_binary: Any) -> Any:
    """Call a function of scipy.special.cython_special, of one argument or two.

    Its address is an argument, because a kernel that held it as a constant could not be cached.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        double, flag = ir.DoubleType(), ir.IntType(32)(0)
        result = numba.core.cgutils.alloca_once(builder, double)
        with builder.if_else(arguments[3]) as branches:
            for branch, count in zip(branches, (2, 1), strict=True):
                with branch:
                    kind = ir.FunctionType(double, [double] * count + [flag.type])
                    function = builder.inttoptr(arguments[0], kind.as_pointer())
                    builder.store(builder.call(function, [*arguments[1 : 1 + count], flag]), result)
        return builder.load(result)

    return numba.float64(numba.int64, numba.float64, numba.float64, numba.boolean), build


@_intrinsic
def mix_lanes(typing: Any, target: Any, p: Any, first: Any, q: Any, second: Any) -> Any:
    """Set ``target = p * first + q * second`` for LANES doubles at these addresses, where 0 times anything is 0."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.VectorType(ir.DoubleType(), LANES)
        zeros = vector(None)

        def scaled(factor: Any, address: Any) -> Any:
            single = builder.insert_element(zeros, factor, ir.IntType(32)(0))
            factors = builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)(None))
            entries = builder.load(builder.inttoptr(address, vector.as_pointer()), align=8)
            counted = builder.and_(*(builder.fcmp_unordered("!=", one, zeros) for one in (factors, entries)))
            return builder.select(counted, builder.fmul(factors, entries), zeros)

        mixed = builder.fadd(scaled(*arguments[1:3]), scaled(*arguments[3:5]))
        builder.store(mixed, builder.inttoptr(arguments[0], vector.as_pointer()), align=8)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.float64, numba.int64, numba.float64, numba.int64), build
