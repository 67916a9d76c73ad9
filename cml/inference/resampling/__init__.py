"""The bootstrap, the posterior, and the file that keeps their draws."""
