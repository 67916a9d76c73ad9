"""The information matrix for score tests, and the Lagrange multiplier test of a fit's own constraints."""

import dataclasses

import numpy as np

from cml.errors import InputError, listing, warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.fitted import Fitted
from cml.inference.inversion.barriers import constraints_without_barriers
from cml.inference.inversion.chi_bar import tail
from cml.inference.inversion.local import LocalModel, model_of
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.outcome import Test
from cml.inference.inversion.reweighting import Gain, Reweighting, curvature_changes
from cml.inference.inversion.support import edges_of_support, information_lower_bound
from cml.inference.inversion.variances import with_expected_variances
from cml.optimize.direction.program import WorkingSet

_SURELY_SLACK = 5.0  # standard errors; counting an inequality from further away would only cost power
_REWEIGHTED = "the Hessian understates the information here, so it is taken under weights that make the score vanish"
_BY_FLOOR = "the Hessian misses the rare outcomes that did not happen, so a floor under the information stands in"
_EXPECTED = "the Hessian understates the information on a variance at its bound, so its expected value stands in"
_BY_LARGER = "the Hessian understates the information here, so the outer product of the scores stands in"
_NEAR_REJECTION = 1.6  # a one-sided statistic with a p-value of 10%
_LOWER = 0.999  # of the statistic, for other information to be worth a note
_BY_SCORES = "the Hessian is not positive definite here, so the outer product of the scores stands in"


def score_model(fitted: Fitted, covariance: Covariance, working_set: WorkingSet) -> tuple[LocalModel, str]:
    """Build the local model for a score test, with only ``working_set`` held, and say where its information is from.

    Where the score is not 0, the Hessian holds a part that is proportional to it. At a variance of 0 that part cancels
    most of the information, and the statistic explodes. So of the Hessian and those substitutes that apply, the one
    that gives the smallest statistic is taken.
    """
    gradient, objective = fitted.solution.gradient, fitted.problem.objective
    bread, note = covariance.inverse(working_set), ""
    by_rows = objective.by_observation and objective.rows.in_memory
    if covariance.kind != "opg" and by_rows:
        reweighting = Reweighting(fitted, working_set)
        guide = covariance.inverse(working_set, fitted.outer_product) if bread is None else bread
        gain = Gain(False, False) if guide is None else reweighting.along(guide @ gradient)
        strongly_active = bread is not None and fitted.active_set.binds
        expected = None if gain.exact else with_expected_variances(fitted)
        unsure = strongly_active and gain.significant and not gain.exact and expected is None
        for information, source in (
            (reweighting.hessian if gain.significant or bread is None else None, _REWEIGHTED),
            (expected, _EXPECTED),
            (information_lower_bound(fitted) if strongly_active else None, _BY_FLOOR),
            (fitted.outer_product if unsure else None, _BY_LARGER),
        ):
            other = None if information is None else covariance.inverse(working_set, information)
            if other is not None and (
                bread is None or gradient @ other @ gradient < _LOWER * gradient @ bread @ gradient
            ):
                bread, note = other, source
        if unsure and bread is not None and gradient @ bread @ gradient > _NEAR_REJECTION:
            warn(
                "the Hessian understates the information here, and the observations differ too much for an exact "
                "correction, so the score test may reject too often in a small sample"
            )
    elif bread is not None and not objective.by_observation and curvature_changes(fitted, bread @ gradient):
        warn(
            "the likelihood is far from quadratic here, so the score test may reject too often. "
            "Return one value per observation, which lets it correct for that"
        )
    if bread is None and objective.by_observation:
        bread, note = covariance.inverse(working_set, fitted.outer_product), _BY_SCORES
    if bread is None:
        raise InputError("there is no score test here: without the constraints the information matrix is singular")
    return model_of(fitted, covariance.sandwich(bread), bread), note


def test_own_constraints(methods: Methods) -> Test:
    """The multiplier (score) test of the equalities, the inequalities and the bounds together."""
    fitted, covariance, label = methods.fitted, methods.covariance.at(methods.fitted), "the fit's constraints"
    constraints = fitted.problem.constraints
    if not constraints.count and not np.isfinite([constraints.lower, constraints.upper])[:, constraints.free].any():
        raise InputError("the fit has no constraint to test; pass a hypothesis")
    edges = edges_of_support(methods.context)
    rows, bounds = edges.rows, edges.bounds != 0
    names = [
        *np.array(constraints.labels, dtype=object)[rows],
        *(f"the bound on {name}" for name in np.array(fitted.problem.names)[bounds]),
    ]
    notes = [f"left out, as it may only keep the likelihood a probability: {listing(names)}"] if names else []
    strong_rows, strong_bounds = fitted.active_set.strong
    if not ((strong_rows & ~rows).any() or strong_bounds[~bounds].any()):
        return Test("score", label, 0.0, 1.0, None, other_law="not needed", note="; ".join(notes))
    model, note = score_model(fitted, covariance, edges)
    relevant = constraints_without_barriers(fitted, methods.context.model or methods.geometry)
    everything, moving = dataclasses.replace(model, constraints=relevant).boundaries
    moving = moving & (everything.equality | (everything.offsets < _SURELY_SLACK))
    null = everything[moving][np.argsort(everything.offsets[moving], kind="stable")]
    statistic = null.squared_distance(model.centre)
    reference = covariance.reference.for_joint_tests
    pvalue, weights, remark = tail(statistic, null, null.rows[:0], reference)
    notes += filter(None, (note, remark))
    return Test("score", label, statistic, pvalue, weights, reference.degrees, note="; ".join(notes))
