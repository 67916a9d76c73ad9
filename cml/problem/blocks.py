"""Parameters as named vectors and matrices, and their places in the solver's one vector."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from cml.arrays import Array, as_floats
from cml.data.limits import check_parameter_count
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


class Single(Block):
    """A block of one entry, in a layout that has no others. Its parameter has the block's name, without a subscript."""

    @property
    def cells(self) -> list[tuple[int, ...]]:
        return [()]

    def _asdict(self) -> dict[str, Any]:
        """In a file the shape must fit the name, so it is that of a number, and ``axes`` counts those of the array."""
        return super()._asdict() | {"shape": (), "axes": len(self.shape)}


Layout = dict[str, Block]


def has_blocks(start: Any) -> bool:
    return isinstance(start, Mapping) and any(
        isinstance(value, Constrained) or as_floats(value, f"start[{name!r}]").size != 1
        for name, value in start.items()
    )


def singles(start: Any) -> Layout:
    """The blocks of a dict that has one number under each name, if some of them come as arrays."""
    if not isinstance(start, Mapping) or not all(isinstance(name, str) for name in start):
        return {}
    shapes = {name: as_floats(value, f"start[{name!r}]").shape for name, value in start.items()}
    return {name: Single(at, shape) for at, (name, shape) in enumerate(shapes.items())} if any(shapes.values()) else {}


def flattened(start: Mapping[str, Any]) -> tuple[dict[str, float], Layout]:
    """A start value for each entry, by its name; and the blocks."""
    values, layout = dict[str, float](), Layout()
    for name, given in start.items():
        own = given if isinstance(given, Constrained) else None
        array = own.values if own else as_floats(given, f"start[{name!r}]")
        if not isinstance(name, str) or not array.size:
            raise InputError(f"start[{name!r}] {'is empty' if isinstance(name, str) else 'needs text as its name'}")
        layout[name] = block = Block(len(values), array.shape, *((own.kind, own.radius) if own else ()))
        check_parameter_count(block.span.stop, f" or more, {block.size:,} of them in start[{name!r}]")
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


class _Watched(Parameters):
    """Notes the names that a function asks for."""

    def __init__(self, layout: Layout, x: Any, asked: set[str]) -> None:
        self.__dict__.update(_x=x, _names=list(layout), _blocks=Parameters(layout, x), _asked=asked)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._names or not hasattr(np.ndarray, name):
            self._asked.add(name)
        return getattr(self._blocks, name)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            self._asked.add(key)
        return self._blocks[key]


def in_blocks(function: Any, layout: Layout, place: int = 0) -> Any:
    """The function, with Parameters for the vector that is its argument at this place. Anything else stays as it is."""
    if not layout or not callable(function):
        return function
    if all(isinstance(block, Single) for block in layout.values()):
        wrapper = functools.partial(_call_as_it_asks, function, layout, place, set[str]())
    else:
        wrapper = functools.partial(_call_in_blocks, function, layout, place)
    return functools.update_wrapper(wrapper, function, updated=())


def _call_in_blocks(function: Callable[..., Any], layout: Layout, place: int, *arguments: Any) -> Any:
    return function(*arguments[:place], Parameters(layout, arguments[place]), *arguments[place + 1 :])


def _call_as_it_asks(function: Callable[..., Any], layout: Layout, place: int, asked: set[str], *arguments: Any) -> Any:
    """With the bare vector, until the function fails on it for want of a name.

    Single numbers may be read either way, and no wrapper passes for a vector in all of NumPy, Numba and JAX.
    """
    if asked:
        return _call_in_blocks(function, layout, place, *arguments)
    try:
        return function(*arguments)
    except (AttributeError, IndexError, TypeError) as error:  # as from p.beta, p["beta"] and p.mean[0]
        on_vector = error
    try:
        return function(*arguments[:place], _Watched(layout, arguments[place], asked), *arguments[place + 1 :])
    except Exception:
        if asked:
            raise
    raise on_vector
