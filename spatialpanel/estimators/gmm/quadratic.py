"""The quadratic moments Σ_t e_t′P e_t of Lee and Yu (2014), in forward orthogonal deviations.

P runs over the powers of W. Lee and Yu give it a zero trace; a zero diagonal also allows for
heteroskedasticity, and leaves these moments uncorrelated with the linear ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._typing import Booleans, Floats, Integers, Sparse
from spatialpanel.estimators.gmm.equations import Deviations
from spatialpanel.estimators.gmm.grid import Grid
from spatialpanel.estimators.moments.conditions import inverse_root
from spatialpanel.panel.spatial import PanelWeights


@dataclass(frozen=True, eq=False)
class QuadraticMoments:
    """c′Q_m c for c = (−θ, 1), where the residuals are e = Σ_k c_k ``data[k]``."""

    data: Floats  #: columns × equations × units
    mask: Booleans
    forms: Floats  #: the Q_m
    pairs: tuple[Integers, Integers]  #: the units i < j that any P links
    links: Floats  #: moments × pairs: P_ij

    @classmethod
    def build(
        cls, grid: Grid, weights: PanelWeights, order: int, data: Floats, periods: bool
    ) -> QuadraticMoments:
        """For ``data`` on the grid; with ``periods``, net of period effects."""
        equations = Deviations(grid)
        data, mask = equations.apply(data), equations.mask
        if periods:
            data = _without_periods(data, equations, grid.shape)
            mask = mask & (mask.sum(axis=1) > 2)[:, None]
            data *= mask
        matrices = _powers(grid, weights, order)
        forms = np.zeros((len(matrices), len(data), len(data)))
        for form, P in zip(forms, matrices, strict=True):
            for e in np.flatnonzero(mask.any(axis=1)):
                block = data[:, e]
                form += block @ (P @ block.T)
                if periods:
                    form -= (block * _centring(P, mask[e])) @ block.T
        i, j = sparse.triu(sum(abs(P) for P in matrices)).nonzero()
        links = np.array([np.asarray(P[i, j]).ravel() for P in matrices])
        return cls(data, mask, forms, (i, j), links)

    def at(self, theta: Floats) -> Floats:
        c = np.append(-theta, 1.0)
        return self.forms @ c @ c

    def slopes(self, theta: Floats) -> Floats:
        """Minus the derivative in θ."""
        return 2.0 * (self.forms @ np.append(-theta, 1.0))[:, :-1]

    def residuals(self, theta: Floats) -> Floats:
        return np.tensordot(np.append(-theta, 1.0), self.data, 1)

    def sigma2(self, theta: Floats) -> float:
        return float(np.square(self.residuals(theta)).sum() / self.mask.sum())

    def gram(self) -> Floats:
        """The variance for white noise of variance one."""
        return 4.0 * (self.links * self._pair_sums(self.mask)) @ self.links.T

    def variance(self, theta: Floats) -> Floats:
        """4 Σ_{i<j} P_ij P′_ij (Σ_t e_it e_jt)², which allows any dependence within a unit."""
        terms = self.links * self._pair_sums(self.residuals(theta))
        return 4.0 * terms @ terms.T

    def basis(self) -> Floats:
        """R with R·gram·R′ = I. In groups of equals W² repeats W, and R has fewer rows."""
        return inverse_root(self.gram())

    def _pair_sums(self, values: Floats | Booleans) -> Floats:
        i, j = self.pairs
        out = np.zeros(len(i))
        for row in values:
            out += row[i] * row[j]
        return out


def _powers(grid: Grid, weights: PanelWeights, order: int) -> list[Sparse]:
    """W, W², ..., made symmetric and without diagonals. Weights that vary are averaged."""
    matrices = grid.matrices(weights) if weights.whole is None else [weights.whole]
    W: Sparse = sum(matrices[1:], matrices[0]) / len(matrices)
    powers = [W]
    while len(powers) < order:
        powers.append(powers[-1] @ W)
    return [sparse.csr_array((P + P.T) / 2 - sparse.diags_array(P.diagonal())) for P in powers]


def _without_periods(data: Floats, equations: Deviations, shape: tuple[int, int]) -> Floats:
    """Remove the period effects that give every equation a mean of zero."""
    totals = [equations.totals(e, mask[None] * 1.0)[0] for e, mask in enumerate(equations.mask)]
    effects = np.zeros((len(data), shape[0]))
    square = np.array(totals)[:, equations.period]
    effects[:, equations.period] = np.linalg.solve(square, data.sum(axis=2).T).T
    for column, effect in zip(data, effects, strict=True):
        column -= equations.apply(np.broadcast_to(effect[:, None], shape))
    return data


def _centring(P: Sparse, present: Booleans) -> Floats:
    """d such that J(P − diag d)J has a zero diagonal, where J demeans the ``present`` units.

    Demeaning makes residuals correlated, so e′Pe alone has a mean of order one in each period.
    """
    n = int(present.sum())
    sums = P @ present.astype(float) * present
    diagonal = sums.sum() / n**2 - 2.0 * sums / n
    total = (diagonal @ present) / (1.0 - 1.0 / n)
    return present * (diagonal - total / n**2) / (1.0 - 2.0 / n)
