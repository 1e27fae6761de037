"""The bias from the response's past (Nickell 1981), with any factors in place of a constant.

Removing the factors mixes each unit's errors over time, by the projection P. Write the level
equation as Φ(L) z_t = u_t + ..., and a regressor as a(L) W^s z_t. Its score has the mean

    −Σ_{h≥1} p_h · [x^h] a(x) tr W^s Φ(x)⁻¹,    p_h = Σ_t P[t, t − h],

as in Moon and Weidner (2017), Shi and Lee (2017) and De Vos and Everaert (2021). A spatial
filter on the errors is a similarity transformation inside the trace, and so drops out.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.dynamic.roots import main_lag
from spatialpanel.estimators.dynamic.terms import Dynamics, NotLinear, dynamics
from spatialpanel.estimators.factors.spectrum import spectral_rule
from spatialpanel.estimators.model import Model


@dataclass(frozen=True, eq=False)
class Feedback:
    terms: Dynamics
    overlaps: Floats  #: p_h
    nodes: Any
    weights: Any

    @classmethod
    def build(cls, model: Model, overlaps: Floats, units: int, centred: bool) -> Feedback:
        """The errors span ``units`` dimensions; if ``centred``, their mean is not among them."""
        advice = "Pass correction='none' for the uncorrected fit."
        try:
            terms = dynamics(model.design)
        except NotLinear as reason:
            raise ModelError(f"The bias cannot be corrected: {reason} {advice}") from None
        lag = main_lag(model, terms)
        if lag is None:
            return cls(terms, overlaps, np.zeros(1), np.full(1, float(units)))
        if len(lag.filters) > 1 or not model.design.panel.balanced:
            raise ModelError(
                "The bias correction of a dynamic model with common factors and a spatial lag of "
                f"the response does not cover an unbalanced panel, or a W that varies. {advice}"
            )
        nodes, weights = spectral_rule(lag.filters[0].matrix, model.seed)
        if centred and lag.row_sum is not None:
            nodes, weights = np.append(nodes, lag.row_sum), np.append(weights, -1.0)
        return cls(terms, overlaps, nodes, weights * units / weights.sum())

    def bias(self, values: Floats) -> Floats:
        """Minus the scores' mean."""
        terms, omega, size = self.terms, self.nodes, len(self.overlaps)
        level = terms.level(values)
        steps = (level.tau[:, None] + level.eta[:, None] * omega) / (1.0 - level.delta * omega)
        recent = np.zeros_like(steps)
        recent[0] = 1.0 / (1.0 - level.delta * omega)
        traces, weights = np.empty((size, 2)), np.array([self.weights, self.weights * omega])
        for h in range(size):
            traces[h] = (weights @ recent[0]).real
            recent = np.vstack([(steps * recent).sum(axis=0), recent[:-1]])

        def total(polynomial: Floats, spatial: int) -> float:
            return float(self.overlaps[1:] @ np.convolve(polynomial, traces[:, spatial])[1:size])

        out = np.zeros(len(values))
        for j, spatial, lags in zip(terms.columns, terms.spatial, terms.lags, strict=True):
            out[j] = total(lags, int(spatial))
        if terms.lam is not None:
            out[terms.lam] = total(terms.response, 1)
        return out

    def slope(self, values: Floats) -> Floats:
        """The derivative of ``bias``. It is symmetric, since that is a gradient."""
        out = np.zeros((len(values),) * 2)
        for j, size in enumerate(np.abs(self.terms.gradient(len(values))).max(axis=0)):
            if size:
                step = np.eye(len(values))[j] * 1e-6 / size
                out[j] = (self.bias(values + step) - self.bias(values - step)) / (2 * step[j])
        return (out + out.T) / 2
