"""Likelihoods as people write them for other optimisers. Each builder returns an ``Untidy``."""

from benchmarks.untidy import idioms, styles


def _by_name(*builders):
    return {builder.__name__: builder for builder in builders}


IDIOMS = _by_name(
    idioms.gaussian_process,
    idioms.binned_peak,
    idioms.regime_filter,
    idioms.two_armed_bandit,
    idioms.grown_array,
    idioms.unanchored_ratings,
    idioms.sorted_cutpoints,
    idioms.nonzero_cells,
)
STYLES = _by_name(
    styles.grouped_choices,
    styles.clipped_gambles,
    styles.frozen_mixture,
    styles.censored_tuples,
    styles.integrated_spectrum,
    styles.solved_epidemic,
    styles.kalman_object,
    styles.hawkes_pairs,
    styles.plain_counts,
    styles.masked_occupancy,
)
