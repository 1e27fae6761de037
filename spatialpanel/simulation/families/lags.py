"""Several spatial lags, estimated weights, variances by group. At given parameters each is the
standard model, with the one matrix B = Σ λ_j W_j and a coefficient of 1."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.call import Call
from spatialpanel.estimators.lags.dispatch import _family
from spatialpanel.estimators.lags.estimate import LagsEstimate
from spatialpanel.estimators.lags.family import Family
from spatialpanel.estimators.lags.filter import Filter
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import Deferred, Design
from spatialpanel.simulation import fitted
from spatialpanel.simulation.bench import Bench
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.spread import Spread
from spatialpanel.simulation.truth import Scenario, Truth, exact
from spatialpanel.simulation.values import deviation, read_values


def from_formula(request: Request) -> Scenario:
    """With ``EstimatedWeights`` as W."""
    settings, bench = request.W, Bench(request)

    def family(call: Call) -> Family:
        W_error = None if call.W_error is settings else call.W_error
        call = replace(call, W=Deferred(), W_error=W_error, extras=settings.coordinates or ())
        return _family(call, call.design(), settings)

    return from_family(bench, bench.compile(family))


def from_design(bench: Bench, call: Call, design: Design) -> Scenario:
    """With given weights, and named lags."""
    return from_family(bench, _family(call, design))


def from_family(bench: Bench, family: Family) -> Scenario:
    params, true, model = _true(family, bench.request, None)
    beta, _, theta, _ = true.split()
    sigma = deviation(bench.request.sigma2)
    equation = bench.equation(model, beta, Spread(model.lag, 1.0), theta, sigma)
    return bench.scenario(Truth(params, equation, true))


def from_fit(estimate: LagsEstimate, request: Request) -> Truth:
    family, (slopes, lam, fitted_theta, kappa) = estimate.family, estimate.split()
    params, true, model = _true(family, request, estimate.values)
    (beta, _, theta, _), own = true.split(), family.with_lag(family.at(kappa), lam)
    equation = fitted.equation(
        request,
        model,
        (beta, Spread(model.lag, 1.0), theta, deviation(request.sigma2, estimate.sigma2)),
        fitted.fitted_effects(own, slopes, 1.0, estimate.residuals),
        partial(fitted.whitened, own, fitted_theta, estimate.residuals),
    )
    return Truth(params, equation, replace(estimate, **exact(params)))


def _true(
    family: Family, request: Request, defaults: Floats | None
) -> tuple[dict[str, float], LagsEstimate, Model]:
    params = read_values(request.params, family.parameters, defaults)
    true = LagsEstimate(family.base, **exact(params), labels=family.parameters, family=family)
    _, lam, _, kappa = true.split()
    for name, value in zip(list(params)[len(params) - len(kappa) :], kappa, strict=True):
        if value <= 0:
            raise ModelError(f"{name} = {value:.6g} must be above 0.")
    model = family.at(kappa)
    if family.lags and not Filter(family.matrices(model.design)).admissible(lam * (1 + 1e-10)):
        raise ModelError(
            f"The values of {listing([lag.parameter.name for lag in family.lags])} are outside "
            "their range, where the model is not stable. Choose smaller ones."
        )
    return params, replace(true, model=model), family.with_lag(model, lam)
