"""The likelihood of a `Family`.

    ℓ = −(n/2)(log(2π SSR/n) + 1) − ½ log|Ω(θ, κ)| + log|I − Σ λ_j W_j(κ)|

β and σ² are concentrated out, and the search is over λ, θ and κ together. Each part of ℓ is
remembered under the parameters that it depends on, so a step in λ touches no rows and a step in θ
factorises no filter.

Fixed effects are treated as in ``estimators.jacobian``. Where they cannot be transformed away,
the score of each parameter p of B is centred by adding b_p = tr(K⁻¹D′Ω⁻¹ B_p A⁻¹D). With several
parameters b is no gradient, so the scores are solved by climbing ℓ plus a term whose gradient is
b at the last estimate, until that stays put. ℓ itself takes the integral of b along the straight
line from B = 0, which is the standard value when there is one matrix.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from spatialpanel._core.likelihood import retriangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Axis
from spatialpanel.estimators.gram import Reducer
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.lags.axes import Free
from spatialpanel.estimators.lags.decays import ERRORS, RESPONSE
from spatialpanel.estimators.lags.family import Family
from spatialpanel.estimators.lags.filter import Filter
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probing import effect_probes
from spatialpanel.estimators.sample import Sample, reduce_rows
from spatialpanel.linalg import Singular
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.progress import step

#: The numbers that the remembered models may hold between them.
_MEMORY = 30_000_000


@dataclass(frozen=True, eq=False)
class Stage:
    """The model at one κ, with its rows reduced."""

    model: Model
    sample: Sample  #: of [X, W_1 y, ..., W_m y, y]

    @cached_property
    def _reducer(self) -> Reducer:
        return Reducer(self.model.errors.layout, self.sample.values, self.model.restricted)

    def reduce(self, theta: Floats) -> tuple[Floats | None, float]:
        """The triangle under Π, and log|Ω| but for the error filter."""
        errors = self.model.errors
        if len(theta):
            gram, logdet = self._reducer(errors.unpack(theta))
            return retriangle(gram, self.sample.triangle), logdet
        if self.model.design.row_weights is None:
            return self.sample.triangle, 0.0
        return self.sample.triangle, errors.at([]).strata[0].model.logdet(self.model.restricted)


class Likelihood:
    """ℓ as a function of the coordinates x of λ, θ and κ."""

    def __init__(self, family: Family) -> None:
        self.family, base = family, family.base
        self.n, self._k, self._m = base.n_effective, len(base.design.columns), len(family.lags)
        links = sum(b.nnz for w in base.design.weights.values() for b in w.blocks)
        size = 3 * base.design.panel.n_rows * (self._k + self._m + 1) + 4 * links
        self._stage = lru_cache(int(np.clip(_MEMORY // size, 2, 64)))(self._make_stage)
        self._filters: dict[float, Filter] = {}
        self._reduced: dict[bytes, tuple[Floats | None, float]] = {}
        own, self._mix = _lag_axes(family)
        self.axes: list[Axis] = [*own, *family.axes]
        self._share, self._lost, self.adjusted = 1.0, 0, False
        if base.restricted:
            separable, roles = base.errors.separable, base.fixed.roles
            periods = base.design.panel.n_periods
            self._share -= (separable and "unit" in roles) / periods
            exact = separable and ("time" not in roles or family.row_sums is not None)
            self._lost = round(self._share * periods) if exact and "time" in roles else 0
            self.adjusted = bool(self._m) and not exact

    def values(self, x: Floats) -> Floats:
        values = np.array([axis.value(at) for axis, at in zip(self.axes, x, strict=True)])
        values[: self._m] -= self._mix @ values[: self._m]
        return values

    def stage(self, kappa: Floats) -> Stage:
        return self._stage(tuple(kappa))

    def _make_stage(self, kappa: tuple[float, ...]) -> Stage:
        family = self.family
        model = family.at(np.array(kappa))
        design = model.design
        columns = [design.X, *(w.lag(design.y) for w in family.matrices(design)), design.y]
        names = [*(c.name for c in design.columns), *(lag.text for lag in family.lags)]
        orthonormal = bool(model.errors.parameters)
        return Stage(
            model, reduce_rows(columns, [*names, design.response], model.fixed, orthonormal)
        )

    def filter(self, kappa: Floats) -> Filter:
        state = self.family.lag_state(kappa)
        if state not in self._filters:
            # A difference stencil visits three decays.
            self._filters = dict(list(self._filters.items())[-2:])
            self._filters[state] = Filter(self.family.matrices(self.stage(kappa).model.design))
        return self._filters[state]

    def reduced(self, theta: Floats, kappa: Floats) -> tuple[Floats | None, float]:
        """The triangle under Π, and all of ℓ's terms in Ω alone; None where ℓ has no peak."""
        key = theta.tobytes() + kappa.tobytes()
        if key not in self._reduced:
            step(f"searching the likelihood, evaluation {len(self._reduced) + 1}")
            self._reduced[key] = self._reduce(theta, kappa)
        return self._reduced[key]

    def _reduce(self, theta: Floats, kappa: Floats) -> tuple[Floats | None, float]:
        try:
            stage = self.stage(kappa)
        except ModelError:
            if not self._reduced:
                raise
            return None, -np.inf  # An extreme decay or variance can make columns collinear.
        jacobian = self._error_filter(stage.model, theta)
        try:
            r, logdet = stage.reduce(theta) if np.isfinite(jacobian) else (None, 0.0)
        except (Singular, np.linalg.LinAlgError):
            return None, -np.inf
        return r, self._share * jacobian - logdet / 2

    def _error_filter(self, model: Model, theta: Floats) -> float:
        """log|I − ρM|. An estimated M serves too few values of ρ to repay its eigenvalues."""
        second, rho = model.errors.weights, model.errors.unpack(theta).rho
        if second is None or model.errors.spec.spatial != "sar":
            return 0.0
        if self.family.slot(ERRORS) is None:
            return second.logdet(rho)
        return Filter([second.weights]).logdet(np.array([rho]))

    def ssr(self, r: Floats, lam: Floats) -> float:
        gap = r[self._k :, -1] - r[self._k :, self._k : -1] @ lam
        return float(gap @ gap)

    def __call__(self, x: Floats) -> float:
        """ℓ, but for the integral of b."""
        lam, theta, kappa = self.family.split(self.values(x))
        r, value = self.reduced(theta, kappa)
        if r is None or not np.isfinite(jacobian := self.filter(kappa).logdet(lam)):
            return -np.inf
        value += self._share * jacobian
        if self._lost and self.family.row_sums is not None:
            value -= self._lost * np.log1p(-lam @ self.family.row_sums)
        return float(value - self.n / 2 * (np.log(2 * np.pi * self.ssr(r, lam) / self.n) + 1))

    def guess(self, x: Floats) -> Floats:
        """x with a fair λ for its θ and κ: the best if log|A| were quadratic, and inside."""
        _, theta, kappa = self.family.split(self.values(x))
        r, k, m = self.reduced(theta, kappa)[0], self._k, self._m
        if r is None or not m:
            return x
        gram, own = r[k:, k:].T @ r[k:, k:], self.filter(kappa)
        lam: Floats = np.zeros(m)
        for _ in range(6):
            penalty = self._share * self.ssr(r, lam) / self.n * own.curvature
            lam[:] = np.linalg.solve(gram[:m, :m] + penalty, gram[:m, m])
        floor = 0.95 * self.axes[0].value(self.axes[0].limits[0])
        while lam[0] < floor or not own.admissible(lam / 0.95):
            lam *= 0.9
        lam += self._mix @ lam
        return np.array([*(self.axes[j].coordinate(lam[j]) for j in range(m)), *x[m:]])

    def _soaked(self, x: Floats) -> tuple[SpatialLag, Floats, Floats]:
        """B on a stratum's rows, and two matrices with b_p = Σ left ∘ (B_p A⁻¹ right)."""
        lam, theta, kappa = self.family.split(self.values(x))
        model = self.family.with_lag(self.stage(kappa).model, lam)
        covariance, z = model.errors.at(theta), effect_probes(model)
        left = sum(s.copies * s.model.through_effects(z)[0] for s in covariance.kept(True))
        return model.layer_lag, np.asarray(left), covariance.layout.within.spread(z)

    def centred(self, centre: Floats) -> Callable[[Floats], float]:
        """ℓ plus a term, linear in B, whose gradient at ``centre`` is b."""
        lag, left, right = self._soaked(centre)
        right, family, slopes = lag.solve(1.0, right), self.family, dict[float, Floats]()

        def objective(x: Floats) -> float:
            if not np.isfinite(value := self(x)):
                return value
            lam, _, kappa = family.split(self.values(x))
            if (state := family.lag_state(kappa)) not in slopes:
                model = self.stage(kappa).model
                lags = map(partial(on_layer, model), family.matrices(model.design))
                slopes[state] = np.array([(left * each.lag(right)).sum() for each in lags])
            return value + float(lam @ slopes[state])

        return objective

    def height(self, x: Floats) -> float:
        """ℓ in full. The quadrature's nodes crowd towards B itself, where a pole may be near."""
        if not self.adjusted:
            return self(x)
        lag, left, right = self._soaked(x)
        nodes, weights = np.polynomial.legendre.leggauss(12)
        t = (nodes + 1) / 2
        b = [(left * lag.multiply(s, right)).sum() for s in 1 - t**2]
        return self(x) + float(weights * t @ b)


def _lag_axes(family: Family) -> tuple[list[Free], Floats]:
    """The axes, and the matrix M for which they measure λ + Mλ."""
    axes = [Free(1.0 / norm) for norm in Filter(family.matrices(family.base.design)).norms]
    mix, sums = np.zeros((len(axes), len(axes))), family.row_sums
    if axes and sums is not None and sums[-1] > 0:
        # Period effects cancel the pole at Σ c_j λ_j = 1, so that sum gets an axis of its own.
        axes[-1], mix[-1, :-1] = Free(1.0 / sums[-1], highest=1.0 / sums[-1]), sums[:-1] / sums[-1]
    if family.slot(RESPONSE) is not None:
        # As the weights flatten, λ's range reaches down to 1 − N, where A is nearly zero but for
        # the period's mean. The likelihood has a ridge there on which β and σ² shrink to nothing.
        axes[0] = replace(axes[0], reach=1.0, lowest=-1.0)
    return axes, mix


def on_layer(model: Model, weights: PanelWeights) -> SpatialLag:
    """A matrix on the rows of one of the model's strata."""
    lag = SpatialLag.build(weights)
    return lag.period if model.errors.separable else lag
