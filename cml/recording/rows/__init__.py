"""Recording by rows: one expression for all observations, which is then fitted as an index model.

It serves functions in which arrays with a row per observation are combined only elementwise.
"""
