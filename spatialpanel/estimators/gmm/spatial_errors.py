"""Errors u = ρWu + ε: a moments estimate of ρ from the residuals, and the filter I − ρW."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError
from spatialpanel.estimators.gmm.grid import Grid, lagged
from spatialpanel.estimators.gmm.linear import LinearMoments
from spatialpanel.estimators.gmm.quadratic import QuadraticMoments
from spatialpanel.estimators.lag import SpatialLag

#: The share of ρ's range that is left out at each end, where the filter is singular.
_MARGIN = 1e-6


class ErrorMoments:
    """E ε′Wε = E ε′W²ε = 0 off the diagonal (Kelejian and Prucha 2010), for a constant W."""

    def __init__(self, grid: Grid, lag: SpatialLag, data: Floats, periods: bool) -> None:
        self._lag, self._W = lag, lag.weights.blocks[0]
        if periods:  # Before the lag too: W turns a common shock into a multiple of its row sums.
            data = data - data.mean(axis=2, keepdims=True)
        both = np.concatenate([[_lag(self._W, column) for column in data], data])
        self._moments = QuadraticMoments.build(grid, lag.weights, 2, both, periods)
        self._root = self._moments.basis()
        if not len(self._root):
            raise ModelError("rho is not identified: with period effects it needs three units.")

    def estimate(self, theta: Floats) -> tuple[float, bool]:
        """ρ at the residuals of θ, and whether it lies at an end of its range."""
        c = np.append(-theta, 1.0)
        sides = np.kron(np.eye(2), c)
        forms = np.tensordot(self._root, sides @ self._moments.forms @ sides.T, 1)
        parabolas = [np.polynomial.Polynomial([f[1, 1], -2 * f[0, 1], f[0, 0]]) for f in forms]
        criterion = sum((p**2 for p in parabolas[1:]), parabolas[0] ** 2)
        # The criterion is a quartic, so its minimum is an end or a root of a cubic.
        for wide in (False, True):
            lower, upper = self._lag.bounds(wide)
            ends = np.array([lower, upper]) * (1.0 - _MARGIN)
            points = np.append(ends, criterion.deriv().roots().real.clip(*ends))
            rho = float(points[np.argmin(criterion(points))])
            if ends[0] < rho < ends[1]:
                return rho, False
        return rho, True

    def joint_covariance(self, theta: Floats, rho: float, covariance: Floats) -> Floats:
        """Of (θ, ρ). The filter has no first-order effect on θ, but θ has on ρ."""
        k, c = len(theta), np.append(-theta, 1.0)
        point = np.concatenate([rho * c, theta])
        chain = np.zeros((2 * k + 1, k + 1))
        chain[:k, :k], chain[k + 1 :, :k], chain[: k + 1, k] = -rho * np.eye(k), np.eye(k), c
        slopes = self._root @ self._moments.slopes(point) @ chain
        inverse = slopes[:, k] / (slopes[:, k] @ slopes[:, k])
        effect = np.concatenate([np.eye(k), [-inverse @ slopes[:, :k]]])
        out, weights = effect @ covariance @ effect.T, inverse @ self._root
        out[k, k] += weights @ self._moments.variance(point) @ weights
        return out

    def filtered(self, linear: LinearMoments, rho: float) -> LinearMoments:
        """Data and instruments times I − ρW. A period effect then loads by 1 − ρW1."""

        def apply(series: Floats) -> Floats:
            return np.array([values - rho * _lag(self._W, values) for values in series])

        instruments = replace(linear.instruments, pool=apply(linear.instruments.pool))
        loading = linear.loading - rho * (self._W @ linear.loading)
        return LinearMoments(instruments, apply(linear.data), linear.dummies, loading)


def _lag(W: Sparse, values: Floats) -> Floats:
    return lagged([W], values)
