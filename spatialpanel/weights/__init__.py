"""Spatial weights: the type, its builders and its files."""

from spatialpanel.weights.builders.attributes import blocks, economic
from spatialpanel.weights.builders.contiguity import higher_order, lattice, queen, rook
from spatialpanel.weights.builders.distance import distance_band, exponential, inverse_distance, knn
from spatialpanel.weights.core import Weights
from spatialpanel.weights.core import as_weights as as_weights
from spatialpanel.weights.labels import match_labels as match_labels
from spatialpanel.weights.matrices import submatrix as submatrix
from spatialpanel.weights.read import read_weights

# The three names imported with "as" serve the rest of the library and are not public.
__all__ = [
    "Weights",
    "blocks",
    "distance_band",
    "economic",
    "exponential",
    "higher_order",
    "inverse_distance",
    "knn",
    "lattice",
    "queen",
    "read_weights",
    "rook",
]
