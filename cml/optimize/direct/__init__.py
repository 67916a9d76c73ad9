"""Searches without derivatives."""
