"""Sparse factorisations and everything about I − λW: arrays in, arrays out."""

from spatialpanel.linalg.direct import (
    LU,
    METHODS,
    Cholesky,
    Factor,
    LogDeterminant,
    NotPositiveDefinite,
    Pencil,
    Singular,
    SpatialFilter,
    logdet,
)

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
    "logdet",
]
