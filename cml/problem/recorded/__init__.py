"""Likelihoods that are replayed from a recording, and checked against the function."""
