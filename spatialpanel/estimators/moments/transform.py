"""The transformation that makes the errors white: a spatial filter, then quasi-demeaning."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.moments.iv import REDUNDANT
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.robust.whiten import lanczos_inverse_root
from spatialpanel.estimators.sample import stack

_EXACT = 1e-12


@dataclass(frozen=True, eq=False)
class Transform:
    """η = Σ^(−1/2) F u, where F is I − ρM or (I + ρM)⁻¹ and σ²Σ is the covariance of Fu."""

    rows: Rows
    rho: float = 0.0
    phi: tuple[float, ...] = ()

    @property
    def redundant(self) -> float:
        """How well linear dependence among columns survives; Lanczos is only nearly linear."""
        return REDUNDANT if self.closed_form else 1e-6

    @property
    def closed_form(self) -> bool:
        """Whether Σ^(−1/2) only scales the unit means."""
        random = self.rows.model.design.random
        return len(random) < 2 and all(self.rows.M is None or e.spatial == "same" for e in random)

    def whiten(self, values: Floats) -> Floats:
        return self.shrink(self.filter(values))

    def filter(self, values: Floats, transpose: bool = False) -> Floats:
        return self._spatial(values, transpose, "sma", _EXACT)

    def unfilter(self, values: Floats, transpose: bool = False, error: float = _EXACT) -> Floats:
        return self._spatial(values, transpose, "sar", error)

    def _spatial(self, values: Floats, transpose: bool, inverted: str, error: float) -> Floats:
        if self.rows.M is None or not values.size:
            return values
        process = self.rows.model.errors.spec.spatial
        rho = self.rho if process == "sar" else -self.rho
        if process == inverted:
            return self.rows.solve(rho, values, transpose, error)
        out = self.rows.lag(values, transpose)
        out *= -rho
        out += values
        return out

    def shrink(self, values: Floats) -> Floats:
        """Σ^(−1/2) values. For unit effects it takes 1 − (1 + φT_i)^(−1/2) of each mean."""
        if not any(self.phi) or not values.size:
            return values
        if not self.closed_form:
            return lanczos_inverse_root(self._spread, stack([values])).reshape(values.shape)
        gain = (1 - self.kept) / self.rows.unit_sizes
        return self.rows.swept(values, self.rows.model.design.panel.unit, gain)

    @cached_property
    def kept(self) -> Floats:
        """The share of each unit's mean that the closed form keeps."""
        return 1 / np.sqrt(1 + self.phi[0] * self.rows.unit_sizes)

    def root(self, values: Floats) -> Floats:
        """Σ^(1/2) values."""
        if not any(self.phi) or not values.size:
            return values
        if not self.closed_form:
            return self._spread(self.shrink(values))
        gain = (1 - 1 / self.kept) / self.rows.unit_sizes
        return self.rows.swept(values, self.rows.model.design.panel.unit, gain)

    def _spread(self, values: Floats) -> Floats:
        """Σ values."""
        out = values
        for phi, effect in zip(self.phi, self.rows.model.design.random, strict=True):
            outside = effect.spatial == "none"
            inner = self.filter(values, transpose=True) if outside else values
            gain = np.full(len(effect.grouping.levels), phi)
            shared = inner - self.rows.swept(inner, effect.grouping.codes, gain)
            out = out + (self.filter(shared) if outside else shared)
        return out
