"""The bias of the conditional scores when T is large, from traces alone.

Write the level equation as Φ(L) z_t = u_t + ..., with Φ(x) = (1 − τ(x)) I − (δ + η(x)) W, and
a regressor as a(L) W^s z_t. Let f(x) = a(x) tr W^s Φ(x)⁻¹. The regressor's score has the mean

    −(f(1) − f(ψ)).

Unit effects bring in f(1), the long-run response to an error. Without serial errors f(ψ) = f(0)
is the static part, which the likelihood has already removed, and the whole is the bias of Yu,
de Jong and Lee (2008). With AR(1) errors, Σ_h ψ^h of the responses is the covariance of the
first regressor with the first error, which the likelihood ignores. That term needs a process
that began long before the sample, and is there without unit effects too.

Time effects take the mean's share out of each trace. For a row-standardised W that is the
eigenvalue 1, as in Lee and Yu's (2010) transformation.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyval

from spatialpanel._typing import Floats
from spatialpanel.estimators.dynamic.roots import Roots, largest_root
from spatialpanel.estimators.dynamic.terms import Dynamics, Level
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.strata import Covariance
from spatialpanel.panel.layout import Panel

_STEP = 1e-6


def holes(panel: Panel) -> str | None:
    """Missing rows or periods, in words that follow "does not cover"."""
    if not panel.balanced:
        return "an unbalanced panel"
    gaps = np.flatnonzero(np.diff(panel.clock) > 1)
    return f"the gap in time after {panel.periods[gaps[0]]}" if len(gaps) else None


def irregularity(model: Model, lag: SpatialLag | None) -> str | None:
    """What puts the panel outside the large-T theory, to follow "does not cover"."""
    if reason := holes(model.design.panel):
        return reason
    if model.design.row_weights is not None:
        return "observation weights"
    if not model.fixed.regular:
        return "trends, or fixed effects other than those of units and periods"
    if not model.errors.separable or (lag is not None and len(lag.filters) > 1):
        return "weights that vary over time"
    return None


def score_bias(model: Model, terms: Dynamics, lag: SpatialLag | None, values: Floats) -> Floats:
    """Minus the scores' mean, on the scale of the likelihood that ``model`` has."""
    level = terms.level(values)
    at = model.errors.at(values[len(values) - len(model.errors.parameters) :])
    absorbed = "unit" in model.fixed.roles
    bias = np.zeros(len(values))
    for sign, x in ((1.0, float(absorbed)), (-1.0, at.theta.psi)):
        traces = _traces(model, level, lag, at, x)
        bias[terms.columns] += sign * polyval(x, terms.lags.T) * traces[terms.spatial.astype(int)]
        if terms.lam is not None:
            bias[terms.lam] += sign * polyval(x, terms.response) * traces[1]
    # The papers divide by an information matrix of T periods, and this one counts T − 1.
    return bias * (1.0 - absorbed / model.design.panel.n_periods)


class LargeT:
    """`score_bias` as a function to be solved for, which AR(1) errors call for.

    τ and ψ can nearly replace each other, so the likelihood is far from quadratic and one
    scoring step leaves much of the bias.
    """

    def __init__(self, model: Model, terms: Dynamics, lag: SpatialLag | None) -> None:
        self._model, self._terms, self._lag = model, terms, lag
        self._roots = [] if lag is None else [Roots(lag.filters[0])]

    def covers(self, values: Floats) -> bool:
        return largest_root(self._terms.level(values), self._roots)[0] < 0.999

    def bias(self, values: Floats) -> Floats:
        return score_bias(self._model, self._terms, self._lag, values)

    def slope(self, values: Floats) -> Floats:
        """By differences, with steps that move the roots alike whatever the scales."""
        order, top = self._terms.order, self._roots[0].top if self._roots else 1.0
        reach = np.repeat([top, 1.0, top], [1, order, order]) @ np.abs(
            self._terms.gradient(len(values))
        )
        reach[-1] = 1.0  # ψ
        out, here = np.zeros((len(values),) * 2), self.bias(values)
        for j in np.flatnonzero(reach):
            step = _STEP / reach[j]
            out[:, j] = (self.bias(values + step * np.eye(len(values))[j]) - here) / step
        return out

    def excess(self, values: Floats) -> Floats:
        """The scores' variance beyond minus their Hessian, which for large T is −∂b/∂(β, λ)."""
        slope = self.slope(values)
        slope[:, -1] = 0.0
        return -(slope + slope.T) / 2


def _traces(model: Model, level: Level, lag: SpatialLag | None, at: Covariance, x: float) -> Floats:
    """tr Φ(x)⁻¹ and tr WΦ(x)⁻¹, less what time effects absorb. Φ is a filter at κ, rescaled."""
    own = 1.0 - x * polyval(x, level.tau)
    by_time, size = "time" in model.fixed.roles, model.design.panel.n_units
    if lag is None:
        return np.array([(size - by_time) / own, 0.0])
    kappa, single = float((level.delta + x * polyval(x, level.eta)) / own), lag.period
    trace = -single.derivatives(kappa)[1]
    if by_time and single.row_sum is not None:
        trace -= single.row_sum / (1.0 - kappa * single.row_sum)
    elif by_time:
        spread = single.multiply(kappa, np.ones((size, 1)))
        trace -= at.strata[0].model.effects(spread).item()
    return np.array([size - by_time + kappa * trace, trace]) / own
