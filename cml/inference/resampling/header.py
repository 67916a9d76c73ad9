"""The first line of a file of draws: what must be the same for saved draws to belong to a run."""

import hashlib
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.inference.inversion.context import ProfileContext
from cml.inference.resampling.replicates import Scheme
from cml.problem.recorded.trust import weighted_by_position


def describe_run(
    context: ProfileContext, method: str, scheme: Scheme, saved: dict[str, Any], simulated: list[float]
) -> dict[str, Any]:
    """Make the header that identifies a run: its method, its seed, and digests and values of its problem.

    ``saved`` is the header of the file that is to be resumed, if any.
    """
    fitted = context.fitted
    problem, x = fitted.problem, fitted.estimates
    constraints, rows = problem.constraints.stated, problem.objective.rows

    # Curved constraints are recognised by their values at a point, which the file's own scale decides.
    scales = np.array(
        saved["scale"] if np.shape(saved.get("scale", ())) == x.shape else context.shown_scales, dtype=float
    )
    with np.errstate(all="ignore"):
        curved = np.nan_to_num(constraints.values(constraints.clip(x + scales))[~constraints.is_linear])
        signature = [
            fitted.solution.cost,
            weighted_by_position(problem.objective, fitted.solution.x),
            *curved,
            *simulated,
        ]
    return {
        "method": method,
        "block": scheme.block,
        "names": list(problem.names),
        "state": scheme.seed,
        "bayes_alpha": scheme.exponent,
        "rows": rows.count,
        "weight": _digest(rows.weights),
        "scaled": scheme.scaled or None,
        "cluster": _digest(scheme.clusters),
        "constraints": _digest(
            constraints.lower, constraints.upper, constraints.matrix, constraints.targets, constraints.equality
        ),
        "estimate": x.tolist(),
        "scale": scales.tolist(),
        "signature": [float(value) for value in signature],
    }


def _digest(*arrays: Array | None) -> str | None:
    parts = [(np.asarray(array, dtype="<f8") + 0.0).tobytes() for array in arrays if array is not None]
    return hashlib.sha256(b"|".join(parts)).hexdigest() if parts else None
