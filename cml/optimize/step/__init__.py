"""How far to go: the merit function and the searches on it."""
