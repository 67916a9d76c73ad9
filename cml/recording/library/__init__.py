"""NumPy, SciPy and math, restated in the few operations that a recorder has."""
