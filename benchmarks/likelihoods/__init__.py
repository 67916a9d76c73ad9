"""Plain likelihoods. Each takes a factor on its number of rows, and gives (loglik, start, data, bounds)."""

from benchmarks.likelihoods import arrays, loops

FIRST = (arrays.tobit, arrays.probit_on_a_frame, loops.garch_loop, loops.switching_loop, loops.kalman_loop)
FURTHER = (
    arrays.negbin_total,
    arrays.multinomial_total,
    arrays.ordered_logit,
    arrays.censored_by_masks,
    arrays.normal_mixture,
    arrays.weibull_by_columns,
    arrays.panel_quadrature,
    arrays.arma_by_filter,
    loops.egarch_with_lists,
    loops.panel_by_groups,
)
CASES = {case.__name__: case for case in FIRST + FURTHER}
