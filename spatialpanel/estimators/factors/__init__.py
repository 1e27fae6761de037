"""Common factors with a loading for each unit: cross-sectional averages, principal components."""

from spatialpanel.estimators.factors.estimate import FactorEstimate, Factors, common_factors
from spatialpanel.estimators.factors.method import CommonFactors

__all__ = ["CommonFactors", "FactorEstimate", "Factors", "common_factors"]
