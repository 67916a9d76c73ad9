"""Inference from a Problem and its Solution."""
