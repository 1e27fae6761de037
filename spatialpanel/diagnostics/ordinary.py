"""Scores and exact moments at a least-squares fit, where no system has to be solved.

At Ω = I every derivative Ω_j is sparse: W + W′ for λ and ρ, ones within each unit for φ, and
ones between a unit's consecutive periods for ψ. On a balanced panel with one W each is a
Kronecker product over periods and units, and so is the projection Q off the fixed effects.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.diagnostics.projection import Projection
from spatialpanel.diagnostics.refit import Peak
from spatialpanel.diagnostics.scores import SCALE, Scores
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import DENSE_ROWS, Matrix, identity, indicators, stored
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.formula.design import MAIN


@dataclass(frozen=True, eq=False)
class Kronecker:
    """``time`` ⊗ ``space``. On an irregular panel ``time`` is 1 × 1 and ``space`` has all rows."""

    time: Floats
    space: Matrix

    @property
    def T(self) -> Kronecker:
        return Kronecker(self.time.T, self.space.T)

    def __matmul__(self, vector: Floats) -> Floats:
        return (self.time @ (self.space @ vector.reshape(len(self.time), -1).T).T).ravel()


class LeastSquares:
    """A fit without λ or θ, on rows scaled by the roots of their weights."""

    def __init__(self, null: Peak) -> None:
        self.null, self.design, fixed = null, null.model.design, null.model.fixed
        design, panel = self.design, self.design.panel
        matrices = [*design.weights.values(), design.error_weights]
        self._regular = fixed.regular and all(w is None or len(w.blocks) == 1 for w in matrices)
        self._periods = panel.n_periods if self._regular else 1
        self._size = panel.n_rows // self._periods
        self._dense = self._size <= 2 * DENSE_ROWS
        if self._regular:
            self._time = Projection.centring(panel.n_periods, "unit" in fixed.roles)
            self._space = Projection.centring(panel.n_units, "time" in fixed.roles)
        else:
            self._time, self._space = Projection(), Projection.of(fixed, self._dense)
        weights = design.row_weights
        self._root = np.ones(panel.n_rows) if weights is None else np.sqrt(weights)
        self.residuals = self._root * null.residuals

    def weights(self, name: str) -> Kronecker:
        """The matrix that ``lambda`` or ``rho`` multiplies."""
        found = self.design.weights[MAIN] if name == "lambda" else self.design.error_weights
        assert found is not None
        W = found.blocks[0] if self._regular else SpatialLag(found, ()).matrix
        if self.design.row_weights is not None:
            W = sparse.diags_array(self._root) @ W @ sparse.diags_array(1 / self._root)
        return Kronecker(np.eye(self._periods), stored(W, self._dense))

    def derivative(self, name: str) -> Kronecker:
        """Ω_j."""
        panel, eye = self.design.panel, identity(self._size, self._dense)
        if name in ("lambda", "rho"):
            W = self.weights(name)
            return Kronecker(W.time, W.space + W.space.T)
        if name == SCALE:
            return Kronecker(np.eye(self._periods), eye)
        if not self._regular:
            return Kronecker(np.eye(1), stored(self._over_rows(name), self._dense))
        apart = np.abs(panel.clock[:, None] - panel.clock)
        return Kronecker((apart >= 0 if name == "phi" else apart == 1).astype(float), eye)

    def scores(self, names: Sequence[str]) -> Scores:
        """As ``Expansion.scores``; ``lambda``, if it is named, comes first."""
        names, e, sigma2 = (*names, SCALE), self.residuals, self.null.sigma2
        slopes = [self.derivative(name) for name in names]
        variance = np.zeros((len(names),) * 2)
        for i, j in zip(*np.triu_indices(len(names)), strict=True):
            variance[i, j] = variance[j, i] = self._twice(slopes[i], slopes[j]) / 2
        values = np.array([e @ (S @ e) for S in slopes]) / (2 * sigma2) - variance[:, -1]
        hessian = variance.copy()
        if names[0] == "lambda":
            W = self.weights("lambda")
            instrument = self._demeaned(W @ (self._root * self.design.y - e))
            instrument -= self._basis @ (self._basis.T @ instrument)
            values[0] += e @ instrument / sigma2
            for matrix in (variance, hessian):
                matrix[0, 0] += instrument @ instrument / sigma2
            if self.null.model.fixed and not (self._regular and self._space.D is None):
                # Zero where W maps the effects into their own span, as in ``Traces._effects``.
                # The part tr(QWPW′) is already in the instrument, through the estimated effects.
                hessian[0] += [self._once(W, S) - self._twice(W, S) for S in (W, *slopes[1:])]
        return Scores(names, values, variance, hessian)

    def ratio(self, A: Kronecker) -> tuple[float, float, float]:
        """d = e′Ae/e′e with its mean and standard deviation: exact if A is symmetric.

        With M the projection on the m residual dimensions, E d = tr(MA)/m and
        Var d = 2(m tr(MAMA) − tr(MA)²)/(m²(m + 2)) (Cliff and Ord 1972; Moulton and Randolph 1989).
        """
        e, Z = self.residuals, self._basis
        m = self.null.model.n_effective - Z.shape[1]
        inner, square = np.zeros((Z.shape[1],) * 2), self._twice(A, A)
        for j, column in enumerate(Z.T):
            image = self._demeaned(A @ column)
            inner[:, j] = Z.T @ image
            square -= 2 * image @ (A.T @ column)
        square += float((inner * inner.T).sum())
        trace = self._time.trace(A.time) * self._space.trace(A.space) - float(np.trace(inner))
        if m * square - trace**2 <= 1e-10 * trace**2:
            raise ModelError(
                "The statistic has the same value whatever the errors are, as happens when every "
                "unit is an equal neighbour of all others and there are period effects."
            )
        variance = 2 * (m * square - trace**2) / (m**2 * (m + 2))
        return float(e @ (A @ e) / (e @ e)), trace / m, float(np.sqrt(variance))

    @cached_property
    def _basis(self) -> Floats:
        X = self.null.model.fixed.demeaned(self.design.X) * self._root[:, None]
        return np.linalg.qr(X)[0] if X.shape[1] else X

    def _demeaned(self, vector: Floats) -> Floats:
        return self._root * self.null.model.fixed.demeaned(vector / self._root)

    def _once(self, A: Kronecker, B: Kronecker) -> float:
        return self._time.once(A.time, B.time) * self._space.once(A.space, B.space)

    def _twice(self, A: Kronecker, B: Kronecker) -> float:
        return self._time.twice(A.time, B.time) * self._space.twice(A.space, B.space)

    def _over_rows(self, name: str) -> Sparse:
        panel = self.design.panel
        if name == "phi":
            dummies = indicators(panel.unit, panel.n_units, self._root)
            return sparse.csr_array(dummies @ dummies.T)
        earlier = panel.earlier(1)
        later = np.flatnonzero(earlier >= 0)
        back = sparse.csr_array((np.ones(len(later)), (later, earlier[later])), (len(earlier),) * 2)
        return back + back.T
