"""The settings of a fit."""

from cml.settings.fields import Settings, resolve

__all__ = ["Settings", "resolve"]
