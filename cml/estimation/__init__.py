"""fit and Result: the native front of the engine."""
