"""The bootstrap and the weighted likelihood bootstrap, from a fit to its draws."""

import contextlib
import hashlib
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cml.arrays import Array
from cml.data.rows import Block
from cml.data.streaming import NEEDS_MEMORY
from cml.errors import MEANINGS, Code, InputError, listing, warn
from cml.inference.covariance.kinds import Covariance
from cml.inference.covariance.score_variance import cluster_codes
from cml.inference.fitted import Fitted
from cml.inference.inversion.local import LocalModel, local_model
from cml.inference.inversion.profiler import search_scales
from cml.inference.resampling.draws_file import open_draws
from cml.inference.resampling.importance import Posterior, posterior_sample
from cml.inference.resampling.replicates import Replicate, Replicator, Scheme
from cml.settings import Settings

_NEAR = 2.0  # standard errors from a boundary
_SMALL_ESS = 50


@dataclass(frozen=True)
class Resampled:
    replicates: list[Replicate]
    stopped: Code  # CONVERGED if the run was not cut short
    posterior: Posterior | None = None

    @property
    def converged(self) -> list[Replicate]:
        return [one for one in self.replicates if one.retcode == 0]


def resample(fitted: Fitted, settings: Settings, bayes: bool, advance: Callable[[int], Any]) -> Resampled:
    """``advance`` hears of each number of replicates finished."""
    fitted.need_observations("resampling")
    if not fitted.problem.objective.rows.in_memory:
        raise InputError(NEEDS_MEMORY.format("resampling"))
    deadline = time.monotonic() + 60 * settings.max_time
    rows, model = fitted.problem.objective.rows, local_model(fitted, Covariance(fitted, Settings()))
    if bayes and (model is None or settings.cluster is not None or fitted.solution.verdict.flat):
        raise InputError("the posterior needs independent rows (no cluster) and a maximum that is finite and unique")
    if not bayes and model is not None and (near := model.boundaries_within(_NEAR)):
        warn(
            f"the estimate is on or near the boundary of {listing(near)}, where the bootstrap is inconsistent. "
            'Prefer conf_int("lr")'
        )
    clusters = None if settings.cluster is None else cluster_codes(settings.cluster, fitted.data, settings, rows.count)
    scheme = Scheme(settings.state, settings.bayes_alpha if bayes else None, clusters)
    saving = open_draws(settings.boot_fname, _header(fitted, scheme, model)) if settings.boot_fname else None
    with saving or contextlib.nullcontext() as writer:
        replicates = writer.saved[: settings.num_sample] if writer else []
        advance(len(replicates))
        stopped = Code.CONVERGED
        try:
            for batch in Replicator(fitted, scheme).run(len(replicates), settings.num_sample, settings.threads):
                if writer:
                    writer.add(len(replicates), batch)
                replicates += batch
                advance(len(batch))
                if time.monotonic() > deadline and len(replicates) < settings.num_sample:
                    stopped = Code.MAX_TIME
                    break
        except KeyboardInterrupt:
            stopped = Code.FORCED_EXIT
        found = Resampled(replicates, stopped)
        if bayes and model is not None and len(found.converged) > 1:
            raw = np.array([one.x for one in found.converged])
            posterior = posterior_sample(fitted, model, raw, settings.prior_proc, settings.state)
            found = Resampled(replicates, stopped, posterior)
            if writer:
                writer.add_posterior(posterior.draws)
    _warn_of_losses(found, settings.num_sample)
    return found


def _warn_of_losses(found: Resampled, wanted: int) -> None:
    done = len(found.replicates)
    if found.stopped:
        warn(f"resampling stopped after {done} of {wanted} replicates: {MEANINGS[found.stopped]}")
    if codes := Counter(one.retcode for one in found.replicates if one.retcode):
        reasons = listing(
            f"{count} with {'no finite, unique estimate' if code == Code.SINGULAR_HESSIAN else f'code {code}'}"
            for code, count in codes.most_common()
        )
        warn(f"{codes.total()} of {done} replicates failed and are left out ({reasons}), so the rest may mislead")
    if found.posterior and found.posterior.ess < max(_SMALL_ESS, 0.1 * done):
        warn(
            f"the effective sample size is only {found.posterior.ess:.0f}, so the posterior sample is unreliable. "
            "Raise num_sample, or raise bayes_alpha if the prior is far from the likelihood"
        )


def _header(fitted: Fitted, scheme: Scheme, model: LocalModel | None) -> dict[str, Any]:
    """What must be the same for saved draws to belong to this run."""
    problem, x = fitted.problem, fitted.solution.x
    constraints, rows = problem.constraints, problem.objective.rows

    def by_position(block: Block) -> tuple[float]:
        # Uneven factors make the sum depend on the order of the rows, as the draws do.
        factors = 1 + np.arange(block.rows.start, block.rows.stop) * 0.6180339887498949 % 1
        return (float(block.weigh(problem.objective.block_values(x, block)) @ factors),)

    with np.errstate(all="ignore"):
        scales = search_scales(fitted, None if model is None else model.errors)
        curved = np.nan_to_num(constraints.values(constraints.clip(x + scales))[~constraints.is_linear])
        signature = [fitted.solution.cost, rows.total(by_position)[0], *curved]
    return {
        "method": "bootstrap" if scheme.exponent is None else "bayes",
        "names": list(problem.names),
        "state": scheme.seed,
        "bayes_alpha": scheme.exponent,
        "rows": rows.count,
        "weight": _digest(rows.weights),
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
