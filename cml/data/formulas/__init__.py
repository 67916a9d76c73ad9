"""Formulas: their terms, the code of their factors, and the regressors that they make."""
