"""What a maximum leaves undetermined, and how to say so."""

from dataclasses import dataclass, field

import numpy as np

from cml.arrays import Array
from cml.errors import listing
from cml.problem.parameters import Names


@dataclass
class Identification:
    infinite: Array  # parameters whose estimate is not finite; the sign says which way
    unidentified: Array  # parameters whose estimate is not unique
    uncurved: Array  # parameters whose estimate is unique, but has no curvature to give it a variance
    flat: list[Array] = field(default_factory=list)  # the directions behind those three

    @classmethod
    def clean(cls, size: int) -> "Identification":
        return cls(np.zeros(size), np.zeros(size, dtype=bool), np.zeros(size, dtype=bool))

    @property
    def undetermined(self) -> Array:
        return (self.infinite != 0) | self.unidentified | self.uncurved

    def describe(self, names: Names) -> str:
        parts: list[str] = []
        if not self.flat:
            return ""
        if self.infinite.any():
            ways = listing(
                f"{name} goes to {'+' if way > 0 else '-'}infinity"
                for name, way in zip(names, self.infinite, strict=True)
                if way
            )
            parts.append(
                f"no finite estimate for {names.pick(self.infinite != 0)}: the likelihood keeps rising, or stays "
                f"level, as {ways} (separation, or a limiting case of the model). Bound, fix or drop what runs away"
            )
        if (unidentified := self.unidentified & (self.infinite == 0)).any():
            parts.append(
                f"no unique estimate for {names.pick(unidentified)}: the likelihood is flat there (collinear "
                "regressors, or parameters that are not identified). Drop or constrain one of them"
            )
        if (uncurved := self.uncurved & ~self.unidentified & (self.infinite == 0)).any():
            parts.append(
                f"no standard error for {names.pick(uncurved)}: the likelihood falls on both sides of this maximum, "
                "but its curvature vanishes or is lost in rounding (a fourth power, or nearly collinear regressors: "
                'centre them). conf_int("lr") needs none'
            )
        return "; ".join(parts)
