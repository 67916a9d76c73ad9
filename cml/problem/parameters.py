"""Parameter names and start values."""

import contextlib
import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from cml.arrays import Array, as_vector
from cml.data.columns import is_pandas
from cml.data.limits import MOST_PARAMETERS
from cml.errors import Code, InputError, listing, unknown_name


def with_whole_levels(name: str) -> str:
    """``C(k)[T.2.0]`` is another spelling of ``C(k)[T.2]``."""
    return re.sub(r"(?<=\d)\.0\]", "]", name)


class Names(tuple[str, ...]):
    """The names of the parameters. ``educ`` finds ``mean.educ`` where no other equation has it."""

    def __new__(cls, names: Iterable[str]) -> "Names":
        self = super().__new__(cls, map(str, names))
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
        if (whole := with_whole_levels(wanted)) != wanted:
            with contextlib.suppress(InputError):
                return self.locate(whole)
        for fold in (str, str.casefold):
            matches = [known for known in self if fold(wanted) in (fold(known), fold(known.partition(".")[2]))]
            if len(matches) == 1:
                return self.index(matches[0])
            if matches:
                raise InputError(f"the parameter name {name!r} is ambiguous: it fits {listing(matches)}", retcode)
        raise InputError(unknown_name("parameter", name, self), retcode)

    def select(self, wanted: Any, gauss_style: Any = None) -> list[int]:
        """The positions of one parameter or of several.

        Without ``wanted`` it is ``gauss_style``, whose numbers count from 1; without that too, all.
        """
        chosen = np.array(gauss_style if wanted is None else wanted, dtype=object).reshape(-1).tolist()
        if wanted is not None:
            return list(dict.fromkeys(map(self.locate, chosen)))
        if chosen in ([None], [0]):
            return list(range(len(self)))
        for number in (item for item in chosen if not isinstance(item, str)):
            if number not in range(1, len(self) + 1):
                raise InputError(f"parameters are numbered from 1 to {len(self)} here, but {number!r} is selected")
        return self.select([item if isinstance(item, str) else int(item) - 1 for item in chosen])

    def pick(self, mask: Array) -> str:
        return listing(name for name, chosen in zip(self, mask, strict=True) if chosen)


def read_start(
    start: Any,
    par_names: Sequence[str] | None,
    model_names: Sequence[str] | None = None,
    default: Array | None = None,
    label: str = "start",
) -> tuple[Array, Names]:
    """Start values and names. Where the model or ``par_names`` fixes the names, a dict may be partial."""
    if is_pandas(start) and start.ndim == 1 and all(isinstance(key, str) for key in start.index):
        start = start.to_dict()
    given = par_names if par_names is not None else model_names
    if model_names is not None and given is not None and len(given) != len(model_names):
        raise InputError(f"par_names has {len(given)} names, but the model has {len(model_names)} parameters")
    if start is None and model_names is not None:
        start = {}
    if start is None:
        raise InputError(f"{label} is needed: one value for each parameter")
    if isinstance(start, Mapping):
        names = Names(start if given is None else given)
        values = np.zeros(len(names)) if default is None else default.copy()
        for name, value in start.items():
            number = as_vector(value, f"{label}[{name!r}]")
            if len(number) != 1:
                raise InputError(f"{label}[{name!r}] must be one number, but holds {len(number)}")
            values[names.locate(name)] = number[0]
    else:
        values = as_vector(start, label).copy()
        names = Names.numbered(len(values)) if given is None else Names(given)
        if len(names) != len(values):
            owner = "par_names has" if model_names is None else "the model has"
            raise InputError(f"{label} has {len(values)} values, but {owner} {len(names)}: {listing(names)}")
    if len(values) > MOST_PARAMETERS:
        raise InputError(
            f"the model has {len(values):,} parameters, and the limit is {MOST_PARAMETERS:,}: its Hessian is dense"
        )
    if not len(values):
        raise InputError(f"{label} is empty: it needs one value for each parameter")
    if not np.isfinite(values).all():
        raise InputError(f"{label} must be finite, but is NaN or infinite for {names.pick(~np.isfinite(values))}")
    return values, names
