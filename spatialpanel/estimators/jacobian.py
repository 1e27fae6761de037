"""The log-Jacobian terms of the likelihood, and their correction for fixed effects.

The search runs on cheap curves; ``anchor`` makes a curve exact at the current estimate.

With ``correction="auto"`` the score of λ is centred on its expectation: −tr G becomes
−tr G + b, where b = tr(K⁻¹D′Ω⁻¹GD) is the part of G that the fixed effects soak up. Where W
maps the span of D into itself this is Lee and Yu's (2010) transformation exactly. Elsewhere it
subtracts the direct estimator's analytic bias, evaluated at the corrected estimate.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from spatialpanel._core.likelihood import Curve
from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probing import effect_probes
from spatialpanel.estimators.strata import Covariance


class Jacobian:
    """share · log|I − λW| − lost · log(1 − cλ), where c is the row sum of W."""

    def __init__(self, lag: SpatialLag, wide: bool, share: float, lost: int = 0) -> None:
        self.lag, self.share, self.lost = lag, share, lost
        self.axis = Interval(*lag.bounds(wide))
        self._row_sum = (lag.row_sum or 0.0) if lost else 0.0

    @cached_property
    def curve(self) -> Curve:
        axis = self.axis
        values, rough = self.lag.table(axis)
        table = self._rough_share * rough
        if self.lost:
            table -= self.lost * np.log1p(-self._row_sum * values)
        return Curve(table, axis.lower, axis.upper, axis.reach)

    @property
    def _rough_share(self) -> float:
        return self.share

    def exact(self, value: float, covariance: Covariance) -> Floats:
        """The term's value and first two derivatives."""
        out = self.share * self.lag.derivatives(value)
        if self.lost:
            g = self._row_sum / (1.0 - self._row_sum * value)
            out += self.lost * np.array([-np.log1p(-self._row_sum * value), g, g * g])
        return out

    def anchor(self, value: float, covariance: Covariance) -> None:
        self.curve.anchor(value, *self.exact(value, covariance))

    def height(self, value: float, covariance: Covariance) -> float:
        return float(self.exact(value, covariance)[0])


class AdjustedJacobian(Jacobian):
    """share · log|I − λW| + ∫₀^λ b, where b has no closed form."""

    def __init__(self, model: Model, wide: bool, share: float) -> None:
        assert model.lag is not None
        super().__init__(model.lag, wide, share)
        self._model = model

    @property
    def _rough_share(self) -> float:
        return self._model.n_effective / self.lag.size

    @cached_property
    def _probes(self) -> Floats:
        return effect_probes(self._model)

    def _soaked(self, covariance: Covariance) -> tuple[Floats, Floats]:
        """Two matrices, left and right, with b = Σ left ∘ (G right)."""
        strata = covariance.kept(restricted=True)
        left = sum(s.copies * s.model.through_effects(self._probes)[0] for s in strata)
        return np.asarray(left), covariance.layout.within.spread(self._probes)

    def exact(self, value: float, covariance: Covariance) -> Floats:
        left, right = self._soaked(covariance)
        once = self._model.layer_lag.multiply(value, right)
        twice = self._model.layer_lag.multiply(value, once)
        _, f1, f2 = self.share * self.lag.derivatives(value)
        # The level does not move the peak, and ``height`` supplies it at the end.
        return np.array([self.curve(value), f1 + np.vdot(left, once), f2 + np.vdot(left, twice)])

    def height(self, value: float, covariance: Covariance) -> float:
        """By Gauss–Legendre quadrature on the logit scale, where b is flat towards its poles."""
        left, right = self._soaked(covariance)
        axis, lag = self.axis, self._model.layer_lag
        start, end = axis.coordinate(0.0), axis.coordinate(value)
        total = self.share * float(self.lag.derivatives(value)[0])
        nodes, weights = np.polynomial.legendre.leggauss(4 + int(abs(end - start)))
        for node, weight in zip(nodes, weights, strict=True):
            x = start + (end - start) * (node + 1) / 2
            soaked = np.vdot(left, lag.multiply(axis.value(x), right))
            total += weight * (end - start) / 2 * axis.slope(x) * soaked
        return float(total)


def lag_jacobian(model: Model, wide: bool, share: float) -> Jacobian | None:
    """The term for λ; ``share`` is that of the strata which the likelihood covers."""
    if model.lag is None:
        return None
    if not model.restricted:
        return Jacobian(model.lag, wide, share)
    if not transforms_exactly(model):
        return AdjustedJacobian(model, wide, share)
    lost = round(share * model.design.panel.n_periods) if "time" in model.fixed.roles else 0
    return Jacobian(model.lag, wide, share, lost)


def transforms_exactly(model: Model) -> bool:
    """Whether the fixed effects can be transformed away, with a Jacobian in closed form."""
    if model.lag is None:
        return True
    by_time = "time" in model.fixed.roles
    return model.errors.separable and (not by_time or model.lag.row_sum is not None)
