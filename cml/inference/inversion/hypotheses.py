"""Wald, score and likelihood-ratio tests of a hypothesis against the fitted model, with all its constraints."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, warn
from cml.inference.covariance.multipliers import scaled_pinv
from cml.inference.fitted import Fitted
from cml.inference.inversion.barriers import without_barriers
from cml.inference.inversion.chi_bar import kodde_palm_bound, tail
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.limits import report_better
from cml.inference.inversion.local import LocalModel
from cml.inference.inversion.methods import Methods
from cml.inference.inversion.null_fit import fit_under
from cml.inference.inversion.outcome import Test
from cml.inference.inversion.polyhedron import TOUCHING, Polyhedron, QuadraticProfile
from cml.inference.inversion.profiler import BetterMaximum, ProfilePoint, Unreachable
from cml.inference.inversion.restrictions import reduced_restrictions
from cml.inference.inversion.score import score_model
from cml.inference.inversion.statistics import HELD, LikelihoodRatio
from cml.inference.inversion.targets import Target, name_of
from cml.inference.reference import Reference
from cml.optimize.direction.program import Infeasible
from cml.optimize.iterate import Iterate
from cml.optimize.linear_algebra import rank_of
from cml.problem.blocks import in_blocks
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.nonlinear import FunctionConstraints
from cml.problem.constraints.reading import HESSIANS_OF_A_FIT, read_texts
from cml.settings.checks import texts

_STALLED = "the fit under the hypothesis stalled, as on a kink or an endless ridge, so the statistic may be too large"
_HELD = 'the active constraints are held, for want of a positive-definite information matrix; method="lr" frees them'
_ALREADY_MET = "the estimates satisfy the hypothesis; if this fit imposes it, test it on a fit that does not"
_UNCORRECTED = "the information matrix is not positive definite, so the null law ignores the model's boundaries"
_MET = 1e-8  # the violation of a row that cannot move, up to which it is rounding
_SAME_SHARE = 1e-6  # of a p-value, for its distribution to be shown as a plain mixture


def test_hypothesis(
    methods: Methods, hypothesis: str | Sequence[str] | Callable[..., Any], method: str, boundary: bool
) -> Test:
    """Test text restrictions, or that a function is 0, by the given method.

    The Wald and LR tests of a single equality are those that the confidence intervals invert. Several restrictions,
    inequalities and score tests get chi-bar-square p-values.
    """
    stated, label = _read(hypothesis, methods.fitted, 0 if method == "delta" else HESSIANS_OF_A_FIT)
    restrictions = reduced_restrictions(stated, methods.fitted, boundary and method != "delta", method != "score")
    restrictions = restrictions if restrictions.count else stated.in_basis(methods.fitted.problem.basis)
    rows, moving = methods.geometry.linearise(restrictions)
    # A function at a turning point has no slope, and yet it moves.
    moving = moving | (~restrictions.is_linear & ~rows.rows.any(axis=1))
    if not moving.any() or (restrictions.violations(rows.offsets)[~moving] > _MET).any():
        raise InputError(f"there is nothing to test: the fit's own constraints decide {label}")
    restrictions = restrictions.only(moving)
    try:
        if method == "delta":
            return _by_delta_method(methods, restrictions, label)
        if method != "score" and restrictions.count == 1 and restrictions.equality[0]:
            return _of_one_value(methods, Target.row_of(restrictions, 0), label, method, boundary)
        joint = {"lr": _joint_lr, "wald": _joint_wald, "score": _joint_score}[method]
        found = joint(methods, restrictions, label, boundary)
        is_met = found.pvalue == 1 and not restrictions.equality.any() and methods.has_active_inequalities
        return dataclasses.replace(found, note=found.note or _ALREADY_MET) if is_met else found
    except (Unreachable, Infeasible):
        raise InputError(f"no parameter values satisfy {label} and the fit's constraints") from None
    except BetterMaximum as higher:
        report_better(methods.fitted, higher.point)
        return Test(
            method, label, 0.0, 1.0, None, other_law="none", note="the hypothesis fits better than the estimates"
        )


def _read(
    hypothesis: str | Sequence[str] | Callable[..., Any], fitted: Fitted, hessians: int
) -> tuple[Constraints, str]:
    """The hypothesis as constraints on the user's parameters, and its label."""
    given, x = fitted.problem.constraints, fitted.estimates
    if callable(hypothesis):
        function = FunctionConstraints(
            in_blocks(hypothesis, fitted.problem.names.layout), None, True, x, "the hypothesis"
        )
        function.record(x, given.stated, fitted.settings, hessians)
        restrictions, label = Constraints(given.lower, given.upper, (), [function]), f"{name_of(hypothesis)} = 0"
    else:
        parts = texts("hypothesis", hypothesis)
        restrictions, label = (
            Constraints(given.lower, given.upper, *read_texts(parts, fitted.problem.names)),
            ", ".join(parts),
        )
    if not np.isfinite(restrictions.values(x)).all():
        raise InputError(f"{label} is not finite at the estimates")
    return restrictions, label


