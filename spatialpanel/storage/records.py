"""The library's own classes that a saved file may hold. A file can make no other.

A class may move or be renamed, since the file knows only its tag. A dataclass is stored as its
fields, so a new field needs a default; the tests hold the fields of format 1.
"""

from __future__ import annotations

from dataclasses import fields, is_dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

from spatialpanel.storage.kind import Kind, Unsavable

#: For each module, the tag of each of its classes.
_MODULES = {
    "estimators.absorb": {"FixedEffects": "dummies"},
    "estimators.axes": {
        "Interval": "interval axis",
        "Ratio": "ratio axis",
        "Length": "length axis",
    },
    "estimators.bayes.estimate": {"Sampled": "posterior estimate"},
    "estimators.bayes.settings": {"Bayes": "Bayes"},
    "estimators.dynamic.conditional": {"SeparableEstimate": "separable estimate"},
    "estimators.dynamic.settings": {"DynamicML": "DynamicML"},
    "estimators.estimate": {"Estimate": "estimate"},
    "estimators.factors.estimate": {"FactorEstimate": "factor estimate", "Factors": "factors"},
    "estimators.factors.method": {"CommonFactors": "CommonFactors"},
    "estimators.factors.unit_slopes": {"CCEEstimate": "CCE estimate"},
    "estimators.gmm.settings": {"GMM": "GMM"},
    "estimators.lag": {"SpatialLag": "spatial lag"},
    "estimators.lags.axes": {"Positive": "decay axis"},
    "estimators.lags.decays": {"Decays": "decays"},
    "estimators.lags.engine": {"LagsML": "ML for lags"},
    "estimators.lags.estimate": {"LagsEstimate": "lags estimate"},
    "estimators.lags.family": {"Family": "lags model", "Lag": "named lag"},
    "estimators.lags.links": {"Links": "distances"},
    "estimators.lags.moments": {"LagsGM": "GM for lags"},
    "estimators.ml": {"MaximumLikelihood": "ML"},
    "estimators.model": {"Model": "model"},
    "estimators.moments.gm": {"GM": "GM"},
    "estimators.parameter": {"Parameter": "parameter"},
    "estimators.parts": {"Parts": "parts"},
    "estimators.regimes.bases": {"Drift": "drift", "Groups": "groups"},
    "estimators.regimes.fit": {
        "VaryingEstimate": "varying estimate",
        "VaryingLagsEstimate": "varying lags estimate",
    },
    "estimators.regimes.settings": {"Expansion": "Expansion", "Regimes": "Regimes"},
    "estimators.regimes.variation": {
        "Slot": "varying column",
        "Variation": "variation",
        "VaryingFormula": "varying formula",
    },
    "estimators.robust.settings": {
        "Vcov": "classical",
        "QuasiML": "qml",
        "Robust": "robust",
        "Cluster": "Cluster",
        "DriscollKraay": "DriscollKraay",
        "SpatialHAC": "SpatialHAC",
    },
    "estimators.settings": {"DistanceDecay": "DistanceDecay", "ErrorSpec": "error processes"},
    "estimators.structure": {"ErrorStructure": "error structure"},
    "estimators.system.equations": {"System": "system"},
    "estimators.system.estimate": {"Plan": "system settings", "SystemEstimate": "system estimate"},
    "estimators.system.settings": {"SUR": "SUR"},
    "estimators.unitwise.blocks": {"BlockMatrix": "block matrix", "Links": "block links"},
    "estimators.unitwise.coefficients": {"UnitCoefficients": "unit coefficients"},
    "estimators.unitwise.estimate": {"UnitEstimate": "unit estimate"},
    "estimators.unitwise.lagged": {"Peak": "unit lags"},
    "estimators.unitwise.regressions": {"UnitRegressions": "unit regressions"},
    "estimators.unitwise.settings": {"RandomCoefficients": "RandomCoefficients"},
    "formula.assemble": {"Assembled": "assembly"},
    "formula.columns": {"Plan": "column plan", "Run": "column run"},
    "formula.common": {"CommonTerms": "common terms"},
    "formula.design": {
        "Column": "column",
        "Common": "averages",
        "Deferred": "deferred weights",
        "Design": "design",
        "FixedEffect": "fixed effect",
        "Grouping": "grouping",
        "RandomEffect": "random effect",
    },
    "formula.effects": {"Effect": "effect term"},
    "formula.evaluate": {"Learned": "learned", "Sample": "sample"},
    "formula.model": {"Model": "terms"},
    "formula.recipe": {"StoredFormula": "formula"},
    "formula.syntax": {"Node": "syntax"},
    "inference": {"HypothesisTest": "test"},
    "linalg.filter": {"SpatialFilter": "filter"},
    "panel.arrange": {"PanelIndex": "panel index"},
    "panel.layout": {"Panel": "panel"},
    "panel.spatial": {"PanelWeights": "panel weights"},
    "results.families.regimes": {"Regime": "regime estimate"},
    "results.results": {"Results": "results"},
    "splm.results": {"SplmResults": "splm results"},
    "weights.core": {"Weights": "weights"},
}
PLACES = {
    tag: (f"spatialpanel.{module}", name)
    for module, classes in _MODULES.items()
    for name, tag in classes.items()
}
TAGS = {place: tag for tag, place in PLACES.items()}

#: For those that are no dataclass: each argument of the constructor, and the attribute that has it.
_ARGUMENTS: dict[str, dict[str, str]] = {
    "classical": {},
    "qml": {},
    "robust": {},
    "dummies": {"effects": "effects", "panel": "panel", "weights": "weights"},
    "spatial lag": {"weights": "weights", "filters": "filters"},
    "filter": {"matrix": "matrix", "method": "_asked", "seed": "_seed"},
    "weights": {"matrix": "_matrix", "ids": "_ids"},
    "results": {"estimate": "_estimate"},
    "splm results": {
        "estimate": "_estimate",
        "title": "_title",
        "call": "_call",
        "names": "_labels",
    },
}


def class_of(tag: str) -> Any:
    module, name = PLACES[tag]
    return getattr(import_module(module), name)


def arguments(tag: str) -> dict[str, str]:
    cls = class_of(tag)
    return {f.name: f.name for f in fields(cls) if f.init} if is_dataclass(cls) else _ARGUMENTS[tag]


@cache
def record(tag: str) -> Kind:
    pairs = arguments(tag).items()
    return Kind(
        tag, lambda value: {key: getattr(value, name) for key, name in pairs}, class_of(tag)
    )


def _refit_parts(again: partial[Any]) -> dict[str, Any]:
    method = getattr(again.func, "__self__", None)
    if again.func != getattr(method, "fit", None) or again.args or set(again.keywords) != {"vcov"}:
        raise Unsavable(again)
    return {"method": method, "vcov": again.keywords["vcov"]}


#: `Estimate.again`.
REFIT = Kind("refit", _refit_parts, lambda method, vcov: partial(method.fit, vcov=vcov))
