"""Text to expression graphs, their exact derivatives, and their evaluation. Nothing here calls eval."""
