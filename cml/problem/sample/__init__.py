"""The rows that take part in a fit, with their labels, weights, clusters and groups."""
