"""From the draws of the weighted likelihood bootstrap to a posterior sample.

Newton and Raftery (1994) reweight the draws once, which cannot supply a tail that they lack, and fails among many
boundaries. Here a Student distribution fitted to them is tempered into the posterior, and Metropolis chains go on
from there.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cml.arrays import Array
from cml.errors import InputError, NumericalFailure
from cml.inference.covariance.projection import projected_inverse
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.local import LocalModel, model_of
from cml.inference.inversion.polyhedron import Polyhedron
from cml.inference.resampling.diagnosis import diagnose, drift, effective_size
from cml.inference.resampling.particles import Particles, TailProposals, random_directions
from cml.inference.resampling.surrogate import HEAVY, Surrogate
from cml.optimize.direction.program import Infeasible, QPFailure
from cml.problem.user_calls import Undefined, as_returned, call
from cml.settings import Settings

_FEWEST_CHAINS, _CHAINS_PER_PARAMETER = 400, 15  # enough to estimate the covariance that shapes the proposals
_MOST_STAGES, _BURN_IN = 60, 3
_FEWEST_SWEEPS, _MOST_SWEEPS = 8, 80
_UNSETTLED = 3.0  # standard errors of drift
_WANTED_SIZE = 1500  # effective draws: a 2.5% point is then good to 0.4 points
_KEPT, _CHECKED = 4000, 100
_INSIDE = 1e-3  # standard errors; a chain cannot leave a corner that it starts exactly in
_ROUNDING = 1e-9  # standard errors by which a point on a boundary may seem beyond it


class Posterior(NamedTuple):
    """A posterior sample with its moments, its effective size, and any reasons to distrust it."""

    sample: Array  # in random order
    mean: Array
    cov: Array
    ess: float
    doubts: list[str]


def check_prior(settings: Settings) -> None:
    if settings.prior_proc and settings.log_prior:
        raise InputError("give the prior as prior_proc or as log_prior, not both")


class _Density:
    """The log posterior, up to a constant. Under a curved equality it is a density on the tangent plane."""

    def __init__(self, context: ProfileContext, model: LocalModel, settings: Settings) -> None:
        self._fitted, self._model, self._settings = context.fitted, model, settings
        given = model.constraints
        self.linear = model.feasible[np.append(given.is_linear, np.ones(2 * len(model.x), dtype=bool))[model.sources]]

    def located(self, points: Array) -> tuple[Array, Array]:
        """The parameters at these whitened points, moved onto any curved equalities, and which are feasible."""
        constraints, iterate = self._model.constraints, self._fitted.iterate
        x = constraints.clip(self._model.x + points @ self._model.root.T)
        allowed: Any = (self.linear.slacks(points) >= -_ROUNDING).all(axis=1)
        curved = (constraints.equality & ~constraints.is_linear).any()
        for at in np.flatnonzero(allowed) if constraints.nonlinear else ():
            if curved:
                x[at] = iterate.restore(x[at], constraints.equality, rounds=60, equalities_only=True)
            allowed[at] = iterate.feasible(constraints.values(x[at]))
        return x, allowed

    def __call__(self, points: Array) -> tuple[Array, Array]:
        x, allowed = self.located(points)
        logs, shown = np.where(allowed, 0.0, -np.inf), self._fitted.problem.basis.shown
        if prior := self._settings.prior_proc or self._settings.log_prior:
            logs[allowed] = [_log_prior(prior, one, self._settings.log_prior is not None) for one in shown(x[allowed])]
        if (possible := logs > -np.inf).any():
            logs[possible] -= self._fitted.problem.objective.costs(x[possible])
        return x, np.where(np.isfinite(logs), logs, -np.inf)


def _log_prior(prior: Callable[..., Any], x: Array, is_log: bool) -> float:
    """The log of the user's prior at x; minus infinity where it is undefined."""
    try:
        value = as_returned(call(prior, x.copy()), "log_prior" if is_log else "prior_proc")
    except Undefined:
        return -np.inf
    if value.size != 1:
        raise InputError(f"{'log_prior' if is_log else 'prior_proc'} must return one number, but returned {value}")
    if not is_log and value.item() < 0:
        raise InputError(f"prior_proc must return a density, but returned {value.item():g}; pass a log as log_prior")
    return float(value.item() if is_log else np.log(value.item()))


