"""Watching and steering the iterations."""
