"""Further attempts at a fit whose solution is in doubt."""
