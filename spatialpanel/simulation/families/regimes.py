"""Regimes and the expansion method: the standard model on an expanded design, or, with a λ or a
variance for each regime, one with several lags."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import Any

from spatialpanel.estimators.call import Call
from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.lags.engine import check_static, family_of
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.regimes.bases import Groups
from spatialpanel.estimators.regimes.fit import VaryingEstimate, VaryingLagsEstimate
from spatialpanel.estimators.regimes.variation import variation_of
from spatialpanel.simulation.bench import Bench
from spatialpanel.simulation.families import lags, standard
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.truth import Scenario, Truth


def from_formula(request: Request) -> Scenario:
    bench = Bench(request)
    method: Any = bench.method
    model = method.expand(bench.compile(Call.model))
    design, variation = model.design, variation_of(model.design)
    if isinstance(variation.basis, Groups) and (variation.lag or variation.variance):
        check_static(design)
        groups = variation.basis.codes(design) if variation.variance else None
        family = family_of(model, variation.lags(design), groups, variation.ratios)
        found = lags.from_family(bench, family)
    else:
        found = standard.from_model(bench, model)
    return replace(found, truth=_varying(found.truth))


def from_fit(estimate: Estimate, request: Request) -> Truth:
    if isinstance(estimate, LagsEstimate):
        return lags.from_fit(estimate, request)
    if isinstance(estimate, Extended):
        estimate.refuse("Simulation")
    return _varying(standard.from_fit(estimate, request))


def _varying(truth: Truth) -> Truth:
    """With true impacts that are read as a fit's are: for each regime, and on average."""
    true = truth.estimate
    assert true is not None
    own = {field.name: getattr(true, field.name) for field in fields(true)}
    if isinstance(true, LagsEstimate):
        return replace(truth, estimate=VaryingLagsEstimate(**own))
    return replace(truth, estimate=VaryingEstimate(**own, count=true.n_parameters))
