"""Each ρ from Kelejian and Prucha's (1999) three moments, and its covariance with the rest.

The moments are ε′Aε/n − σ² tr(QA)/n for A = I, M′M and M, with equal weights. Equations that
share ρ add up theirs, each in units of its own variance.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.moments.minimise import minimise
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.sample import stack
from spatialpanel.estimators.system.columns import Linear
from spatialpanel.estimators.system.equations import System
from spatialpanel.estimators.system.layer import Layer


class Moments:
    """At the first step's ``values``. To first order, ρ̂ − ρ = Σ_g ``gains``_g · moments_g."""

    def __init__(self, system: System, values: Floats, scale: Floats) -> None:
        self._system, self._layer = system, Layer(system.models[0])
        self._lags = [m.errors.weights for m in system.models if m.errors.weights is not None]
        self._forms, self._products = cache(self._make_forms), cache(self._make_products)
        first = system.count("regressor", "lag")
        self._owner = np.array([at[-1] - first for at in system.parts.places])
        self._u = system.residuals(values)
        self.rhos, self.gains = np.zeros(system.count("error")), np.zeros((system.size, 3))
        self.boundary: list[str] = []
        for j in range(len(self.rhos)):
            members = np.flatnonzero(self._owner == j).tolist()
            weights = scale[members] ** -2.0 / len(members)
            observed = np.tensordot(weights, [self._observed(g) for g in members], 1)
            # The first form is I, so its products with the others are their traces.
            own = [self._products(self._lags[g], self._lags[g])[0] for g in members]
            traces = np.zeros((3, 1, 3))
            traces[:, 0, 0] = np.mean(own, axis=0) / system.n
            model = system.model if len(members) > 1 else system.models[members[0]]
            found = minimise(Rows(model), observed, traces, np.eye(3))
            self.rhos[j], self.gains[members] = found.rho, np.outer(weights, found.gain[-1])
            if found.at_edge:
                self.boundary.append(system.parts.parameters[first + j].name)

    def _expansion(self, g: int) -> Floats:
        """a and b of ε = a − ρb."""
        u = self._u[:, g]
        return self._system.models[g].fixed.demeaned(stack([u, self._lags[g].lag(u)]))

    def _observed(self, g: int) -> Floats:
        """The three sample moments, by power of ρ."""
        e = self._expansion(g)
        Me = self._lags[g].lag(e)
        grams = (e.T @ e, Me.T @ Me, e.T @ Me)
        return np.array([(a[0, 0], -a[0, 1] - a[1, 0], a[1, 1]) for a in grams]) / self._system.n

    def _make_forms(self, lag: SpatialLag) -> list[Sparse]:
        M = self._layer.lag(lag).matrix
        return [sparse.csr_array(A) for A in (sparse.eye_array(M.shape[0]), M.T @ M, (M + M.T) / 2)]

    def _make_products(self, one: SpatialLag, other: SpatialLag) -> Floats:
        """tr QAQB for the forms A of one matrix and B of another."""
        left, right = self._forms(one), self._forms(other)
        out = np.array([[A.multiply(B).sum() for B in right] for A in left])
        if self._layer.centred:
            a, b = (np.array([A.sum(axis=1) for A in forms]) for forms in (left, right))
            out += np.outer(a.mean(axis=1), b.mean(axis=1)) - 2 * a @ b.T / a.shape[1]
        return self._layer.copies * out

    def covariance(
        self, known: Floats, sigma: Floats, first: Linear, last: Linear, basis: Floats | None
    ) -> Floats:
        """That of (δ̂, ρ̂) under normal errors, where ``known`` is that of δ̂."""
        system, gains, S = self._system, self.gains, np.eye(len(self.rhos))[self._owner]
        pairs = [
            [a @ self._products(one, other) @ b for b, other in zip(gains, self._lags, strict=True)]
            for a, one in zip(gains, self._lags, strict=True)
        ]
        own = S.T @ (2 * sigma**2 * pairs) @ S / system.n**2
        across = np.zeros((len(known), len(own)))
        if basis is not None:
            linear = self._linear(first, basis)
            for g, row in enumerate(sigma):
                mixed = np.tensordot(row, linear, 1)
                own += linear[g].T @ mixed
                across += last.influence(g).T @ (basis.T @ mixed)
        return np.block([[known, across], [across.T, own]])

    def _linear(self, first: Linear, basis: Floats) -> Floats:
        """b_g with Σ b_g′ε_g the part of ρ̂ − ρ that comes from the first step's error in the
        coefficients. It vanishes in large samples unless some regressor is endogenous."""
        system, rhos = self._system, self.rhos[self._owner]
        slopes = np.zeros((len(first.gain), len(self.rhos)))
        for g, (model, M) in enumerate(zip(system.models, self._lags, strict=True)):
            design, e = model.design, self._expansion(g) @ [1.0, -rhos[g]]
            (plain, square, half), Me = self.gains[g] * [1.0, 1.0, 0.5], M.lag(e)
            v = model.fixed.demeaned(plain * e + half * Me + M.lag(square * Me + half * e, True))
            v = -2 * (v - rhos[g] * M.lag(v, transpose=True)) / system.n
            at = system.parts.places[g]
            slopes[at[: len(design.columns)], self._owner[g]] += v @ design.X
            if model.lag is not None:
                slopes[at[-2], self._owner[g]] += v @ model.lag.lag(design.y)
        return np.array(
            [
                M.solve(rhos[g], basis @ (first.influence(g) @ slopes), transpose=True)
                for g, M in enumerate(self._lags)
            ]
        )
