"""Likelihoods that depend on the parameters through a few linear indices."""
