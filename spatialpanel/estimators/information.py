"""The covariance of ML estimates, from the expected information of all parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialpanel._typing import Booleans, Floats
from spatialpanel.estimators.likelihood import Solution
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.traces import Traces


@dataclass(frozen=True, eq=False)
class Information:
    """The estimates as linear functions of scores in which β is orthogonal to the rest.

    The scores are those of γ = Rβ, where R′R = X′ΠX, then of λ with X partialled out, θ and
    log σ². Working in γ keeps collinear regressors from costing digits twice.
    """

    influence: Floats  #: estimates − truth ≈ influence @ scores
    variance: Floats  #: of the scores, under normal errors with covariance σ²Ω
    instrument: Floats | None  #: G(Xβ + Dα) less its fit on X: what λ's score is linear in
    identified: Booleans

    def covariance(self, meat: Floats | None = None) -> Floats:
        """The sandwich for scores with variance ``meat``; classical without it."""
        out = self.influence @ (self.variance if meat is None else meat) @ self.influence.T
        out = (out + out.T) / 2
        out[~self.identified, ~self.identified] = np.inf
        return out


def information(model: Model, solution: Solution) -> Information:
    k, sigma2 = len(solution.beta), solution.sigma2
    R = solution.triangle[:k, :k]
    inverse = linalg.lapack.dtrtri(R)[0] if k else R
    if model.lag is None and not len(solution.theta):
        variance = hessian = np.array([[model.n_effective / 2]])
    else:
        at = solution.covariance
        variance, hessian = Traces(model, solution.lam, solution.theta, solution.axes, at).compute()
    instrument, slope = None, np.zeros(k)
    if model.lag is not None:
        # Wy = G(Xβ + Dα) + Gu, and Wy is already among the demeaned columns.
        instrument = np.ascontiguousarray(model.lag.multiply(solution.lam, solution.residuals))
        np.negative(instrument, out=instrument)
        cross = solution.sample.cross(_add(solution, instrument, np.eye(k + 1)[k]))
        slope = inverse @ (inverse.T @ cross[:k])
        projected = _add(solution, instrument, -slope)
        mean = instrument @ projected / sigma2
        variance[0, 0] += mean
        hessian[0, 0] += mean
    bread, known = _invert(hessian, solution)
    influence, full = np.zeros((2, k + len(variance), k + len(variance)))
    influence[:k, :k], influence[k:, k:] = sigma2 * inverse, bread
    influence[:k, k:] = -slope[:, None] * bread[0]
    full[:k, :k], full[k:, k:] = np.eye(k) / sigma2, variance
    return Information(influence[:-1], full, instrument, np.array([True] * k + [*known[:-1]], bool))


def _add(solution: Solution, vector: Floats, coefficients: Floats) -> Floats:
    """Add a combination of the demeaned columns to ``vector``, and return Π times the sum.

    It works in place, since this is where a long panel's memory peaks. Π ignores the demeaning.
    """
    solution.sample.add_to(vector, coefficients)
    solution.model.fixed.demean(vector[:, None])
    return solution.project(vector) if len(solution.theta) else solution.model.weighted(vector)


def _invert(hessian: Floats, solution: Solution) -> tuple[Floats, Booleans]:
    """The inverse on the parameters that are identified, and which those are.

    A parameter on which the likelihood is flat, such as ``rho_mu`` at ``phi`` = 0, is set aside.
    So are those that share a flat direction.
    """
    size = len(hessian)
    stretch = np.ones(size)
    for j, (axis, value) in enumerate(zip(solution.axes, solution.theta, strict=True)):
        x = axis.coordinate(value)
        stretch[size - 1 - len(solution.theta) + j] = axis.slope(x)
    known = hessian.diagonal() * stretch**2 > 1e-13
    if size - 1 > len(solution.theta):
        known[0] = True
    scale = np.where(known, hessian.diagonal(), np.inf) ** -0.5
    scales = scale[:, None] * scale
    left, values, right, _ = linalg.lapack.dgesvd(hessian * scales)
    if values[-1] <= 1e-10:
        flat = values <= 1e-10
        known &= np.abs(right[flat]).max(axis=0) < 1e-3
        values[flat] = np.inf
    return (right.T / values) @ left.T * scales * known[:, None], known
