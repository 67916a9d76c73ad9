"""Constraints that add nothing to the others at the estimates, which leaves the multipliers not unique."""

import numpy as np

from cml.errors import listing
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import unit_rows

_DEPENDENT = 1e-7  # the length of a unit gradient outside the span of others; differences are good to far better
_INVOLVED = 1e-6  # the weight of another gradient in it


def describe_redundancy(iterate: Iterate) -> str:
    constraints = iterate.constraints
    if constraints.count < 2:
        return ""
    touching = np.flatnonzero(iterate.touching().rows & iterate.jacobian.any(axis=1))
    rows = sorted(touching.tolist(), key=lambda row: not constraints.equality[row])
    normals = unit_rows(iterate.jacobian * iterate.sizes)[0]
    kept, redundant, sources = rows[:1], [], set()
    for row in rows[1:]:
        weights = np.linalg.lstsq(normals[kept].T, normals[row], rcond=None)[0]
        # An inequality follows from others only with positive weights.
        implied = (weights > -_INVOLVED)[~constraints.equality[kept]].all()
        if np.linalg.norm(weights @ normals[kept] - normals[row]) > _DEPENDENT:
            kept.append(row)
        elif implied:
            redundant.append(row)
            sources |= {other for other, weight in zip(kept, weights, strict=True) if abs(weight) > _INVOLVED}
    if not redundant:
        return ""
    names, others = (listing((constraints.labels[row] for row in sorted(some)), 3) for some in (redundant, sources))
    verbs = ("is", "it follows") if len(redundant) == 1 else ("are", "they follow")
    return f"{names} {verbs[0]} redundant: at the estimates {verbs[1]} from {others}, so the multipliers are not unique"
