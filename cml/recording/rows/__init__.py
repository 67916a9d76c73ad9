"""Replay as an index model, for functions in which long arrays meet only elementwise."""
