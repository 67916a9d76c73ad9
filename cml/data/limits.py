"""Sizes beyond which a request is a slip, such as an id taken for a category, and would only exhaust the machine."""

MOST_PARAMETERS = 10_000  # the dense Hessian then takes 800 MB
MOST_LEVELS = 4_000  # of a category; above the number of counties in the United States
MOST_TERMS = 5_000  # of a formula
MOST_PRODUCTS = 50_000  # that a formula's powers and interactions are multiplied out to, before repeats are dropped
MOST_BASIS_COLUMNS = 500  # of a polynomial or a spline
MOST_REPLICATES = 1_000_000  # without max_time
MOST_CHARACTERS = 20_000  # of a formula
