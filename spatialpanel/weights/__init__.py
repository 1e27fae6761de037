"""Spatial weights: the type, its builders and its files."""

from spatialpanel.weights.core import Weights
from spatialpanel.weights.core import as_weights as as_weights
from spatialpanel.weights.labels import match_labels as match_labels
from spatialpanel.weights.matrices import submatrix as submatrix
from spatialpanel.weights.read import read_weights

__all__ = ["Weights", "read_weights"]
