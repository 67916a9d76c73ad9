"""The settings of a fit."""

from cml.settings.documenting import with_settings
from cml.settings.fields import Settings, naming_data, resolve

__all__ = ["Settings", "naming_data", "resolve", "with_settings"]
