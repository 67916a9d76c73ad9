"""The bootstrap and the weighted likelihood bootstrap, from a fit to its draws."""

import contextlib
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from cml.data.limits import MOST_REPLICATES
from cml.data.streaming import NEEDS_MEMORY
from cml.errors import MEANINGS, Code, InputError, WorkerDied, listing, warn
from cml.inference.covariance.choice import warn_of_fractional_frequencies
from cml.inference.inversion.context import ProfileContext
from cml.inference.inversion.local import model_of
from cml.inference.resampling.draws_file import open_draws, saved_header
from cml.inference.resampling.header import describe_run
from cml.inference.resampling.parametric import Simulator, repeats_rows
from cml.inference.resampling.posterior import Posterior, check_prior, posterior_sample
from cml.inference.resampling.replicates import Replicate, Replicator, Scheme, determined
from cml.problem.parameters import Names
from cml.settings import Settings

_FEWEST_BLOCKS = 2
_NEAR = 2.0  # standard errors from a boundary


@dataclass(frozen=True)
class Resampled:
    """What a run of resampling produced, and why it stopped."""

    replicates: list[Replicate]
    stopped: Code  # CONVERGED if the run was not cut short
    posterior: Posterior | None = None

    @property
    def converged(self) -> list[Replicate]:
        return [one for one in self.replicates if one.retcode == 0]


class Plan(NamedTuple):
    """The kind of resampling that was asked for. By default it is the plain bootstrap."""

    bayes: bool = False
    block: int | None = None
    simulate: Callable[..., Any] | None = None

    @property
    def name(self) -> str:
        kind = "parametric " if self.simulate is not None else "block " if self.block else ""
        return "bayes" if self.bayes else f"{kind}bootstrap"


def resample(context: ProfileContext, settings: Settings, plan: Plan, advance: Callable[[int], Any]) -> Resampled:
    """Make the replicates, resuming and saving a file of draws if one is set; for ``bayes``, then the posterior.

    ``advance`` is called with each number of replicates finished. A stop keeps those that are done.
    """
    fitted, deadline, bayes = context.fitted, time.monotonic() + 60 * settings.max_time, plan.bayes
    if plan.simulate is None:
        fitted.need_observations("resampling")
    check_replicates(settings)
    if not fitted.problem.objective.rows.in_memory:
        raise InputError(NEEDS_MEMORY.format("resampling"))
    if not bayes:
        _check_bootstrap(context, settings, plan)
    saved = saved_header(settings.boot_fname) if settings.boot_fname else {}
    scheme = _choose_scheme(context, settings, plan, saved)
    replicator = (
        Replicator(fitted, scheme) if plan.simulate is None else Simulator(fitted, plan.simulate, settings.state)
    )
    saving = None
    if settings.boot_fname:
        simulated = replicator.signature() if isinstance(replicator, Simulator) else []
        saving = open_draws(settings.boot_fname, describe_run(context, plan.name, scheme, saved, simulated))
    with saving or contextlib.nullcontext() as writer:
        replicates = writer.saved[: settings.num_sample] if writer else []
        advance(len(replicates))
        stopped, cause = Code.CONVERGED, ""
        try:
            replicator.complete(replicates)
            for batch in replicator.run(len(replicates), settings.num_sample, settings.threads):
                if writer:
                    writer.add(len(replicates), batch)
                replicates += batch
                advance(len(batch))
                if time.monotonic() > deadline and len(replicates) < settings.num_sample:
                    stopped = Code.MAX_TIME
                    break
        except KeyboardInterrupt:
            stopped, deadline = Code.FORCED_EXIT, 0.0
        except WorkerDied as death:
            stopped, cause = Code.FORCED_EXIT, f"{death}. Fewer threads need less memory"
        found = Resampled(replicates, stopped)
        if bayes and len(raw := np.array([one.x for one in found.converged])) > 1:
            try:
                found = replace(found, posterior=posterior_sample(context, raw, settings, deadline))
            except KeyboardInterrupt:
                found = replace(found, stopped=Code.FORCED_EXIT)
            except WorkerDied as death:
                found, cause = replace(found, stopped=Code.FORCED_EXIT), str(death)
        if writer and found.posterior:
            writer.add_posterior(found.posterior.sample, len(found.converged))
    _warn_of_losses(found, settings.num_sample, fitted.problem.names, cause)
    return found


