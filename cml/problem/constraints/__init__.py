"""Bounds and constraints: how they are read, and their one canonical form."""
