"""Likelihood-based estimators of models with a lagged response."""

from spatialpanel.estimators.dynamic.settings import DynamicML

__all__ = ["DynamicML"]
