"""Handling data: columns and tables, files, formulas and design matrices, and computing on blocks of rows."""
