"""Parameter names and start values."""

import contextlib
import operator
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from cml.arrays import Array, as_vector
from cml.data.columns import is_pandas
from cml.data.files.grid import copy_name
from cml.data.limits import check_parameter_count
from cml.errors import Code, InputError, listing, unknown_name
from cml.problem.blocks import Layout, flattened, has_blocks, singles
from cml.problem.kinds import Constrained

_COPY_NUMBER = re.compile(r" \(\d+\)_*$")


def with_whole_levels(name: str) -> str:
    """``C(k)[T.2.0]`` is another spelling of ``C(k)[T.2]``."""
    return re.sub(r"(?<=\d)\.0\]", "]", name)


def with_repeats_numbered(labels: Iterable[str]) -> list[str]:
    """Two labels ``age`` become ``age (1)`` and ``age (2)``. Neither keeps the bare name, which would pick it."""
    labels = list(labels)
    times, seen, names = Counter(labels), Counter[str](), []
    for label in labels:
        seen[label] += 1
        names.append(label if times[label] == 1 else copy_name(label, seen[label], times))
    return names


class Earlier(dict[str, Any]):
    """Start values from another fit, which may have parameters that this model lacks."""


class Names(tuple[str, ...]):
    """The names of the parameters. ``educ`` finds ``mean.educ`` where no other equation has it."""

    layout: Layout  # empty unless the parameters come in blocks

    def __new__(cls, names: Iterable[str], layout: Layout | None = None) -> "Names":
        self = super().__new__(cls, map(str, names))
        self.layout = layout or {}
        if len(set(self)) < len(self):
            repeated = sorted({name for name in self if self.count(name) > 1})
            raise InputError(f"parameter names must differ, but these repeat: {listing(repeated)}")
        return self

    @classmethod
    def numbered(cls, count: int) -> "Names":
        return cls(f"P{number:02}" for number in range(1, count + 1))

    def locate(self, name: Any, retcode: Code = Code.UNKNOWN) -> int:
        """The position of a parameter, from its name or from a position counted from 0."""
        if isinstance(name, Integral):
            if not 0 <= int(name) < len(self):
                raise InputError(f"there is no parameter at position {name}; there are {len(self)}", retcode)
            return int(name)
        wanted = str(name).strip("`")
        if wanted in self:
            return self.index(wanted)
        if (entry := re.fullmatch(r"(.*)\[([-\d,\s]+)\]", wanted)) and entry[1] in self.layout:
            with contextlib.suppress(IndexError, TypeError, ValueError):
                return operator.index(self.layout[entry[1]].places[tuple(map(int, entry[2].split(",")))])
        if (block := entry[1] if entry else wanted) in self.layout:
            shape, first = self.layout[block].shape, self[self.layout[block].first]
            raise InputError(f"{wanted} is not one entry of {block}, which has shape {shape}; {first} is", retcode)
        if (whole := with_whole_levels(wanted)) != wanted:
            with contextlib.suppress(InputError):
                return self.locate(whole)
        for fold in (str, str.casefold):
            matches = [known for known in self if _fits(fold(wanted), fold(known))]
            copies = [known for known in self if _fits(fold(wanted), fold(_COPY_NUMBER.sub("", known)))]
            matches = copies if len(copies) > max(len(matches), 1) else matches
            if len(matches) == 1:
                return self.index(matches[0])
            if matches:
                raise InputError(f"the parameter name {name!r} is ambiguous: it fits {listing(matches)}", retcode)
        raise InputError(unknown_name("parameter", name, self), retcode)

    def entries(self, name: Any, retcode: Code = Code.UNKNOWN) -> list[int]:
        """The positions of a whole block, or of one parameter."""
        if isinstance(name, str) and name in self.layout:
            return list(range(len(self))[self.layout[name].span])
        return [self.locate(name, retcode)]

    def read(self, name: str, x: Array) -> Any:
        """A block of x in its shape; or one entry, if that is what the name stands for."""
        return self.layout[name].read(x.copy()) if name in self.layout and name not in self else x[self.locate(name)]

    def as_start(self, x: Array) -> "Earlier":
        """These values, with their blocks and kinds."""
        blocks = self.layout.items()
        whole = {
            name: Constrained(one.kind, one.read(x), one.radius) if one.kind else one.read(x) for name, one in blocks
        }
        return Earlier(whole or zip(self, x.tolist(), strict=True))

    def select(self, wanted: Any, gauss_style: Any = None) -> list[int]:
        """The positions of one parameter or of several.

        Without ``wanted`` it is ``gauss_style``, whose numbers count from 1; without that too, all.
        """
        chosen = np.array(gauss_style if wanted is None else wanted, dtype=object).reshape(-1).tolist()
        if wanted is not None:
            return list(dict.fromkeys(place for name in chosen for place in self.entries(name)))
        if chosen in ([None], [0]):
            return list(range(len(self)))
        for number in (item for item in chosen if not isinstance(item, str)):
            if number not in range(1, len(self) + 1):
                raise InputError(f"parameters are numbered from 1 to {len(self)} here, but {number!r} is selected")
        return self.select([item if isinstance(item, str) else int(item) - 1 for item in chosen])

    def pick(self, mask: Array) -> str:
        return listing(name for name, chosen in zip(self, mask, strict=True) if chosen)


