"""What the solver is given: an objective with its derivatives, and constraints in one canonical form."""
