"""Limits, tests and profiles, which are views of one statistic."""
