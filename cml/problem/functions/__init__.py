"""A user's plain function as an objective."""
