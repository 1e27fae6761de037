"""GMM for dynamic spatial panels: difference, system and forward orthogonal deviations."""

from spatialpanel.estimators.gmm.settings import GMM

__all__ = ["GMM"]
