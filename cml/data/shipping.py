"""Pickling objects that hold closures and users' functions, for other processes and for users' own pickles."""

import importlib
import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np

_LARGE = 2**16  # bytes of an array that is better left to the outer pickler, which may share it between processes


def _from_module(module: str, name: str) -> Any:
    return getattr(importlib.import_module(module), name)


class Pickler(cloudpickle.Pickler):
    """cloudpickle's pickler, with rules of its own for ufuncs and for parcels within parcels."""

    def reducer_override(self, item: Any) -> Any:
        # pickle looks for a ufunc's home in every module, and may find the user's script, which no worker has.
        if isinstance(item, np.ufunc):
            name = item.__name__
            for module in ("numpy", "scipy.special"):
                if getattr(importlib.import_module(module), name, None) is item:
                    return _from_module, (module, name)
        if isinstance(item, Parcel):  # packed anew, a function that refers to its own result would recur for ever
            return Parcel, (item.content,)
        return super().reducer_override(item)


class _Packer(Pickler):
    """A pickler that leaves large arrays out of the stream, and collects them in ``arrays``."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.arrays: dict[int, Any] = {}

    def persistent_id(self, item: Any) -> int | None:
        if type(item) is not np.ndarray or item.nbytes < _LARGE or item.dtype.hasobject:
            return None
        self.arrays[id(item)] = item
        return id(item)


class _Unpacker(pickle.Unpickler):
    """Loads what a ``_Packer`` wrote, given its arrays."""

    def __init__(self, payload: bytes, arrays: dict[int, Any]) -> None:
        super().__init__(io.BytesIO(payload))
        self._arrays = arrays

    def persistent_load(self, key: int) -> Any:
        return self._arrays[key]


def _unpack(payload: bytes, arrays: dict[int, Any], writable: list[int]) -> Any:
    plain = {key: np.asarray(array) for key, array in arrays.items()}
    plain |= {key: np.require(plain[key], requirements="W") for key in writable}
    return _Unpacker(payload, plain).load()


class Parcel:
    """A wrapper that lets any pickler carry content for which cloudpickle is needed.

    It is unpickled as its content, with arrays as writable as they were.
    """

    def __init__(self, content: Any) -> None:
        self.content = content
        self._packed: tuple[Any, ...] | None = None

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        if self._packed is None:
            packer = _Packer(stream := io.BytesIO())
            packer.dump(self.content)
            writable = [key for key, array in packer.arrays.items() if array.flags.writeable]
            self._packed = stream.getvalue(), packer.arrays, writable
        return _unpack, self._packed


class Portable:
    """A mixin that makes an object picklable although it holds closures.

    The pickle is for the same versions of Python and of this toolkit.
    """

    def __getstate__(self) -> Parcel:
        return Parcel(self.__dict__)

    def __setstate__(self, state: Any) -> None:
        self.__dict__.update(state.content if isinstance(state, Parcel) else state)  # copy.copy hands it over unpacked
