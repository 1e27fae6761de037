"""Instrumental variables and generalised moments, for static models."""

from spatialpanel.estimators.moments.gm import GM

__all__ = ["GM"]
