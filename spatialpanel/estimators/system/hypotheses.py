"""Tests of a diagonal Σ, and score tests for the spatial terms that a system lacks."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.identification import check_identified
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.settings import ErrorSpec
from spatialpanel.estimators.system import scope
from spatialpanel.estimators.system.columns import norms
from spatialpanel.estimators.system.equations import System, precision_of
from spatialpanel.estimators.system.information import covariance
from spatialpanel.estimators.system.layer import Layer
from spatialpanel.formula.design import MAIN
from spatialpanel.inference import HypothesisTest, chi_squared_test
from spatialpanel.linalg import SpatialFilter
from spatialpanel.panel.spatial import PanelWeights

DIAGONAL_LM, DIAGONAL_LR = "LM diagonal covariance", "LR diagonal covariance"
_UNCORRELATED = "the equations' errors are uncorrelated"


def breusch_pagan(system: System, innovations: Floats) -> HypothesisTest:
    """n Σ_{g<h} r_gh², from the innovations of a fit with a diagonal Σ."""
    lengths = norms(innovations)
    scaled = innovations / np.where(lengths > 0, lengths, 1.0)
    r = (scaled.T @ scaled)[np.triu_indices(system.size, 1)]
    return chi_squared_test(DIAGONAL_LM, _UNCORRELATED, system.n * float(r @ r), len(r))


def diagonal_ratio(system: System, gain: float) -> HypothesisTest:
    df = system.n_covariances - system.size
    return chi_squared_test(DIAGONAL_LR, _UNCORRELATED, max(2 * gain, 0.0), df)


@dataclass(frozen=True, eq=False)
class Step:
    """One scoring step from a fit towards a larger system.

    The Wald statistic of all added parameters after that step is the LM statistic. That of some
    of them is robust to local values of the others (Bera and Yoon 1993).
    """

    roles: list[str]  #: of the added parameters
    values: Floats
    covariance: Floats

    @classmethod
    def towards(cls, system: System, values: Floats, sigma: Floats, lag: bool, error: bool) -> Step:
        larger = _enlarged(system, lag, error)
        known = dict(zip(system.parts.parameters, values, strict=True))
        start = np.array([known.get(p, 0.0) for p in larger.parts.parameters])
        added = [j for j, p in enumerate(larger.parts.parameters) if p not in known]
        variance, bread = covariance(larger, start, sigma)
        if np.isinf(variance).any():
            raise ModelError("The data cannot tell these parameters from the model's others.")
        block = np.ix_(added, added)
        moved = bread[block] @ _scores(larger, start, sigma)[added]
        return cls([larger.parts.parameters[j].role for j in added], moved, variance[block])

    def test(self, name: str, null: str, *roles: str) -> HypothesisTest:
        at = [j for j, role in enumerate(self.roles) if role in roles]
        statistic = self.values[at] @ np.linalg.solve(self.covariance[at][:, at], self.values[at])
        return chi_squared_test(name, null, float(statistic), len(at))


def _scores(system: System, values: Floats, sigma: Floats) -> Floats:
    """Those of the spatial parameters that are zero."""
    u, model, scores = system.residuals(values), system.models[0], np.zeros(len(values))
    E = np.array([system.filter(values, g, own) for g, own in enumerate(u.T)]).T
    weighted, trace = model.fixed.demeaned(E) @ precision_of(sigma), cache(Layer(model).trace)
    for g, (model, at) in enumerate(zip(system.models, system.parts.places, strict=True)):
        if (W := model.lag) is not None:
            lagged = system.filter(values, g, W.lag(model.design.y))
            scores[at[len(model.design.columns)]] = lagged @ weighted[:, g] - trace(W)
        if (M := model.errors.weights) is not None:
            scores[at[-1]] = M.lag(u[:, g]) @ weighted[:, g] - trace(M)
    return scores


def _enlarged(system: System, lag: bool, error: bool) -> System:
    """With a λ, a ρ or both in every equation."""
    if lag and system.lagged:
        raise ModelError("Some equations have a spatial lag. Add the others' and use lr_test.")
    lags: dict[tuple[int, ...], SpatialLag] = {}

    def over(weights: PanelWeights | None, seed: int) -> SpatialLag:
        if weights is None:
            raise ModelError("It needs spatial weights: pass W.")
        key = (int(weights.starts[-1]), *map(id, weights.blocks))
        if key not in lags:
            lags[key] = SpatialLag(
                weights, tuple(SpatialFilter(b, seed=seed) for b in weights.blocks)
            )
        return lags[key]

    def enlarge(model: Model) -> Model:
        design, errors = replace(model.design, spatial_lag=lag or bool(model.lag)), model.errors
        W = over(design.weights.get(MAIN), model.seed) if lag else model.lag
        if error:
            errors = replace(
                errors, spec=ErrorSpec("sar"), weights=over(design.error_weights, model.seed)
            )
        if design.error_weights is design.weights.get(MAIN) and W and errors.weights:
            W = model.lag or errors.weights
            errors = replace(errors, weights=W)
        check_identified(design, errors.spec, model.fixed)
        return replace(model, design=design, lag=W, errors=errors)

    models = list(map(enlarge, system.models))
    if system.filtered:
        scope.check_effects(models)
    return system.with_models(enlarge(system.model) if system.by_period else models[0], models)
