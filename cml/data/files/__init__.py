"""Reading tables from files: one module for each kind."""