def _no_variance(label: str) -> InputError:
    return InputError(
        f'{label} is about a parameter without a finite, unique estimate or without a standard error. Try method="lr"'
    )


def _of_one_value(methods: Methods, target: Target, label: str, method: str, boundary: bool) -> Test:
    """Test that one function is 0, by the very test that its confidence interval inverts."""
    statistic = methods.statistic(method, target)
    if statistic is None or statistic.lacks_variance(target):
        raise _no_variance(label)
    found = statistic.test(target, 0.0, boundary)
    _require_fit(found.statistic, label)
    mixtures = [np.array([1 - share, share]) for share in (1.0, 0.5) if abs(found.share / share - 1) < _SAME_SHARE]
    by_lr = isinstance(statistic, LikelihoodRatio)
    notes = {
        _STALLED: not found.converged,
        _HELD: statistic.caveat == HELD,
        _UNCORRECTED: by_lr and boundary and statistic.model is None,
        "the covariance gives this no variance, so the likelihood ratio stands in": by_lr and method == "wald",
    }
    return Test(
        "lr" if by_lr else method,
        label,
        found.statistic,
        found.pvalue,
        mixtures[0] if mixtures else None,
        statistic.reference.degrees,
        "conditional on the distances to the boundaries",
        "; ".join(note for note, applies in notes.items() if applies),
    )


def _require_fit(statistic: float, label: str) -> None:
    if math.isnan(statistic):
        raise InputError(f"the fit under {label} failed from every start; fit it as a constraint to see why")


def _linearised(model: LocalModel, restrictions: Constraints) -> Polyhedron:
    """The restrictions' tangents in the model's whitened coordinates, by offset, without those that cannot move."""
    null, moving = model.linearise(restrictions)
    return null[moving][np.argsort(null.offsets[moving], kind="stable")]


def _chi_bar_test(
    method: str, label: str, statistic: float, null: Polyhedron, binding: Array, reference: Reference, note: str = ""
) -> Test:
    """Make the Test of a joint statistic. ``binding`` holds the model's boundaries that are active under the null."""
    reference = reference.for_restrictions(rank_of(null.rows))
    pvalue, weights, remark = tail(statistic, null, binding, reference)
    return Test(
        method, label, statistic, pvalue, weights, reference.degrees, note="; ".join(filter(None, (note, remark)))
    )


def _by_projection(model: LocalModel, null: Polyhedron) -> tuple[float, Array]:
    """Project the estimate on the null set, and return the statistic and the boundaries that are active there."""
    nearest = (model.feasible & null).project(model.centre)
    statistic = QuadraticProfile(model.feasible, model.centre, null.rows[0]).statistic_of(nearest)
    return statistic, model.feasible.rows[model.feasible.slacks(nearest) < TOUCHING]


def _joint_wald(methods: Methods, restrictions: Constraints, label: str, boundary: bool) -> Test:
    """The Wald test: the LR test in the covariance's quadratic, by projection, or by a fit if anything is curved."""
    wald = methods.wald
    if wald is None or any(wald.lacks_variance(Target.row_of(restrictions, row)) for row in range(restrictions.count)):
        raise _no_variance(label)
    null = _linearised(wald.model, restrictions)
    _require_rank(methods, restrictions, rank_of(null.rows), label)
    statistic, binding = _by_projection(wald.model, null)
    if (restrictions.nonlinear or not wald.is_polyhedral) and wald.context is not None:
        statistic = fit_under(wald.context, restrictions).statistic
        _require_fit(statistic, label)
    note = _HELD if wald.caveat == HELD else ""
    return _chi_bar_test("wald", label, statistic, null, binding[: None if boundary else 0], wald.reference, note)


def _require_rank(methods: Methods, restrictions: Constraints, rank: int, label: str) -> None:
    """Refuse a test of more restrictions than the covariance has the rank for, as with too few clusters."""
    needed, clusters = rank_of(methods.geometry.linearise(restrictions)[0].rows), methods.covariance.clusters
    if rank >= needed and not (clusters and needed >= clusters):
        return
    cause = f"{clusters} clusters allow a test of at most {clusters - 1}" if clusters and needed >= clusters else ""
    raise InputError(
        f"{label} holds {needed} restrictions, but the covariance has too low a rank for them: "
        + (cause or 'it gives some of them no variance. Try method="lr"')
    )


