"""What a simulation takes over from a fit."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.method import Method
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.whiten import Whitener
from spatialpanel.formula.assemble import ERROR
from spatialpanel.formula.design import MAIN
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.panel.numbers import as_numbers
from spatialpanel.results.results import Results
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.first_stage import FirstStage, regress
from spatialpanel.simulation.redesign import on_used_rows, recipe_of
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.shocks import Shocks, parse_law
from spatialpanel.simulation.spread import Spread
from spatialpanel.simulation.values import check_theta

#: The arguments that a fit has settled.
SETTLED = (
    *("data", "W", "index", "error", "W_error", "method", "W_named", "weights", "periods"),
    *("effects", "factors", "endogeneity", "dispersion", "start", "burn_in"),
)


def settings(estimate: Estimate) -> dict[str, Any]:
    """The fit's ``method`` and ``vcov``, as far as it remembers them."""
    method = getattr(getattr(estimate.again, "func", None), "__self__", None)
    if not isinstance(method, Method):
        return {}
    return {"method": method, **getattr(estimate.again, "keywords", {})}


def arguments(estimate: Estimate, request: Request) -> dict[str, Any]:
    """Those of ``fit`` that give this model."""
    model, design = estimate.model, estimate.model.design
    recipe, spec = recipe_of(design), model.errors.spec
    matrices, weights = dict(recipe.assembled.matrices), design.row_weights
    return {
        "formula": Results(estimate).formula,
        "W": matrices.pop(MAIN, None),
        "W_error": matrices.pop(ERROR, None),
        "W_named": matrices or None,
        "index": recipe.index.names or None,
        "error": tuple(part for part in (spec.spatial, "ar1" * spec.serial) if part) or None,
        "weights": None if weights is None else on_used_rows(design, weights),
        "correction": model.correction,
        "context": request.context,
        **settings(estimate),
    }


def whitened(model: Model, theta: Floats, residuals: Floats) -> Floats:
    """F⁻¹u, where FF′ = Ω."""
    return Whitener(replace(model.errors).at(theta))(residuals)


def fitted_effects(model: Model, beta: Floats, lam: float, residuals: Floats) -> Floats:
    """The fixed effects and common factors: what neither the other terms nor u account for."""
    design = model.design
    if not design.fixed and design.common is None:
        return np.zeros(len(residuals))
    lagged = 0.0 if model.lag is None else lam * model.lag.lag(design.y)
    return design.y - lagged - design.X @ beta - residuals


def equation(
    request: Request,
    model: Model,
    parameters: tuple[Floats, Spread, Floats, float | Floats],
    effects: Floats,
    innovations: Any = None,
    responses: Collection[str] = (),
) -> Equation:
    """At β, the spread, θ and σ, starting from the observed values. ``innovations()`` gives the
    fitted ones, which only a model with endogenous regressors needs."""
    beta, spread, theta, sigma = parameters
    check_theta(model.errors, theta)
    shocks = Shocks(model.errors, model.errors.unpack(theta), sigma, parse_law(request.innovations))
    regression, recipe = regress(model, (), responses), recipe_of(model.design)
    stage = None if regression is None else FirstStage.fitted(regression, innovations())
    return Equation(model, beta, spread, shocks, effects, stage, _observed(recipe))


def _observed(recipe: StoredFormula) -> Floats:
    name = recipe.model.response.reads[0][0]
    values = as_numbers(recipe.sample.columns[name], name)
    return np.full(recipe.sample.panel.n_rows, np.nan) if values is None else np.array(values)
