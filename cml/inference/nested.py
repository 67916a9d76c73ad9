"""The likelihood-ratio test of one fit against a larger one."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

import numpy as np

from cml.arrays import Array
from cml.data.fingerprint import column_digests
from cml.errors import InputError, listing, warn
from cml.inference.fitted import Fitted
from cml.inference.inversion.hypotheses import lr_test_at
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.outcome import Test
from cml.inference.inversion.profiler import ProfilePoint
from cml.inference.inversion.restrictions import reduced_restrictions
from cml.inference.refit import refit
from cml.problem.basis import Basis
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.nonlinear import FunctionConstraints, Turned
from cml.problem.constraints.rows import LinearRow
from cml.problem.constraints.semidefinite import Face
from cml.problem.indices.objective import IndexObjective

_SAME, _SAME_SHARE = 1e-4, 1e-9  # of the log-likelihood, and of its size
_MET = 1e-7  # of a constraint's scale, for the estimates of another fit to satisfy it
_NEAR_LIMIT = 1e-2  # the same for a model that is only the other's limit
_FAR = (-20.0, 20.0, 1e6, 1e-7)  # where a parameter, or its exponential, is as good as infinite or 0
_MOST_SEARCHED = 3  # parameters whose null values are tried in all combinations
_MOST_NAMED = 12  # restrictions in the title of a test
_UNSHOWN = (
    "the smaller model was not found within the larger, so nesting is taken on trust, and no boundary allowed for"
)


def test_nested(methods: Methods, small: Fitted, boundary: bool) -> Test:
    """Test the smaller fit against the larger one of ``methods``, by their likelihood ratio.

    The smaller fit is looked for among the larger one's parameter values. That shows which restrictions are tested, and
    whether they lie on a boundary. If it is not found, the degrees of freedom are the difference in free parameters.
    """
    large = methods.fitted
    small.require_maximum()
    _require_same_rows(large, small)
    statistic = 2 * (small.solution.cost - large.solution.cost)
    if statistic < -2 * _tolerance(small):
        raise InputError(
            f"the other fit has the higher log-likelihood, by {-statistic / 2:.4g}. Call large.test(small); "
            "if you have, the larger fit is at a local maximum: start it from the smaller"
        )
    statistic, count = max(statistic, 0.0), large.free_parameters - small.free_parameters
    places = _places(large, small)
    candidates = () if places is None else _embedded(large, small, places)
    matching = [x for x in candidates if _gap(large, small, x) < _tolerance(small)]
    x = next((x for x in matching if not _violated(large, x)), None)
    if x is None and matching:
        raise InputError(
            f"the other fit is not nested in this one: its estimates break {_violated(large, matching[0])}. "
            "Compare the two by AIC or BIC"
        )
    if places is None or x is None:
        _require_same_data(large, small)
    else:
        return _at_point(methods, _restrictions(large, small, places, x, boundary), x, statistic, boundary)
    if count < 1:
        raise InputError(
            "there is nothing to test: the other fit has no fewer free parameters. Compare them by AIC or BIC"
        )
    weights, note = np.eye(count + 1)[-1], _UNSHOWN
    label = f"the smaller model ({count} parameter{'s' * (count > 1)} fewer)"
    if places is not None and (limit := _limiting_parameter(large, small, places)) is not None:
        label, note = f"{large.problem.names[limit]} at the end of its range", ""
        weights = (weights + np.roll(weights, -1)) / 2 if boundary else weights
    else:
        warn(_UNSHOWN)
    reference = methods.lr.reference.for_restrictions(count)
    pvalue = (
        sum(weights[df] * float(reference.tail(statistic, df)) for df in range(1, len(weights))) if statistic else 1.0
    )
    return Test("lr", label, statistic, pvalue, weights, reference.degrees, note=note)


def _tolerance(fitted: Fitted) -> float:
    """The difference up to which two log-likelihoods count as equal."""
    return _SAME + _SAME_SHARE * abs(fitted.solution.cost)


def _gap(large: Fitted, small: Fitted, x: Array) -> float:
    """How far the larger model's log-likelihood at x is from the smaller fit's."""
    return abs(large.problem.objective.evaluate(large.problem.basis.solved(x)).cost - small.solution.cost)


def _violated(large: Fitted, x: Array) -> str:
    """List the constraints and bounds of the larger fit that x violates, as text; empty if there are none."""
    stated, sizes = large.problem.constraints.stated, large.problem.basis.shown_spread(large.iterate.sizes)
    sizes = np.maximum(sizes, np.abs(x))
    outside = np.flatnonzero(np.append(stated.lower - x, x - stated.upper) > _MET * np.tile(sizes, 2))
    values, rows = stated.linearise(stated.clip(x), sizes)
    violated = np.flatnonzero(~(stated.violations(values) <= _MET * (np.abs(rows) @ sizes + _MET)))
    return listing(map(stated.label_of, [*violated.tolist(), *(stated.count + outside).tolist()]))


def _different(what: str) -> InputError:
    return InputError(
        f"a likelihood ratio needs two fits to the same data, but their {what} differ. "
        "A missing value in a further regressor is the usual cause"
    )


def _require_same_rows(large: Fitted, small: Fitted) -> None:
    one, other = large.problem.objective, small.problem.objective
    if not math.isclose(one.nobs or 0.0, other.nobs or 0.0):
        raise _different(f"numbers of observations, {one.nobs or 0:g} and {other.nobs or 0:g},")
    if one.rows.in_memory and other.rows.in_memory and one.rows.count == other.rows.count:
        weights = [np.ones(1) if side.rows.weights is None else side.rows.weights for side in (one, other)]
        if not np.allclose(weights[0], weights[1]):
            raise _different("weights")


def _require_same_data(large: Fitted, small: Fitted) -> None:
    """Raise InputError if the two fits are evidently of different data.

    The responses of index models must be equal. Of plain functions, one's columns must be among the other's.
    """
    objectives = [fitted.problem.objective.unrecorded for fitted in (large, small)]
    if all(isinstance(one, IndexObjective) and one.rows.in_memory for one in objectives):
        sets = [column_digests(one.rows.take(slice(None)).responses) for one in objectives]
    else:
        sets = [column_digests(fitted.sample.data) for fitted in (large, small)]
    if not (sets[0] <= sets[1] or sets[1] <= sets[0]):
        raise _different("values")


def _places(large: Fitted, small: Fitted) -> Array | None:
    """The position of each of the smaller fit's parameters in the larger; None if one is not there by name."""
    names = large.problem.names
    if not set(small.problem.names) <= set(names):
        return None
    return np.array([names.index(name) for name in small.problem.names])


