"""Stationary AR(1) within units, ν_t = ψ ν_{t−1} + ε_t, with unit innovation variance."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.algebra import indicators


class Serial:
    """The covariance V of rows in time order. Gaps are allowed (Baltagi and Wu 1999)."""

    def __init__(self, unit: Integers, clock: Integers) -> None:
        self.unit, self.clock = unit, clock
        order = np.argsort(unit, kind="stable")
        follows = unit[order[1:]] == unit[order[:-1]]
        self.later, self.earlier = order[1:][follows], order[:-1][follows]

    def steps(self, psi: float) -> tuple[Floats, Floats]:
        """Prais–Winsten: each row's scale, and for each of ``later`` the weight of its past."""
        carried = psi ** (self.clock[self.later] - self.clock[self.earlier])
        scale = np.full(len(self.unit), np.sqrt(1.0 - psi**2))
        scale[self.later] /= np.sqrt(1.0 - carried**2)
        return scale, carried

    def root(self, psi: float) -> Sparse:
        """The triangular C with C′C = V⁻¹."""
        scale, carried = self.steps(psi)
        shape = (len(scale), len(scale))
        past = sparse.csr_array((carried * scale[self.later], (self.later, self.earlier)), shape)
        return sparse.diags_array(scale, format="csr") - past

    def logdet(self, psi: float) -> float:
        return float(-2.0 * np.log(self.steps(psi)[0]).sum())

    def covariance(self, psi: float) -> Sparse:
        pairs = self._pairs
        values = psi ** np.abs(self.clock[pairs.row] - self.clock[pairs.col]) / (1.0 - psi**2)
        return sparse.csr_array((values, (pairs.row, pairs.col)), pairs.shape)

    @cached_property
    def _pairs(self) -> Sparse:
        dummies = indicators(self.unit, int(self.unit.max()) + 1)
        return (dummies @ dummies.T).tocoo()
