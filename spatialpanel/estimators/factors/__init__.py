"""Common factors with a loading for each unit: cross-sectional averages, principal components."""

from spatialpanel.estimators.factors.method import CommonFactors

__all__ = ["CommonFactors"]
