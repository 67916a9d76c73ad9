"""The count and duration laws: densities, index derivatives, moments and start values."""
