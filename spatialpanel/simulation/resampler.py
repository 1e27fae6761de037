"""One bootstrap draw: a new panel from the fitted model, fitted in the same way."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel.errors import ModelError
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors.estimate import FactorEstimate
from spatialpanel.estimators.gmm import GMM
from spatialpanel.simulation import fitted
from spatialpanel.simulation.equation import Equation
from spatialpanel.simulation.families import fitted_truth
from spatialpanel.simulation.recursion import response_lags
from spatialpanel.simulation.redesign import with_columns, with_design
from spatialpanel.simulation.replications import Experiment
from spatialpanel.simulation.request import Request
from spatialpanel.simulation.wild import Wild


@dataclass(frozen=True, eq=False)
class _Resampler:
    estimate: Estimate
    equation: Equation
    wild: Wild | None
    rebuilt: bool  #: regressors, instruments or averages change with the response

    def __call__(self, rng: np.random.Generator) -> Estimate:
        equation, model, stage = self.equation, self.estimate.model, self.equation.first_stage
        if self.wild is None:
            errors = equation.shocks.draw(rng)
            u, regressors = errors.total, stage.draw(errors.innovations, rng) if stage else {}
        else:
            signs = self.wild.signs(rng)
            u, regressors = self.wild.errors(signs), {}
            if stage is not None:
                # One sign for both keeps them correlated (Davidson and MacKinnon 2010).
                v = stage.regression.residuals * (signs * self.wild.scale)[:, None]
                regressors = stage.regression.columns(v)
        assert self.estimate.again is not None
        if self.rebuilt:
            return self.estimate.again(with_columns(model, equation.respond(u, regressors)))
        return self.estimate.again(
            with_design(model, replace(model.design, y=equation.response(u)))
        )


def resampler(estimate: Estimate, kind: str, seed: int) -> Experiment:
    model, design, method = (
        estimate.model,
        estimate.model.design,
        fitted.settings(estimate).get("method"),
    )
    _check(estimate, method)
    lost = estimate.n_incidental if isinstance(estimate, FactorEstimate) else model.fixed.rank
    truth = fitted_truth(estimate, Request(None, None, None, None, seed, {}))
    equation, wild = truth.equation, None
    if kind == "wild":
        lost += sum(p.role in ("regressor", "lag") for p in estimate.parameters)
        wild = Wild.of(model, estimate.theta, estimate.residuals, lost)
    elif model.correction == "none" and not isinstance(method, GMM):
        # This σ² is a mean over all rows, of residuals that the effects have shrunk.
        sigma = equation.shocks.sigma / np.sqrt(1.0 - lost / design.panel.n_rows)
        equation = replace(equation, shocks=replace(equation.shocks, sigma=sigma))
    dynamic = any(column.dynamic for column in (*design.columns, *design.instruments))
    averaged = design.common is not None and design.common.averaged
    rebuilt = dynamic or averaged or equation.first_stage is not None or isinstance(method, GMM)
    if rebuilt:
        equation.check()
    if dynamic and not response_lags(design):
        raise ModelError("The bootstrap needs the response's own column first, as in log(y / pop).")
    return _Resampler(estimate, equation, wild, rebuilt)


def _check(estimate: Estimate, method: object) -> None:
    if estimate.reader == "bayes":
        raise ModelError("A Bayesian fit has its intervals from the posterior. See posterior().")
    if estimate.again is None:
        raise ModelError("This result cannot be fitted again. Pass what fit itself returned.")
    if isinstance(method, GMM) and (method.endogenous or method.predetermined):
        raise ModelError(
            "The bootstrap must draw endogenous and predetermined regressors anew, and "
            "GMM(endogenous=, predetermined=) gives no model of them. Use the fit's own standard "
            "errors, or name instruments in the formula."
        )
