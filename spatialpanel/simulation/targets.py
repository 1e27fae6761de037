"""The true values of what a fit estimates, where the fitted model may not be the true one."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np

from spatialpanel.estimators.estimate import Estimate, Extended
from spatialpanel.estimators.regimes.bases import Groups
from spatialpanel.estimators.regimes.variation import SHIFT, variation_of
from spatialpanel.parallel import recorded_warnings
from spatialpanel.results.results import Results
from spatialpanel.simulation.redesign import recipe_of
from spatialpanel.simulation.replications import has_regressors, impact_labels
from spatialpanel.simulation.truth import Truth


def _same_response(truth: Truth, fitted: Estimate) -> bool:
    models = (truth.equation.model, fitted.model)
    return len({recipe_of(model.design).model.response.key for model in models}) == 1


def true_parameters(truth: Truth, fitted: Estimate) -> dict[Hashable, float]:
    """By name. What the true model lacks is 0; what has no counterpart in it is left out."""
    if not _same_response(truth, fitted):
        return {}
    true, model, found = truth.equation.model, fitted.model, dict[Hashable, float]()
    found.update(truth.params.items())
    processes = {m.errors.spec.spatial for m in (true, model)}
    if len(processes - {None}) > 1:
        found = {name: value for name, value in found.items() if name not in ("rho", "rho_mu")}
    plain = list(truth.params) == [p.name for p in true.parameters]
    if plain and fitted.reader == "regimes" and truth.estimate and not truth.estimate.reader:
        found |= _in_every_regime(fitted, found)
    if (isinstance(fitted, Extended) and fitted.reader != "lags") or not plain:
        return found
    hidden = bool(true.design.fixed or true.design.common)
    # A term is not absent if it is only spelt or coded in another way.
    unmatched = [
        c for c in true.design.columns if c.name not in {d.name for d in model.design.columns}
    ]
    for column, parameter in zip(model.design.columns, model.parameters, strict=False):
        if column.intercept:
            absent = not hidden and not unmatched
        else:
            absent = not any(
                c.variables & column.variables and c.spatial == column.spatial for c in unmatched
            )
        if absent:
            found.setdefault(parameter.name, 0.0)
    zeros = ["psi", *["rho"] * (true.errors.spec.spatial is None)]
    zeros += [p.name for p in fitted.parameters if p.role == "lag"]
    zeros += [p.name for p in model.parameters if p.role == "variance" and not hidden]
    return dict.fromkeys(zeros, 0.0) | found


def _in_every_regime(fitted: Estimate, true: dict[Hashable, float]) -> dict[Hashable, float]:
    """Of a fit with regimes, where the true model has none."""
    variation = variation_of(fitted.model.design)
    if not isinstance(variation.basis, Groups):
        return {}
    found: dict[Hashable, float] = {s.name: true[s.term] for s in variation.slots if s.term in true}
    found |= {s.name: np.nan for s in variation.slots if s.source == SHIFT}
    found |= {p.name: true.get("lambda", 0.0) for p in fitted.parameters if p.role == "lag"}
    return found


def true_impacts(truth: Truth, fitted: Estimate, horizon: Any) -> dict[Hashable, float]:
    """By label; a variable that the true model lacks has 0 under its bare name.

    There are none if they depend on the drawn values, as that of ``x`` in ``lag(y):x`` does.
    """
    if truth.estimate is None or not _same_response(truth, fitted):
        return {}
    columns = [c for d in truth.designs for c in d.columns]
    drawn = {truth.equation.inverse.column}
    drawn |= {each.column for stage in truth.first_stages for each in stage.regression.inverses}
    if any(c.variables & drawn and c.variables - drawn and not c.response_lag for c in columns):
        return {}
    used = {name for column in columns for name in column.variables}
    idle = [c.base for c in fitted.model.design.columns if not c.variables & used]
    found: dict[Hashable, float] = dict.fromkeys(idle, 0.0)
    if has_regressors(truth.estimate):
        with recorded_warnings():
            table = Results(truth.estimate).impacts(horizon=horizon)
        found.update(zip(impact_labels(table), table.estimates.to_numpy().ravel(), strict=True))
    return found
