"""Models with one β, one λ and θ: static, dynamic, with common factors or with instruments."""

from __future__ import annotations

from functools import partial

from spatialpanel._typing import Floats
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.model import Model
from spatialpanel.simulation import fitted
from spatialpanel.simulation.bench import Bench
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.spread import Spread
from spatialpanel.simulation.truth import Scenario, Truth, exact
from spatialpanel.simulation.values import check_lag, deviation, read_values


def from_formula(request: Request) -> Scenario:
    bench = Bench(request)
    call, design = bench.compile(lambda call: (call, call.design()))
    if design.named_lags:
        from spatialpanel.simulation.families.lags import from_design

        return from_design(bench, call, design)
    return from_model(bench, call.model(design))


def from_model(bench: Bench, model: Model) -> Scenario:
    request = bench.request
    params, true = _true(model, request, None)
    spread, sigma = Spread(model.lag, true.lam), deviation(request.sigma2)
    equation = bench.equation(model, true.beta, spread, true.theta, sigma)
    return bench.scenario(Truth(params, equation, true))


def from_fit(estimate: Estimate, request: Request) -> Truth:
    model = estimate.model
    params, true = _true(model, request, estimate.values)
    sigma = deviation(request.sigma2, estimate.sigma2)
    equation = fitted.equation(
        request,
        model,
        (true.beta, Spread(model.lag, true.lam), true.theta, sigma),
        fitted.fitted_effects(model, estimate.beta, estimate.lam, estimate.residuals),
        partial(fitted.whitened, model, estimate.theta, estimate.residuals),
    )
    return Truth(params, equation, true)


def _true(
    model: Model, request: Request, defaults: Floats | None
) -> tuple[dict[str, float], Estimate]:
    params = read_values(request.params, model.parameters, defaults)
    true = Estimate(model, **exact(params))
    check_lag(model.lag, true.lam)
    return params, true
