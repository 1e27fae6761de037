"""The linear moments g(p) = Σ_i Z_i′M_i (y_i − X_i θ − D_i γ), for p = (θ, γ).

γ holds the period effects, or the constant of the level equations. Their dummies are instruments
too, and just identify them, so they are partialled out of the other moments. That changes no
estimate, but only the other moments' variance must be inverted: a long panel's many dummies do
not make the weight matrix singular.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._typing import Booleans, Floats
from spatialpanel.estimators.gmm.instruments import Instruments

#: An instrument is redundant when less than this share of its sum of squares is its own.
_REDUNDANT = 1e-12


@dataclass(frozen=True, eq=False)
class LinearMoments:
    """Data and instruments, and the sums over them that the estimator needs."""

    instruments: Instruments
    data: Floats  #: the regressors and, last, the response, on the grid
    dummies: Floats  #: periods × γ
    loading: Floats  #: of each unit on γ: ones, until a spatial filter is applied

    @property
    def n_slopes(self) -> int:
        return len(self.data) - 1

    def errors(self, p: Floats) -> Floats:
        """y − Xθ − Dγ on the grid, with the unit effects still in."""
        k = self.n_slopes
        common = np.outer(self.dummies @ p[k:], self.loading)
        return np.tensordot(np.append(-p[:k], 1.0), self.data, 1) - common

    def residuals(self, p: Floats) -> Floats:
        return self.instruments.equations.apply(self.errors(p))

    def at(self, p: Floats) -> Floats:
        return self.products[:, -1] - self.products[:, :-1] @ p

    @cached_property
    def products(self) -> Floats:
        """Z′M[X, D, y]."""
        return self.weighted_products(np.ones(len(self.loading)))

    def weighted_products(self, weights: Floats) -> Floats:
        """Σ_i w_i Z_i′M_i[X_i, D_i, y_i]."""
        Z = self.instruments
        data, periods = np.zeros((Z.count, len(self.data))), np.zeros((Z.count, len(self.dummies)))
        for e, columns, z in Z.blocks():
            z *= weights
            data[columns] += z @ self._transformed[:, e].T
            if Z.n_dummies:
                periods[columns] += Z.equations.totals(e, z * self.loading)
        return np.column_stack([data[:, :-1], periods @ self.dummies, data[:, -1]])

    def by_unit(self, values: Floats) -> Floats:
        """[X_i, D_i]′v_i as parameters × units, for v on the grid."""
        slopes = np.einsum("kti,ti->ki", self.data[:-1], values)
        return np.concatenate([slopes, self.dummies.T @ values * self.loading])

    def variance(self, p: Floats) -> Floats:
        """Σ_i Z_i′u_i u_i′Z_i."""
        out = np.zeros((self.instruments.count,) * 2)
        for _, scores in self.instruments.scores(self.residuals(p)):
            out += scores @ scores.T
        return out

    @cached_property
    def gram(self) -> Floats:
        return self.instruments.gram()

    def basis(self, chosen: Booleans | None = None) -> Floats:
        """R such that Rg is free of γ and R·gram·R′ = I, spanning the ``chosen`` moments."""
        own = self.instruments.count - self.instruments.n_dummies
        effects = self.products[:, self.n_slopes : -1]
        free = np.column_stack([np.eye(own), -np.linalg.solve(effects[own:].T, effects[:own].T).T])
        squares = self.gram.diagonal()[:own]
        used = (squares > 0) if chosen is None else (squares > 0) & chosen[:own]
        free = free[used] / np.sqrt(squares[used, None])
        gram = free @ self.gram @ free.T
        if gram.diagonal().max(initial=0.0) <= _REDUNDANT:
            return free[:0]
        root, pivots, rank, _ = linalg.lapack.dpstrf(gram, tol=_REDUNDANT, lower=1)
        return linalg.solve_triangular(root[:rank, :rank], free[pivots[:rank] - 1], lower=True)

    def dummy_moments(self, variance: Floats, root: Floats) -> Floats:
        """U for the dummies' moments less their regression on the others. γ solves Ug = 0."""
        count, n = self.instruments.count, self.instruments.n_dummies
        return np.eye(n, count, count - n) - variance[count - n :] @ root.T @ root

    @cached_property
    def _transformed(self) -> Floats:
        return self.instruments.equations.apply(self.data)


def whitener(basis: Floats, variance: Floats) -> Floats | None:
    """T with the rows' span of ``basis`` and T·variance·T′ = I; None if that is singular."""
    values, vectors = np.linalg.eigh(basis @ variance @ basis.T)
    if values[0] <= 1e-10 * values[-1]:
        return None
    return (vectors / np.sqrt(values)).T @ basis
