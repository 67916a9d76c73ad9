"""Constrained likelihoods on published data, each from an infeasible start, and the means to score a solver on them."""

from benchmarks.constrained import econometrics, mixtures, shapes, tables

MODELS = {build.__name__: build for module in (tables, shapes, econometrics, mixtures) for build in module.MODELS}
