"""The count and duration distributions: densities, index derivatives, moments and start values."""
