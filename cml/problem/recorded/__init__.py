"""Objectives that replay a recording of the likelihood, and are checked against the function itself."""
