"""Coefficients that vary in a known way: by regime, by period, or smoothly over space."""

from spatialpanel.estimators.regimes.settings import Expansion, Regimes

__all__ = ["Expansion", "Regimes"]
