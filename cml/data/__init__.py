"""Tables, files, regressor matrices and row blocks."""
