"""Coefficients for each unit: Swamy's estimator, the mean group, and a λ for each unit."""

from spatialpanel.estimators.unitwise.settings import RandomCoefficients

__all__ = ["RandomCoefficients"]
