"""The conditional likelihood away from its peak, with σ² concentrated out."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.likelihood import Likelihood, Solution

_STEP = 1e-3


@dataclass(frozen=True, eq=False)
class Slope:
    """The gradient of ℓ, and minus its Hessian."""

    score: Floats
    information: Floats


class Surface:
    """ℓ at any ``values``, which are ordered as β, λ, θ."""

    def __init__(self, peak: Solution) -> None:
        self.peak, self.model = peak, peak.model
        self.linear = len(peak.beta) + (self.model.lag is not None)
        lam = [] if self.model.lag is None else [peak.lam]
        self.start = np.concatenate([peak.beta, lam, peak.theta])
        #: The parameters that may move: not those of the errors that sit on a boundary.
        self.free: Booleans = np.array(
            [p.role == "lag" or p.name not in peak.boundary for p in self.model.parameters]
        )

    @cached_property
    def likelihood(self) -> Likelihood:
        model, peak = self.model, self.peak
        wide = peak.axes != model.errors.axes(False)
        if model.lag is not None:
            lower, upper = model.lag.bounds(wide=False)
            wide |= not 0.5 * lower < peak.lam < 0.95 * upper
        return Likelihood(model, peak.sample, wide)

    def outside(self, values: Floats) -> str | None:
        """The first parameter that is out of its range."""
        names, lag = [p.name for p in self.model.parameters], self.model.lag
        if lag is not None and not lag.room(self._lam(values)) > 0:
            return names[self.linear - 1]
        for j in self._moving:
            axis = self.likelihood.axes[j - self.linear]
            if not axis.value(axis.limits[0]) < values[j] < axis.value(axis.limits[1]):
                return names[j]
        return None

    def reduced(self, theta: Floats) -> tuple[Floats, float]:
        """The triangle of [X, Wy, y] under Π, and log|Ω| but for the error filter."""
        x = [
            axis.coordinate(value) for axis, value in zip(self.likelihood.axes, theta, strict=True)
        ]
        r, logdet = self.likelihood.reduced(np.array(x))
        if r is None:
            raise ModelError("The error covariance is singular at the bias-corrected estimates.")
        return r, logdet

    def height(self, values: Floats) -> float:
        n, theta = self.model.n_effective, values[self.linear :]
        at, likelihood = self.model.errors.at(theta), self.likelihood
        total = self._smooth(values)[0] - n / 2 * (np.log(2 * np.pi / n) + 1)
        for term, value in ((likelihood.lag, self._lam(values)), (likelihood.filter, at.theta.rho)):
            total += 0.0 if term is None else term.height(value, at)
        return float(total)

    def slope(self, values: Floats) -> Slope:
        """Analytic in β and λ, and by central differences in θ."""
        k, n, size = self.linear, self.model.n_effective, len(values)
        score, information = np.zeros(size), np.zeros((size, size))
        middle, score[:k], ssr = self._smooth(values)
        r = self.reduced(values[k:])[0][:, :-1]
        information[:k, :k] = n * r.T @ r / ssr - 2 * np.outer(score[:k], score[:k]) / n
        steps = {j: self._step(values, j) for j in self._moving}
        for j, step in steps.items():
            above, below, h = self._smooth(values + step), self._smooth(values - step), step[j]
            score[j] = (above[0] - below[0]) / (2 * h)
            information[j, :k] = information[:k, j] = (below[1] - above[1]) / (2 * h)
            information[j, j] = (2 * middle - above[0] - below[0]) / h**2
            for i in (i for i in steps if i < j):
                corners = [(a, b) for a in (1, -1) for b in (1, -1)]
                twist = sum(
                    a * b * self._smooth(values + a * step + b * steps[i])[0] for a, b in corners
                )
                information[i, j] = information[j, i] = -twist / (4 * h * steps[i][i])
        at, rho = self.model.errors.at(values[k:]), k + (self.model.errors.position("rho") or 0)
        for term, j in ((self.likelihood.lag, k - 1), (self.likelihood.filter, rho)):
            if term is not None:
                _, first, second = term.exact(float(values[j]), at)
                score[j] += first
                information[j, j] -= second
        return Slope(score, information)

    def solution(self, values: Floats) -> Solution:
        """The fit at ``values``, with σ² from its own residuals and the peak's ``llf``."""
        if name := self.outside(values):
            raise ModelError(
                f"The bias correction moves {name} out of its range, so the panel is too short "
                "for it. Use method=DynamicML('recentred') or method='gmm'."
            )
        model, peak, theta = self.model, self.peak, values[self.linear :]
        r = self.reduced(theta)[0] if len(theta) else peak.triangle
        weights = np.append(-values[: self.linear], 1.0)
        residuals = peak.sample.combine(weights)
        if len(theta) and model.fixed:
            residuals = model.errors.at(theta).residual(residuals)
        return replace(
            peak,
            beta=values[: len(peak.beta)],
            lam=self._lam(values),
            theta=theta,
            sigma2=float(np.square(r @ weights).sum()) / model.n_effective,
            triangle=r,
            residuals=residuals,
        )

    @property
    def _moving(self) -> list[int]:
        return [j for j in range(self.linear, len(self.free)) if self.free[j]]

    def _lam(self, values: Floats) -> float:
        return 0.0 if self.model.lag is None else float(values[self.linear - 1])

    def _step(self, values: Floats, j: int) -> Floats:
        axis, step = self.likelihood.axes[j - self.linear], np.zeros(len(values))
        step[j] = axis.value(axis.coordinate(values[j]) + _STEP) - values[j]
        if not isinstance(axis, Interval):
            step[j] = min(step[j], values[j] / 2)
        return step

    def _smooth(self, values: Floats) -> tuple[float, Floats, float]:
        """ℓ without its Jacobians and constants, its gradient in β and λ, and the SSR."""
        r, logdet = self.reduced(values[self.linear :])
        errors, n = r @ np.append(-values[: self.linear], 1.0), self.model.n_effective
        ssr = float(errors @ errors)
        return -(n * np.log(ssr) + logdet) / 2, n * (errors @ r[:, :-1]) / ssr, ssr