def _by_delta_method(methods: Methods, restrictions: Constraints, label: str) -> Test:
    """Wald's test with the hypothesis replaced by its tangent, and the table's covariance: Stata's testnl."""
    fitted, covariance = methods.fitted, methods.covariance
    if not restrictions.equality.all():
        raise InputError('the delta method tests only equalities; use method="wald"')
    values = restrictions.values(fitted.solution.x)
    slopes = restrictions.jacobian(fitted.solution.x, values, methods.context.sizes)
    variances = covariance.variances(slopes)
    if np.isnan(variances).any():
        raise _no_variance(label)
    if not (variances > 0).all():
        raise InputError(f'the delta method gives {label} no variance; use method="wald" or "lr"')
    spread = slopes @ np.nan_to_num(covariance.matrix) @ slopes.T
    precision = scaled_pinv(spread)
    rank = round(float(np.trace(precision @ spread)))
    _require_rank(methods, restrictions, rank, label)
    warn_if_delta_misleads(methods)
    statistic, reference = float(values @ precision @ values), delta_reference(methods)
    return Test(
        "delta", label, statistic, float(reference.tail(statistic, rank)), np.eye(rank + 1)[-1], reference.degrees
    )


def delta_reference(methods: Methods) -> Reference:
    """The delta method's distribution: the normal, as in Stata, but the fit's t with clusters or with ``df`` set."""
    return methods.covariance.reference if methods.covariance.clusters or methods.fitted.settings.df else Reference()


def warn_if_delta_misleads(methods: Methods, remedy: str = 'use method="wald" or "lr"') -> None:
    if methods.has_active_inequalities:
        warn(
            "the delta method treats the active inequalities and bounds as equalities, so its limits may be far too "
            f"narrow; {remedy}"
        )


def _at_null(fitted: Fitted, restricted: ProfilePoint) -> Fitted | None:
    """The fitted problem with its solution moved to the maximum under the hypothesis; None if that was not reached."""
    found, given = restricted.solution, fitted.problem.constraints
    if found is None or found.iterate is None or not found.stationary:
        return None
    iterate = Iterate.at(found.iterate.point, found.iterate.derivatives, given, None)
    return dataclasses.replace(
        fitted, solution=dataclasses.replace(found, iterate=iterate, multipliers=np.zeros(given.count))
    )


def _joint_lr(methods: Methods, restrictions: Constraints, label: str, boundary: bool) -> Test:
    restricted = fit_under(methods.context, restrictions)
    _require_fit(restricted.statistic, label)
    return lr_test_at(methods, restrictions, label, boundary, restricted)


def lr_test_at(
    methods: Methods, restrictions: Constraints, label: str, boundary: bool, restricted: ProfilePoint
) -> Test:
    """Make the likelihood-ratio Test, given the ``restricted`` fit under the hypothesis.

    The null distribution takes the information at that fit, or else at the estimates. If neither is regular, the
    p-value is Kodde and Palm's bound.
    """
    reference = methods.lr.reference
    at_null, note = _at_null(methods.fitted, restricted), "" if restricted.converged else _STALLED
    whole = methods.geometry.linearise(restrictions)[0]
    for model in (at_null and ProfileContext(at_null).model, methods.context.model):
        if model and rank_of((null := _linearised(model, restrictions)).rows) == rank_of(whole.rows):
            reached = model.feasible.slacks(model.whitened(restricted.x[None])[0]) < TOUCHING
            return _chi_bar_test(
                "lr", label, restricted.statistic, null, model.feasible.rows[reached & boundary], reference, note
            )
    pvalue, weights, _ = kodde_palm_bound(
        restricted.statistic, rank_of(whole.rows[whole.equality]), rank_of(whole.rows), reference
    )
    return Test("lr", label, restricted.statistic, pvalue, weights, reference.degrees, note=note or _UNCORRECTED)


def _joint_score(methods: Methods, restrictions: Constraints, label: str, boundary: bool) -> Test:
    """Rao's score test: the Wald statistic of the Newton step that leaves the fit under the hypothesis."""
    fitted = methods.fitted
    at_null = _at_null(fitted, fit_under(methods.context, restrictions))
    if at_null is not None and not at_null.has_true_derivatives:
        at_null = _at_null(fitted.unrecorded, fit_under(ProfileContext(fitted.unrecorded), restrictions))
    if at_null is None:
        raise InputError(f'the fit under {label} did not converge, so there is no score test. Try method="lr"')
    covariance = methods.covariance.at(at_null)
    model, note = score_model(at_null, covariance, at_null.active_set.equalities)
    model = without_barriers(at_null, model)
    null = _linearised(model, restrictions)
    _require_rank(methods, restrictions, rank_of(null.rows), label)
    binding = model.feasible.rows[(model.feasible.offsets < TOUCHING) & boundary]
    reference = covariance.reference.for_joint_tests
    return _chi_bar_test("score", label, _by_projection(model, null)[0], null, binding, reference, note)
