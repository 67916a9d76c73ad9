"""Replay from a tape of scalar operations, for recursions and all else in which rows meet."""