def check_replicates(settings: Settings) -> None:
    if settings.num_sample > MOST_REPLICATES and "max_time" not in settings.changed():
        raise InputError(
            f"num_sample asks for {settings.num_sample:,} replicates, and the limit is {MOST_REPLICATES:,} "
            "unless max_time is set"
        )


def check_posterior(context: ProfileContext, settings: Settings) -> None:
    """Refuse a posterior with two priors, clusters or sampling weights, or without a finite, unique maximum."""
    check_prior(settings)
    if (
        settings.cluster is not None
        or settings.weight_type == "sampling"
        or context.fitted.solution.identification.flat
    ):
        raise InputError(
            "the posterior needs independent rows (no cluster and no sampling weights), and a maximum that is finite "
            "and unique"
        )


def _check_bootstrap(context: ProfileContext, settings: Settings, plan: Plan) -> None:
    """Warn where the bootstrap is inconsistent, as near a boundary (Andrews 2000), or ignores clusters or weights."""
    fitted = context.fitted
    model = context.model or model_of(fitted, np.diag(context.scales**2 * fitted.problem.constraints.free))
    if len(near := model.sources[model.feasible.offsets < _NEAR]):
        warn(
            f"the estimate is on or near the boundary of {listing(np.array(model.labels)[near])}, where the bootstrap "
            "is inconsistent. Prefer the intervals of conf_int()"
        )
    if settings.cluster is None and plan == Plan():
        warn_of_fractional_frequencies("bootstrap", fitted.problem, settings)
    if settings.cluster is not None and plan.block:
        warn("the block bootstrap takes no account of the fit's clusters; without block, whole clusters are drawn")
    if settings.cluster is not None and plan.simulate is not None:
        warn("the parametric bootstrap takes no account of the fit's clusters, unless simulate draws their effects")
    if plan.block and repeats_rows(fitted):
        warn("the block bootstrap takes a row of frequency w as w equal observations at one time, not as independent")


def _choose_scheme(context: ProfileContext, settings: Settings, plan: Plan, saved: dict[str, Any]) -> Scheme:
    """Choose how the weights are drawn. A file that is resumed, with the header ``saved``, keeps its own way."""
    fitted = context.fitted
    count = fitted.problem.objective.rows.count
    if plan.block and count < _FEWEST_BLOCKS * plan.block:
        raise InputError(f"block={plan.block} leaves fewer than {_FEWEST_BLOCKS} blocks of the {count:,} observations")
    if plan.block or plan.simulate is not None:
        return Scheme(settings.state, None, None, block=plan.block)
    clusters = (
        None if settings.cluster is None else fitted.sample.clusters(settings.cluster, count).one_way("the bootstrap")
    )
    scaled = not settings._weights_repeat_rows and clusters is None
    if scaled and saved and not saved.get("scaled") and settings.weight_type != "sampling":
        warn(f"this file resampled {settings.weight_type} weights as frequencies, and goes on so; a new one would not")
        scaled = False
    return Scheme(settings.state, settings.bayes_alpha if plan.bayes else None, clusters, scaled)


def _warn_of_losses(found: Resampled, wanted: int, names: Names, cause: str) -> None:
    """Warn of a run that was cut short, of failed replicates, and of an unreliable posterior."""
    done = len(found.replicates)
    if found.stopped:
        warn(f"resampling stopped after {done} of {wanted} replicates: {cause or MEANINGS[found.stopped]}")
    if codes := Counter(one.retcode for one in found.replicates if one.retcode):
        reasons = listing(
            f"{count} with {'no finite, unique estimate' if code == Code.SINGULAR_HESSIAN else f'code {code}'}"
            for code, count in codes.most_common()
        )
        message = f"{codes.total()} of {done} replicates failed and are left out of draws ({reasons})"
        lacking: Any = np.isnan(determined(found.replicates, len(names)))
        if not found.posterior and (partly := int(lacking.any(axis=1).sum())):
            message += f". {partly} of them lack only some of {names.pick(lacking.any(axis=0))}, and count for the rest"
        warn(f"{message}. What rests on a part of the replicates may mislead")
    if found.posterior and found.posterior.doubts:
        warn(
            f"the posterior sample is unreliable: {'; '.join(found.posterior.doubts)}. "
            "A flat prior may leave the posterior improper: try a proper prior, or bounds"
        )
