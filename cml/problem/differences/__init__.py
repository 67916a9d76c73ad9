"""Finite differences: where they look, how long their steps are, and what they measure."""
