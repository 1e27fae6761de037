"""The rows on which an equation's traces are taken."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.algebra import Factoriser
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probing import effect_probes


@dataclass(frozen=True, eq=False)
class Layer:
    """One period, if the transformed panel is ``copies`` of it; and else all the rows.

    Q removes the fixed effects. With ``correction="none"`` it is I, as in a fit with dummies.
    """

    model: Model

    @property
    def separable(self) -> bool:
        return self.model.errors.separable

    @property
    def copies(self) -> int:
        model = self.model
        lost = model.restricted and "unit" in model.fixed.roles
        return model.design.panel.n_periods - lost if self.separable else 1

    @property
    def centred(self) -> bool:
        """Whether Q takes out the period's mean."""
        return self.separable and self.model.restricted and "time" in self.model.fixed.roles

    def lag(self, whole: SpatialLag) -> SpatialLag:
        return whole.period if self.separable else whole

    def project(self, values: Floats) -> Floats:
        """Q values."""
        if self.separable or not self.model.restricted:
            return values - values.mean(axis=0) if self.centred else values
        return self.model.fixed.demeaned(values)

    def trace(self, whole: SpatialLag) -> float:
        """tr QW = −tr (D′D)⁻¹D′WD, over all the rows."""
        if self.separable or not self.model.restricted:
            W = whole.weights.blocks[0]
            return -self.copies * float(W.sum()) / W.shape[0] if self.centred else 0.0
        D, z = self.model.fixed.matrix, effect_probes(self.model)
        return -float(np.vdot(z, Factoriser()(D.T @ D).solve(D.T @ (whole.matrix @ D) @ z)))
