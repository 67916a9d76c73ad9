"""The procedures of GAUSS CML under their own names. This package only converts arguments."""
