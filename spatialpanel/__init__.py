"""Spatial panel econometrics from an R-style formula."""

from importlib import import_module
from types import ModuleType

from spatialpanel import datasets, diagnostics, weights
from spatialpanel.api import fit
from spatialpanel.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataError,
    DroppedWarning,
    FormulaError,
    InferenceWarning,
    MissingExtraError,
    ModelError,
    SpatialPanelError,
    SpatialPanelWarning,
    WeightsError,
)
from spatialpanel.estimators.dynamic import DynamicML
from spatialpanel.estimators.dynamic.stability import Stability
from spatialpanel.estimators.factors import CommonFactors
from spatialpanel.estimators.factors.estimate import Factors
from spatialpanel.estimators.gmm import GMM
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.robust.settings import Cluster, DriscollKraay, SpatialHAC
from spatialpanel.estimators.settings import DistanceDecay
from spatialpanel.inference import HypothesisTest
from spatialpanel.linalg import logdet
from spatialpanel.results.adjustment import Convergence
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import Impacts
from spatialpanel.results.results import Results
from spatialpanel.weights import Weights, read_weights

__version__ = "0.1.0"

__all__ = [
    "GM",
    "GMM",
    "BoundaryWarning",
    "Cluster",
    "CommonFactors",
    "Convergence",
    "ConvergenceWarning",
    "DataError",
    "DistanceDecay",
    "DriscollKraay",
    "DroppedWarning",
    "DynamicML",
    "Factors",
    "FormulaError",
    "HypothesisTest",
    "ImpactTable",
    "Impacts",
    "InferenceWarning",
    "MissingExtraError",
    "ModelError",
    "Results",
    "SpatialHAC",
    "SpatialPanelError",
    "SpatialPanelWarning",
    "Stability",
    "Weights",
    "WeightsError",
    "datasets",
    "diagnostics",
    "fit",
    "logdet",
    "read_weights",
    "splm",
    "weights",
]


def __getattr__(name: str) -> ModuleType:
    """``splm`` is imported on first use, since most programs never need it."""
    if name == "splm":
        return import_module("spatialpanel.splm")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
