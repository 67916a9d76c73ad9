"""Covariances of the estimates and of the multipliers."""
