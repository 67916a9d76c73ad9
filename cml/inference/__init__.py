"""Inference from a Problem and its Solution: covariances, confidence intervals, tests, profiles and resampling."""
