"""Nonlinear least squares: nl and its statistics."""
