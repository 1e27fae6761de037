"""Exploring a spatial panel: autocorrelation, variograms, spatial filters and unit roots."""

from spatialpanel.diagnostics.unit_roots import (
    UnitRootTest,
    breitung,
    chang,
    choi_2001,
    choi_2002,
    im_pesaran_shin,
    levin_lin_chu,
    maddala_wu,
    pesaran_cips,
    phillips_sul,
    unit_roots,
)
from spatialpanel.explore.correlograms import correlogram
from spatialpanel.explore.curves import VariogramFit, fit_variogram
from spatialpanel.explore.eigenvectors import MoranEigenvectors, moran_eigenvectors
from spatialpanel.explore.filtering import EigenvectorFilter, eigenvector_filter
from spatialpanel.explore.getis import getis_filter
from spatialpanel.explore.local import local_geary, local_getis_ord, local_moran
from spatialpanel.explore.overall import geary, getis_ord, moran
from spatialpanel.explore.variograms import variogram

__all__ = [
    "EigenvectorFilter",
    "MoranEigenvectors",
    "UnitRootTest",
    "VariogramFit",
    "breitung",
    "chang",
    "choi_2001",
    "choi_2002",
    "correlogram",
    "eigenvector_filter",
    "fit_variogram",
    "geary",
    "getis_filter",
    "getis_ord",
    "im_pesaran_shin",
    "levin_lin_chu",
    "local_geary",
    "local_getis_ord",
    "local_moran",
    "maddala_wu",
    "moran",
    "moran_eigenvectors",
    "pesaran_cips",
    "phillips_sul",
    "unit_roots",
    "variogram",
]