def posterior_sample(context: ProfileContext, raw: Array, settings: Settings, deadline: float) -> Posterior:
    """Sample the posterior, starting from the ``raw`` draws of the weighted likelihood bootstrap."""

    def sampled(context: ProfileContext) -> tuple[Posterior, list[Array]]:
        """The sample, and the points at which to check a recording, which is likeliest wrong at the extremes."""
        sample = (found := _sample(context, raw, settings, deadline)).sample
        chosen = np.unique([*sample.argmin(axis=0), *sample.argmax(axis=0), *range(min(_CHECKED, len(sample)))])
        return found, list(context.fitted.problem.basis.solved(sample[chosen]))

    return context.with_checked_recording(sampled)


def _sample(context: ProfileContext, raw: Array, settings: Settings, deadline: float) -> Posterior:
    """Temper a first population into the posterior, burn it in, run the chains, and diagnose them."""
    fitted, random = context.fitted, np.random.default_rng([settings.state, 0, 1])
    inverse = projected_inverse(context.metric, fitted.active_set, fitted.active_set.equalities)
    if inverse is None or not inverse.any():
        raise InputError("the posterior needs at least one parameter that the constraints leave free")
    model = model_of(fitted, inverse, inverse)
    density = _Density(context, model, settings)
    chains = max(_FEWEST_CHAINS, _CHAINS_PER_PARAMETER * len(model.centre), len(raw) // _FEWEST_SWEEPS + 1)
    initial, points = _initial_population(
        model, density, model.whitened(fitted.problem.basis.solved(raw)), chains, random
    )
    particles = Particles(model, density.linear, density, initial, points, random)
    if not np.isfinite(particles.logs).any():
        advice = "" if settings.log_prior else "; give a very small one as log_prior"
        raise InputError(f"the prior is 0 or undefined wherever the likelihood has weight{advice}")
    for _ in range(_MOST_STAGES):
        particles.temper()
        if particles.surrogate_move() < 0.5:
            particles.surrogate_move()
        if particles.exponent == 1:
            break
    for _ in range(_BURN_IN):
        particles.stretch_move()
        particles.surrogate_move()
    history, tail_proposals = _sweep(particles, max(_WANTED_SIZE, len(raw)), deadline)
    everything = fitted.problem.basis.shown(history.reshape(-1, len(model.x)))
    offsets = everything - everything[0]  # so that a fixed parameter has no variance at all
    doubts = diagnose(history, tail_proposals, model.names, particles.exponent == 1)
    sample = random.permutation(everything)[: max(_KEPT, len(raw))]
    return Posterior(
        sample, everything[0] + offsets.mean(axis=0), np.atleast_2d(np.cov(offsets.T)), effective_size(history), doubts
    )


def _sweep(particles: Particles, wanted: int, deadline: float) -> tuple[Array, list[TailProposals]]:
    """Run the chains until their effective size is ``wanted``. While they drift, the earlier half is discarded."""
    states: list[Array] = []
    tail_proposals: list[TailProposals] = []
    for left in reversed(range(_MOST_SWEEPS)):
        tail_proposals.append(particles.stretch_move())
        particles.surrogate_move()
        states.append(particles.x)
        if len(states) % _FEWEST_SWEEPS:
            continue
        history = np.array(states)
        if time.monotonic() > deadline:
            break
        if left > _FEWEST_SWEEPS and drift(history).max() > _UNSETTLED:
            del states[: len(states) // 2], tail_proposals[: len(tail_proposals) // 2]
        elif effective_size(history) >= wanted:
            break
    return np.array(states), tail_proposals


def _initial_population(
    model: LocalModel, density: _Density, draws: Array, count: int, random: np.random.Generator
) -> tuple[Surrogate, Array]:
    """A heavy-tailed distribution around the draws, and a feasible sample from it. No likelihood is called."""
    values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)))
    # Where the draws barely vary, as on a bound, the likelihood's own unit spread takes over. They are too wide anyway.
    spread = (vectors * np.maximum(values / 2, 1.0)) @ vectors.T
    initial, linear = Surrogate(draws.mean(axis=0), np.linalg.inv(spread), HEAVY), density.linear
    try:
        inner = Polyhedron.of_inequalities(linear.rows, linear.offsets - _INSIDE).project(initial.centre)
    except (Infeasible, QPFailure, NumericalFailure):
        raise InputError("the inequalities leave the posterior no room; write them as equalities") from None
    points = (draws[np.arange(count) % len(draws)] + inner) / 2
    for _ in range(15):
        proposed = initial.moved(points, linear, random_directions(spread, random), random)
        # A point that is not yet feasible may go anywhere.
        stays = ~density.located(proposed)[1]
        stays[stays] = density.located(points[stays])[1]
        points = np.where(stays[:, None], points, proposed)
    return initial, points
