"""Constrained likelihoods with up to a thousand parameters, each beside its form for CasADi and IPOPT.

``TUNED`` guided the work on large fits. ``UNSEEN`` holds other kinds, which show whether that work carries over.
"""

from benchmarks.large_models import tuned, unseen

TUNED = {build.__name__: build for build in tuned.MODELS}
UNSEEN = {build.__name__: build for build in unseen.MODELS}