def _embedded(large: Fitted, small: Fitted, places: Array) -> Iterator[Array]:
    """Yield the points that may be the smaller fit: its estimates, with the other parameters at 0, 1 or a bound."""
    given, x = large.problem.constraints, np.zeros(len(large.problem.names))
    x[places], others = small.estimates, np.setdiff1d(np.arange(len(x)), places)
    ends = np.column_stack([0 * x, 0 * x + 1, given.lower, given.upper])
    choices = [
        dict.fromkeys(np.clip(ends[at][np.isfinite(ends[at])], given.lower[at], given.upper[at])) for at in others
    ]
    for values in itertools.islice(itertools.product(*choices), 4**_MOST_SEARCHED):
        x[others] = values
        yield x.copy()


def _limiting_parameter(large: Fitted, small: Fitted, places: Array) -> int | None:
    """A parameter in whose limit the larger model becomes the smaller, as a negative binomial becomes a Poisson."""
    x, given = next(_embedded(large, small, places)), large.problem.constraints
    near = _NEAR_LIMIT + _tolerance(small)
    for place, value in itertools.product(np.setdiff1d(np.arange(len(x)), places).tolist(), _FAR):
        moved = np.where(np.arange(len(x)) == place, value, x)
        if given.lower[place] <= value <= given.upper[place] and _gap(large, small, moved) < near:
            return int(place)
    return None


def _restrictions(large: Fitted, small: Fitted, places: Array, x: Array, boundary: bool) -> Constraints:
    """The restrictions that the smaller fit imposes and the larger does not."""
    names, given, own = large.problem.names, large.problem.constraints.stated, small.problem.constraints.stated
    lower, upper, axes = x.copy(), x.copy(), np.eye(len(x))
    lower[places], upper[places] = own.lower, own.upper
    rows = [row._replace(coefficients=row.coefficients @ axes[places]) for row in own.linear]
    for at in np.flatnonzero(given.free):
        if lower[at] == upper[at]:
            rows.append(LinearRow(axes[at], lower[at], True, f"{names[at]} = {lower[at]:g}"))
            continue
        for sign, end, wider, word in ((1, lower[at], given.lower[at], ">="), (-1, upper[at], given.upper[at], "<=")):
            if sign * end > sign * wider:
                rows.append(LinearRow(sign * axes[at], sign * end, False, f"{names[at]} {word} {end:g}"))
    # Only a function's label does not say what it is; and a face adds nothing to its covariance.
    curved = [
        group if np.array_equal(places, range(len(x))) else Turned(group, Basis(axes[places]), own)
        for group in own.nonlinear
        if isinstance(group, FunctionConstraints)
        or not (isinstance(group, Face) or set(group.labels) <= set(given.labels))
    ]
    restrictions = reduced_restrictions(given.with_rows(rows, curved), large, boundary)
    if not restrictions.count:
        raise InputError("there is nothing to test: the two fits are of the same model")
    return restrictions


def _at_point(methods: Methods, restrictions: Constraints, x: Array, statistic: float, boundary: bool) -> Test:
    """Make the Test once the smaller fit is known to be the point x of the larger model.

    The null distribution needs the information at x, which a restricted refit from there measures.
    """
    large, label = (
        methods.fitted,
        ", ".join(restrictions.labels)
        if restrictions.count <= _MOST_NAMED
        else listing(restrictions.labels, _MOST_NAMED),
    )
    start = large.problem.basis.solved(x)
    at_null = refit(large, start, large.problem.constraints.adding(restrictions.linear, restrictions.nonlinear))
    found = lr_test_at(methods, restrictions, label, boundary, ProfilePoint(1.0, statistic, start, solution=at_null))
    if at_null.identification.unidentified.any():
        lost = large.problem.names.pick(large.problem.basis.shown_mask(at_null.identification.unidentified))
        note = f"under the hypothesis {lost} is not identified, so no chi-square law holds; use a parametric bootstrap"
        warn(note)
        return dataclasses.replace(found, note=note)
    return found