def _fits(wanted: str, known: str) -> bool:
    """With or without its equation."""
    return wanted in (known, known.partition(".")[2])


def _shared(start: Earlier, names: Names, label: str) -> dict[str, Any]:
    if shared := {name: value for name, value in start.items() if name in names}:
        return shared
    if len(start) != len(names):
        raise InputError(f"the result given as {label} has none of this model's parameters: {listing(names)}")
    return dict(zip(names, start.values(), strict=True))


def read_start(
    start: Any,
    par_names: Sequence[str] | None,
    model_names: Sequence[str] | None = None,
    default: Array | None = None,
    label: str = "start",
) -> tuple[Array, Names]:
    """Start values and names. Where the model or ``par_names`` fixes the names, a dict may be partial."""
    start = start._as_start() if hasattr(start, "_as_start") else start
    layout = Layout()
    if model_names is None and has_blocks(start):
        if par_names is not None:
            raise InputError(f"{label} names its blocks of parameters, so leave par_names out")
        start, layout = flattened(start)
    elif model_names is None and par_names is None:
        layout = singles(start)
    if is_pandas(start) and start.ndim == 1 and all(isinstance(key, str) for key in start.index):
        start = dict(zip(with_repeats_numbered(start.index), start, strict=True))
    given = model_names if par_names is None else with_repeats_numbered(par_names)
    if model_names is not None and given is not None and len(given) != len(model_names):
        raise InputError(f"par_names has {len(given)} names, but the model has {len(model_names)} parameters")
    if start is None and model_names is not None:
        start = {}
    if start is None:
        raise InputError(f"{label} is needed: one value for each parameter")
    if isinstance(start, Mapping):
        names = Names(start if given is None else given, layout)
        if isinstance(start, Earlier) and given is not None:
            start = _shared(start, names, label)
        values = np.zeros(len(names)) if default is None else default.copy()
        places = {name: place for place, name in enumerate(names)}
        for name, value in start.items():
            if isinstance(value, Constrained):
                raise InputError(
                    f"{label}[{name!r}] is a block of kind {value.kind}, which only a plain function can have; give "
                    'each parameter one number, and write the constraints as text, as in "a <= b <= c"'
                )
            number = as_vector(value, f"{label}[{name!r}]")
            if len(number) != 1:
                raise InputError(f"{label}[{name!r}] must be one number, but holds {len(number)}")
            values[places[name] if name in places else names.locate(name)] = number[0]
    else:
        check_parameter_count(len(values := as_vector(start, label).copy()))
        names = Names.numbered(len(values)) if given is None else Names(given)
        if len(names) != len(values):
            owner = "par_names has" if model_names is None else "the model has"
            raise InputError(f"{label} has {len(values)} values, but {owner} {len(names)}: {listing(names)}")
    check_parameter_count(len(values))
    if not len(values):
        raise InputError(f"{label} is empty: it needs one value for each parameter")
    if not np.isfinite(values).all():
        raise InputError(f"{label} must be finite, but is NaN or infinite for {names.pick(~np.isfinite(values))}")
    return values, names
