"""Sparse factorisations and everything about I − λW: arrays in, arrays out."""

from spatialpanel.linalg.analysis import LU, Cholesky, TooLarge
from spatialpanel.linalg.factor import Factor, NotPositiveDefinite, Singular
from spatialpanel.linalg.filter import METHODS, SpatialFilter
from spatialpanel.linalg.pencil import Pencil
from spatialpanel.linalg.public import LogDeterminant, logdet

__all__ = [
    "LU",
    "METHODS",
    "Cholesky",
    "Factor",
    "LogDeterminant",
    "NotPositiveDefinite",
    "Pencil",
    "Singular",
    "SpatialFilter",
    "TooLarge",
    "logdet",
]
