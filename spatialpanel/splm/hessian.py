"""The covariance from the observed information, for splm's ``Hess`` and ``hess``."""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import InferenceWarning, warn
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.likelihood import Likelihood, Solution

#: The step of the differences, in standard errors.
_STEP = 0.01


def with_observed_information(estimate: Estimate, solution: Solution) -> Estimate:
    """The estimate with the inverse of the likelihood's negative Hessian as its covariance.

    With β and σ² concentrated out, γ = (λ, θ) has V = −(∂²ℓ/∂γ∂γ′)⁻¹. By the partitioned inverse,
    β has σ²(X′ΠX)⁻¹ + DVD′ and covaries with γ by DV, where D = ∂β̂/∂γ′. Without a lag D has
    mean zero, and is left out as in splm.
    """
    k = len(estimate.beta)
    steps = _STEP * estimate.errors[k:]
    if not estimate.boundary and np.isfinite(steps).all():
        hessian, slopes = _derivatives(solution, estimate.values[k:], steps)
        if np.isfinite(hessian).all() and (np.linalg.eigvalsh(hessian) < 0).all():
            slopes *= estimate.model.lag is not None
            chain, root = np.vstack([slopes, np.eye(len(steps))]), solution.triangle[:k, :k]
            covariance = chain @ np.linalg.inv(-hessian) @ chain.T
            inverse = np.linalg.inv(root)
            covariance[:k, :k] += estimate.sigma2 * inverse @ inverse.T
            name = "classical (observed information)"
            return replace(estimate, covariance=covariance, covariance_name=name)
    note = (
        "The Hessian gives no covariance here, as the likelihood has no interior peak. The "
        "standard errors are from the expected information."
    )
    warn(note, InferenceWarning)
    return replace(estimate, notes=(*estimate.notes, note))


def _derivatives(solution: Solution, gamma: Floats, steps: Floats) -> tuple[Floats, Floats]:
    """∂²ℓ/∂γ∂γ′ and D, by central differences."""
    likelihood, moves = Likelihood(solution.model, solution.sample, wide=True), np.diag(steps)
    hessian = np.empty((len(gamma),) * 2)
    slopes = np.empty((len(solution.beta), len(gamma)))
    for i, j in combinations_with_replacement(range(len(gamma)), 2):
        corners = [
            _profile(likelihood, gamma + a * moves[i] + b * moves[j])
            for a, b in ((1, 1), (1, -1), (-1, 1), (-1, -1))
        ]
        change = corners[0] - corners[1] - corners[2] + corners[3]
        hessian[i, j] = hessian[j, i] = change[0] / (4 * steps[i] * steps[j])
        if i == j:
            slopes[:, i] = (corners[0] - corners[3])[1:] / (4 * steps[i])
    return hessian, slopes


def _profile(likelihood: Likelihood, gamma: Floats) -> Floats:
    """ℓ up to a constant, then β̂, at γ; NaN outside γ's range."""
    model, k = likelihood.model, len(likelihood.model.design.columns)
    lam, theta = (0.0, gamma) if likelihood.lag is None else (gamma[0], gamma[1:])
    try:
        x = np.array([axis.coordinate(v) for axis, v in zip(likelihood.axes, theta, strict=True)])
    except ValueError:
        return np.full(k + 1, np.nan)
    r, logdet = likelihood.reduced(x)
    if r is None or any(at < axis.limits[0] for axis, at in zip(likelihood.axes, x, strict=True)):
        return np.full(k + 1, np.nan)
    filtered = np.triu(r)[:, k:] @ ([1.0] if likelihood.lag is None else [-lam, 1.0])
    value = -likelihood.n / 2 * np.log(filtered[k:] @ filtered[k:]) - logdet / 2
    covariance = model.errors.at(theta)
    for term, at in ((likelihood.lag, lam), (likelihood.filter, covariance.theta.rho)):
        value += 0.0 if term is None else term.height(at, covariance)
    return np.array([value, *np.linalg.solve(np.triu(r)[:k, :k], filtered[:k])])
