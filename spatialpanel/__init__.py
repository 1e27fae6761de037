"""Spatial panel econometrics from an R-style formula."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from spatialpanel import datasets, weights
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
from spatialpanel.estimators.bayes import Bayes
from spatialpanel.estimators.dynamic import DynamicML
from spatialpanel.estimators.dynamic.stability import Stability
from spatialpanel.estimators.factors import CommonFactors
from spatialpanel.estimators.factors.estimate import Factors
from spatialpanel.estimators.gmm import GMM
from spatialpanel.estimators.lags import EstimatedWeights
from spatialpanel.estimators.moments import GM
from spatialpanel.estimators.robust.settings import Cluster, DriscollKraay, SpatialHAC
from spatialpanel.estimators.settings import DistanceDecay
from spatialpanel.estimators.system import SUR
from spatialpanel.inference import HypothesisTest
from spatialpanel.linalg import logdet
from spatialpanel.results.adjustment import Convergence
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.impacts import Impacts
from spatialpanel.results.results import Results
from spatialpanel.weights import Weights, read_weights

if TYPE_CHECKING:
    from spatialpanel import diagnostics, explore, plot, splm
    from spatialpanel.estimators.regimes import Expansion, Regimes
    from spatialpanel.estimators.unitwise import RandomCoefficients
    from spatialpanel.results.comparison import Comparison, compare
    from spatialpanel.results.families.bayes import Posterior
    from spatialpanel.selection.family import ModelFamily, model_family
    from spatialpanel.selection.probabilities import ModelProbabilities, model_probabilities
    from spatialpanel.selection.sweep import WeightsSweep, sweep_weights
    from spatialpanel.simulation import (
        Bootstrap,
        MonteCarlo,
        Resampled,
        bootstrap,
        monte_carlo,
        simulate,
    )
    from spatialpanel.storage import load

__version__ = "0.1.0"

__all__ = [
    "GM",
    "GMM",
    "SUR",
    "Bayes",
    "Bootstrap",
    "BoundaryWarning",
    "Cluster",
    "CommonFactors",
    "Comparison",
    "Convergence",
    "ConvergenceWarning",
    "DataError",
    "DistanceDecay",
    "DriscollKraay",
    "DroppedWarning",
    "DynamicML",
    "EstimatedWeights",
    "Expansion",
    "Factors",
    "FormulaError",
    "HypothesisTest",
    "ImpactTable",
    "Impacts",
    "InferenceWarning",
    "MissingExtraError",
    "ModelError",
    "ModelFamily",
    "ModelProbabilities",
    "MonteCarlo",
    "Posterior",
    "RandomCoefficients",
    "Regimes",
    "Resampled",
    "Results",
    "SpatialHAC",
    "SpatialPanelError",
    "SpatialPanelWarning",
    "Stability",
    "Weights",
    "WeightsError",
    "WeightsSweep",
    "bootstrap",
    "compare",
    "datasets",
    "diagnostics",
    "explore",
    "fit",
    "load",
    "logdet",
    "model_family",
    "model_probabilities",
    "monte_carlo",
    "plot",
    "read_weights",
    "simulate",
    "splm",
    "sweep_weights",
    "weights",
]

#: What most programs never need is imported on first use: each name, and the module that has it.
_LATER = {
    "diagnostics": None,
    "explore": None,
    "plot": None,
    "splm": None,
    "Expansion": "estimators.regimes",
    "Regimes": "estimators.regimes",
    "RandomCoefficients": "estimators.unitwise",
    "Posterior": "results.families.bayes",
    "ModelProbabilities": "selection.probabilities",
    "model_probabilities": "selection.probabilities",
    "ModelFamily": "selection.family",
    "model_family": "selection.family",
    "WeightsSweep": "selection.sweep",
    "sweep_weights": "selection.sweep",
    "simulate": "simulation",
    "MonteCarlo": "simulation",
    "monte_carlo": "simulation",
    "Bootstrap": "simulation",
    "Resampled": "simulation",
    "bootstrap": "simulation",
    "Comparison": "results.comparison",
    "compare": "results.comparison",
    "load": "storage",
}


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATER})


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    if (module := _LATER[name]) is None:
        return import_module(f"{__name__}.{name}")
    return getattr(import_module(f"{__name__}.{module}"), name)
