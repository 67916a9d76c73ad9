"""Parameters as named vectors and matrices, and their places in the solver's one vector."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cml.arrays import Array, as_floats
from cml.errors import InputError, unknown_name
from cml.problem.kinds import Constrained


class Block(NamedTuple):
    first: int
    shape: tuple[int, ...]
    kind: str | None = None
    radius: float = 1.0

    @property
    def cells(self) -> list[tuple[int, ...]]:
        """Of the entries that are parameters, in their order."""
        return [cell for cell in np.ndindex(self.shape) if self.kind != "covariance" or cell[0] >= cell[1]]

    @property
    def size(self) -> int:
        return math.comb(self.shape[0] + 1, 2) if self.kind == "covariance" else math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + self.size)

    @property
    def places(self) -> Array:
        """The position of each entry, in the block's shape."""
        return _places(self)

    def read(self, x: Any) -> Any:
        if not self.shape:
            return x[self.first]
        return x[self.places] if self.kind == "covariance" else x[self.span].reshape(self.shape)


@functools.lru_cache(maxsize=256)
def _places(block: Block) -> Array:
    if block.kind != "covariance":
        return block.first + np.arange(block.size).reshape(block.shape)
    row, column = np.sort(np.indices(block.shape), axis=0)[::-1]
    return block.first + row * (row + 1) // 2 + column


Layout = dict[str, Block]


def has_blocks(start: Any) -> bool:
    return isinstance(start, Mapping) and any(
        isinstance(value, Constrained) or as_floats(value, f"start[{name!r}]").size != 1
        for name, value in start.items()
    )


def flattened(start: Mapping[str, Any]) -> tuple[dict[str, float], Layout]:
    """A start value for each entry, by its name; and the blocks."""
    values, layout = dict[str, float](), Layout()
    for name, given in start.items():
        own = given if isinstance(given, Constrained) else None
        array = own.values if own else as_floats(given, f"start[{name!r}]")
        if not isinstance(name, str) or not array.size:
            raise InputError(f"start[{name!r}] {'is empty' if isinstance(name, str) else 'needs text as its name'}")
        layout[name] = block = Block(len(values), array.shape, *((own.kind, own.radius) if own else ()))
        for cell in block.cells:
            if (label := entry_name(name, cell)) in values:
                raise InputError(f"parameter names must differ, but {label} repeats")
            values[label] = float(array[cell])
    return values, layout


def entry_name(name: str, cell: tuple[int, ...]) -> str:
    return f"{name}[{','.join(map(str, cell))}]" if cell else name


class Parameters(NDArrayOperatorsMixin):
    """``p.beta`` and ``p["beta"]`` give a block in its shape. Otherwise it acts as the vector of all parameters."""

    def __init__(self, layout: Layout, x: Any) -> None:
        self.__dict__.update({name: block.read(x) for name, block in layout.items()}, _x=x, _names=list(layout))

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(name if name.startswith("_") else unknown_name("parameter", name, self._names))

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self._names:
            raise KeyError(unknown_name("parameter", key, self._names))
        return self.__dict__[key] if isinstance(key, str) else self._x[key]

    def __len__(self) -> int:
        return len(self._x)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._x)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self._x, dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*(one._x if isinstance(one, Parameters) else one for one in inputs), **options)

    def __repr__(self) -> str:
        return f"Parameters({', '.join(f'{name}={self.__dict__[name]}' for name in self._names)})"


def in_blocks(function: Any, layout: Layout, place: int = 0) -> Any:
    """The function, with Parameters for the vector that is its argument at this place. Anything else stays as it is."""
    if not layout or not callable(function):
        return function
    return functools.update_wrapper(functools.partial(_call_in_blocks, function, layout, place), function, updated=())


def _call_in_blocks(function: Callable[..., Any], layout: Layout, place: int, *arguments: Any) -> Any:
    return function(*arguments[:place], Parameters(layout, arguments[place]), *arguments[place + 1 :])
