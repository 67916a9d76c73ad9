"""The Problem that goes into the solver, and how a user's arguments become one."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from cml.arrays import Array
from cml.errors import Code, InputError, listing
from cml.problem.basis import OWN, Basis
from cml.problem.blocks import in_blocks
from cml.problem.constraints.canonical import Constraints
from cml.problem.constraints.reading import read_constraints
from cml.problem.derivative_check import report
from cml.problem.differences.steps import first_lengths
from cml.problem.functions.binding import function_objective
from cml.problem.indices.conditioning import choose_basis
from cml.problem.indices.objective import IndexObjective
from cml.problem.objective import Objective, Point
from cml.problem.parameters import Names, read_start
from cml.problem.sample.sample import Sample
from cml.settings import Settings
from cml.settings.fields import own_derivatives


@dataclass(frozen=True)
class Problem:
    objective: Objective
    constraints: Constraints
    start: Array
    names: Names
    basis: Basis = OWN  # everything else is in its coordinates

    def derivative_errors(self, point: Point, tolerance: float, sizes: Array | None = None) -> str:
        """A report of the user's derivatives that differences contradict, or "" if there are none."""
        mismatches = self.objective.check_derivatives(point, self.constraints, tolerance)
        return self.jacobian_errors(point.x, tolerance, sizes) if not mismatches else report(mismatches, self.names)

    def jacobian_errors(self, x: Array, tolerance: float, sizes: Array | None = None) -> str:
        sizes = first_lengths(x) if sizes is None else sizes
        reduction, basis = self.constraints.reduction, self.constraints.basis
        x, sizes, region = basis.shown(x), basis.shown_spread(sizes), self.constraints.stated
        groups = reduction.audited if reduction else []
        found = [entry for group in groups for entry in group.check_jacobian(x, sizes, region, tolerance)]
        return report(found, self.names) if found else ""


def function_problem(
    loglik: Callable[..., Any],
    start: Any,
    sample: Sample,
    starts: Callable[[Constraints, Names, Array, Settings], Iterable[Array]],
) -> tuple[Problem, Sample]:
    """``starts`` proposes points at which the function may first be called."""
    settings = sample.settings
    if not callable(loglik):
        raise InputError(f"loglik must be a function or an IndexModel, not {type(loglik).__name__}")
    x, names = read_start(start, settings.par_names)
    constraints = read_constraints(settings, x, names)
    x = constraints.clip(x)
    if layout := names.layout:
        own = {name: in_blocks(getattr(settings, name), layout) for name in ("grad_proc", "hess_proc", "qml_proc")}
        loglik, settings = in_blocks(loglik, layout), settings.replace(**own)
    objective, sample = function_objective(
        loglik, sample, starts(constraints, names, x, settings), constraints, settings
    )
    return Problem(objective, constraints, x, names), sample


def index_problem(
    objective: IndexObjective, start: Array, names: Names, settings: Settings, limits: Array | None = None
) -> Problem:
    if given := own_derivatives(settings):
        raise InputError(
            f"an index model takes no {listing(given)}: its derivatives are those with respect to the "
            "indices, which IndexModel accepts as gradient= and hessian=",
            Code.BAD_GRADIENT,
        )
    constraints = read_constraints(settings, start, names, limits)
    basis = OWN if speaks_of_parameters(settings) else choose_basis(objective, constraints)
    start = basis.solved(constraints.clip(start))
    return Problem(objective.in_basis(basis).as_chosen(settings), constraints.in_basis(basis), start, names, basis)


def speaks_of_parameters(settings: Settings) -> bool:
    """Whether a setting gives steps or curvatures in the user's own parameters, which must then be the solver's."""
    own_rule = any(map(callable, (settings.algorithm, *(column.algorithm for column in settings.switch or ()))))
    return bool(own_rule or settings._step_limit or settings.delta or settings.search_step is not None)
