"""The wild bootstrap's errors: u* = F (s ∘ e), with random signs s.

FF′ = Ω, and e is F⁻¹û scaled up for what the fit has taken out of each row. So each row keeps its
own variance, and the draws have the fitted correlation in space and time, random effects included.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.whiten import Whitener
from spatialpanel.estimators.strata import Covariance
from spatialpanel.simulation.fitted import whitened


@dataclass(frozen=True, eq=False)
class Wild:
    model: Model
    theta: Floats
    scale: Floats
    innovations: Floats  #: e

    @classmethod
    def of(cls, model: Model, theta: Floats, residuals: Floats, lost: float) -> Wild:
        """``lost`` counts the degrees of freedom that the residuals lack."""
        kept = _kept(model)
        free = max(len(kept) - lost, 1.0)
        scale = np.sqrt(kept.sum() / free / np.where(kept > 1e-9, kept, np.inf))
        return cls(model, theta, scale, scale * whitened(model, theta, residuals))

    def signs(self, rng: np.random.Generator) -> Floats:
        return 2.0 * rng.integers(2, size=len(self.scale)) - 1.0

    def errors(self, signs: Floats) -> Floats:
        """F = ΩF⁻ᵀ."""
        covariance, whitener = self._operators
        return covariance.apply(whitener.transposed(signs * self.innovations))

    @cached_property
    def _operators(self) -> tuple[Covariance, Whitener]:
        covariance = replace(self.model.errors).at(self.theta)
        return covariance, Whitener(covariance)


def _kept(model: Model) -> Floats:
    """One less each row's leverage in the fixed effects.

    It is exact for one grouping, with or without trends, and for two in a balanced panel.
    """
    shares: dict[str, Floats] = {}
    for d in model.fixed.dummies:
        own = d.gain[d.grouping.codes] * (1.0 if d.slope is None else d.slope**2)
        shares[d.grouping.name] = shares.get(d.grouping.name, 1.0) - model.weighted(own)
    return np.asarray(np.prod([np.ones(model.design.panel.n_rows), *shares.values()], axis=0))
