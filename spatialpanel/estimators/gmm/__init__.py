"""GMM for dynamic spatial panels: difference, system and forward orthogonal deviations."""

from spatialpanel.estimators.gmm.method import GMM

__all__ = ["GMM"]
