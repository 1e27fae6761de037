"""One- and two-step GMM, and the covariance with Windmeijer's (2005) correction."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.gmm.linear import LinearMoments, whitener
from spatialpanel.estimators.gmm.quadratic import QuadraticMoments
from spatialpanel.estimators.moments.minimise import left_inverse

_NONE = np.zeros((0, 0))


@dataclass(frozen=True, eq=False)
class Weighting:
    """A variance of the linear moments and its whitener, and the same for the quadratic ones."""

    variance: Floats
    root: Floats
    quadratic_variance: Floats
    quadratic_root: Floats


@dataclass(frozen=True, eq=False)
class Step:
    """The minimum under one weighting. Its error is B g + B_q q, to first order."""

    values: Floats  #: θ, then γ
    criterion: float
    B: Floats
    B_quadratic: Floats
    converged: bool

    def sandwich(self, weighting: Weighting) -> Floats:
        B, Q = self.B, self.B_quadratic
        return B @ weighting.variance @ B.T + Q @ weighting.quadratic_variance @ Q.T


@dataclass(frozen=True, eq=False)
class Solution:
    """The step that is reported, and what the specification tests need."""

    problem: Problem
    step: Step
    covariance: Floats
    efficient: Weighting | None  #: from the first step's residuals; None if it is singular
    second: Step | None  #: also where only the first step is reported


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise |T g(θ)|² + |T_q q(θ)|². With quadratic moments, λ is the last of θ."""

    linear: LinearMoments
    basis: Floats
    quadratic: QuadraticMoments | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)  #: the range in which to prefer λ

    def solve(self, steps: int) -> Solution:
        plain = self._white_noise()
        first = self.minimise(plain)
        robust = self._at_residuals(first.values, plain)
        covariance, efficient = first.sandwich(robust), self._inverted(robust)
        second = None if efficient is None else self.minimise(efficient)
        if steps == 1 or efficient is None or second is None:
            return Solution(self, first, covariance, efficient, second)
        D, naive = self._feedback(first, second, efficient), second.sandwich(efficient)
        covariance = naive + D @ naive + naive @ D.T + D @ covariance @ D.T
        return Solution(self, second, covariance, efficient, second)

    def criterion(self, theta: Floats, weighting: Weighting) -> float:
        return float(np.square(self._whitened(theta, weighting)).sum())

    def minimise(self, weighting: Weighting) -> Step:
        k, T = self.linear.n_slopes, weighting.root
        products = self.linear.products
        G, b = products[:, :k], products[:, -1]
        theta, converged = left_inverse(T @ G) @ (T @ b), True
        if len(weighting.quadratic_root):
            theta, converged = self._search(theta, weighting)
        inverse = left_inverse(self._slopes(theta, weighting))
        B, Q = inverse[:, : len(T)] @ T, inverse[:, len(T) :] @ weighting.quadratic_root
        dummies = self.linear.dummy_moments(weighting.variance, T)
        U = np.linalg.solve(products[len(b) - len(dummies) :, k:-1], dummies)
        return Step(
            np.concatenate([theta, U @ (b - G @ theta)]),
            self.criterion(theta, weighting),
            np.concatenate([B, U - U @ G @ B]),
            np.concatenate([Q, -U @ G @ Q]),
            converged,
        )

    def _whitened(self, theta: Floats, weighting: Weighting) -> Floats:
        products = self.linear.products
        g = weighting.root @ (products[:, -1] - products[:, : len(theta)] @ theta)
        if self.quadratic is None or not len(weighting.quadratic_root):
            return g
        return np.concatenate([g, weighting.quadratic_root @ self.quadratic.at(theta)])

    def _slopes(self, theta: Floats, weighting: Weighting) -> Floats:
        G = weighting.root @ self.linear.products[:, : len(theta)]
        if self.quadratic is None or not len(weighting.quadratic_root):
            return G
        return np.concatenate([G, weighting.quadratic_root @ self.quadratic.slopes(theta)])

    def _search(self, start: Floats, weighting: Weighting) -> tuple[Floats, bool]:
        """A quadratic moment has a second root, as a rule outside the range of λ."""
        from scipy.optimize import least_squares

        G = weighting.root @ self.linear.products[:, : len(start)]
        without = np.append(start[:-1] + left_inverse(G[:, :-1]) @ G[:, -1] * start[-1], 0.0)
        found = [
            least_squares(
                lambda theta: self._whitened(theta, weighting),
                guess,
                lambda theta: -self._slopes(theta, weighting),
                method="lm",
                x_scale="jac",
                ftol=1e-15,
                xtol=1e-12,
                gtol=1e-12,
            )
            for guess in (start, without)
        ]
        best = min(found, key=lambda r: (not self.bounds[0] < r.x[-1] < self.bounds[1], r.cost))
        return best.x, bool(best.success)

    def _white_noise(self) -> Weighting:
        """The first step's weights, which are the best for errors of equal variance."""
        plain = Weighting(self.linear.gram, self.basis, _NONE, _NONE)
        if self.quadratic is None:
            return plain
        sigma2 = self.quadratic.sigma2(self.minimise(plain).values[: self.linear.n_slopes])
        variance, root = sigma2 * plain.variance, plain.root / np.sqrt(sigma2)
        return Weighting(variance, root, _NONE, self.quadratic.basis() / sigma2)

    def _at_residuals(self, values: Floats, plain: Weighting) -> Weighting:
        robust = replace(plain, variance=self.linear.variance(values))
        if self.quadratic is None:
            return robust
        variance = self.quadratic.variance(values[: self.linear.n_slopes])
        return replace(robust, quadratic_variance=variance)

    def _inverted(self, robust: Weighting) -> Weighting | None:
        if len(self.basis) >= self.linear.instruments.equations.mask.any(axis=0).sum():
            return None
        root, other = whitener(robust.root, robust.variance), robust.quadratic_root
        second = whitener(other, robust.quadratic_variance) if len(other) else other
        if root is None or second is None:
            return None
        return replace(robust, root=root, quadratic_root=second)

    def _feedback(self, first: Step, second: Step, efficient: Weighting) -> Floats:
        """The second step's derivative in the first, through the linear moments' variance S.

        Column j is B Σ_i (Z_i′x_ij u_i′Z_i + Z_i′u_i x_ij′Z_i) S⁻¹g (Windmeijer 2005).
        """
        linear, Z, T = self.linear, self.linear.instruments, efficient.root
        residuals = linear.residuals(first.values)
        fitted = Z.combine(T.T @ (T @ linear.at(second.values)))
        total = linear.weighted_products((fitted * residuals).sum(axis=0))[:, :-1]
        slopes = linear.by_unit(Z.equations.adjoint(fitted))
        for units, scores in Z.scores(residuals):
            total += scores @ slopes[:, units].T
        return second.B @ total
