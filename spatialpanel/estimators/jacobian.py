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

    def sharpen(self, covariance: Covariance) -> None:
        """Improve the whole curve, because anchoring it does not make the search settle."""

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

    def _integrand(self, xs: Floats, covariance: Covariance) -> Floats:
        """b dλ/dx. On the logit scale it levels off towards the poles."""
        (left, right), axis, lag = self._soaked(covariance), self.axis, self._model.layer_lag
        return np.array(
            [axis.slope(x) * np.vdot(left, lag.multiply(axis.value(x), right)) for x in xs]
        )

    def sharpen(self, covariance: Covariance) -> None:
        """Integrate b itself. The first curve takes it to be a share of tr G, which is far off
        where the effects soak up W's leading eigenvectors."""
        axis, (values, rough) = self.axis, self.lag.table(self.axis)
        xs = np.array([axis.coordinate(value) for value in values])
        b = np.polynomial.Chebyshev.interpolate(self._integrand, 40, xs[[0, -1]], (covariance,))
        table = self.share * rough + b.integ(lbnd=axis.coordinate(0.0))(xs)
        self.curve = Curve(table, axis.lower, axis.upper, axis.reach)

    def height(self, value: float, covariance: Covariance) -> float:
        """By Gauss–Legendre quadrature."""
        start, end = self.axis.coordinate(0.0), self.axis.coordinate(value)
        nodes, weights = np.polynomial.legendre.leggauss(4 + int(abs(end - start)))
        half = (end - start) / 2
        integral = half * weights @ self._integrand(start + half * (nodes + 1), covariance)
        return float(self.share * self.lag.derivatives(value)[0] + integral)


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
