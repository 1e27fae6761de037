"""A module for each family of models, which turns its parameters into a `Truth`.

Each has ``from_formula(request) -> Scenario`` and ``from_fit(estimate, request) -> Truth``.
"""

from __future__ import annotations

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from spatialpanel.api import parse_method
from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.lags import EstimatedWeights
from spatialpanel.results.results import Results
from spatialpanel.simulation import fitted
from spatialpanel.simulation.frames import fitted_frame
from spatialpanel.simulation.redesign import recipe_of
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.truth import Scenario, Truth

#: By the class of ``method``, or of ``W`` where that holds settings.
_BY_SETTINGS = {
    **dict.fromkeys(("MaximumLikelihood", "GM", "GMM"), "standard"),
    **dict.fromkeys(("DynamicML", "CommonFactors", "Bayes"), "standard"),
    **dict.fromkeys(("Regimes", "Expansion"), "regimes"),
    "EstimatedWeights": "lags",
    "RandomCoefficients": "unitwise",
    "SUR": "system",
}
#: By ``Estimate.reader``, where the standard module will not do.
_BY_READER: dict[str | None, str] = {
    **{name: name for name in ("lags", "regimes", "system", "unitwise")},
    "cce": "unitwise",
}


def scenario(request: Request) -> Scenario:
    if not isinstance(request.formula, Results):
        found: Scenario = _module(_family_of(request)).from_formula(request)
        return found
    request.refuse(fitted.SETTLED, "with a fit, which has settled it")
    estimate = request.formula._estimate
    truth = fitted_truth(estimate, request)
    truth.equation.check()
    frame = fitted_frame(truth.designs)
    seed = request.seed_for(recipe_of(truth.designs[0]).model.response.reads[0][0])
    return Scenario(truth, frame, fitted.arguments(estimate, request), seed, estimate)


def fitted_truth(estimate: Estimate, request: Request) -> Truth:
    if isinstance(estimate, Extended) and estimate.reader not in _BY_READER:
        estimate.refuse("Simulation")
    found: Truth = _module(_BY_READER.get(estimate.reader, "standard")).from_fit(estimate, request)
    return found


def _family_of(request: Request) -> str:
    name = type(parse_method(request.method)).__name__
    if isinstance(request.formula, list | tuple | Mapping):
        name = "SUR"
    elif isinstance(request.W, EstimatedWeights):
        name = type(request.W).__name__
    if name not in _BY_SETTINGS:
        raise ModelError(f"Simulation is not available for models fitted with {name}(...).")
    if _BY_SETTINGS[name] == "standard" and request.dispersion is not None:
        return "unitwise"
    if _BY_SETTINGS[name] != "unitwise":
        request.refuse(("dispersion",), f"with {name}(...)")
    return _BY_SETTINGS[name]


def _module(name: str) -> Any:
    return import_module(f"{__name__}.{name}")
