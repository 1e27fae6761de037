"""Bias correction: the scores are centred on their means, and then set to zero.

Write A = I − λW, B = I − ρW, and G for BWA⁻¹B⁻¹ (λ) or WB⁻¹ (ρ). The residuals are the errors
less T − T* directions in time and N − N* directions across units. So SSR has N*T* degrees of
freedom, and a spatial score has the mean T*(tr G − tr C′GC), where C spans the latter:

- the loadings of estimated factors (Shi and Lee 2017);
- B1, under time effects (Lee and Yu 2010);
- a = (BA)′⁻¹1, if the response's average is a factor. That average is a′ε_t/N plus other terms,
  so removing it leaves no a′ε. The result is the score of the likelihood given the average,
  which has the further term ½T* log a′a. Without it λ is biased down by order 1/N.

`feedback` adds the bias of dynamic models, and `_unequal_variances` that of Bai (2009).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.factors.feedback import Feedback
from spatialpanel.estimators.factors.observed import overlaps
from spatialpanel.estimators.factors.peaks import (
    MAX_STEPS,
    SETTLED,
    Height,
    equilibrated,
    height,
    on_boundary,
    trials,
    uphill,
)
from spatialpanel.estimators.factors.surface import Point, Surface


def multiply(surface: Surface, x: Floats, j: int, values: Floats, flip: bool = False) -> Floats:
    """G values, or G′ values, for the parameter at ``j``; on all rows or on one period's."""
    lag, errors = dict(surface.spatial)[j], surface.model.errors.weights
    if len(values) < lag.size:
        lag, errors = lag.period, errors and errors.period
    if errors is None or errors.weights.blocks[0] is lag.weights.blocks[0]:
        return lag.multiply(float(x[j]), values, flip)
    rho = float(x[-1])
    if flip:
        filtered = values - rho * errors.lag(values, True)
        return errors.solve(rho, lag.multiply(float(x[j]), filtered, True), True)
    values = lag.multiply(float(x[j]), errors.solve(rho, values))
    return values - rho * errors.lag(values)


def diagonal(surface: Surface, x: Floats, j: int) -> Floats:
    """The diagonal of W(I − x_j W)⁻¹, on all rows."""
    lag = dict(surface.spatial)[j]
    blocks = [single.diagonal(float(x[j])) for single in lag.filters]
    return np.concatenate([blocks[b] for b in lag.weights.block_of])


@dataclass(frozen=True, eq=False)
class Correction:
    """The centred scores. Estimated factors and loadings enter their means as at ``start``."""

    surface: Surface
    start: Point

    @property
    def count(self) -> int:
        return 0 if self.start.components is None else len(self.start.components.sizes)

    @property
    def centred(self) -> bool:
        """Whether the units' mean error is lost, to time effects or to the response's average."""
        common = self.surface.model.design.common
        return self.surface.by_time or (common is not None and common.response)

    @property
    def units(self) -> int:
        """N*."""
        return self.surface.observed.panel.n_units - self.centred - self.count

    @cached_property
    def share(self) -> float:
        """T*/T."""
        observed = self.surface.observed
        return float((observed.left - self.count).sum() / observed.panel.n_rows)

    @property
    def rows(self) -> float:
        """N*T*."""
        panel = self.surface.observed.panel
        return self.share * panel.n_rows * self.units / panel.n_units

    @cached_property
    def _feedback(self) -> Feedback | None:
        model, basis = self.surface.model, self.surface.observed.basis
        if not any(column.dynamic for column in model.design.columns):
            return None
        if self.start.components is not None:
            basis = np.hstack([basis[0], self.start.components.factors])[None]
        found = overlaps(basis, model.design.panel.clock)
        return Feedback.build(model, found, self.units, self.centred)

    @cached_property
    def _unequal_variances(self) -> Floats:
        """Minus the mean of −½∂SSR/∂x when variances differ between units, or between periods.

        For units it is tr[Σ M_C Z′F S⁻¹C′], with Σ their sums of squares: Bai's (2009) B, and by
        symmetry his C. Both vanish under equal variances.
        """
        found, total = self.start.components, np.zeros(len(self.start.x))
        if found is None:
            return total
        surface, F, C = self.surface, found.factors, found.loadings
        Z, squares = surface.grid(self.start.slopes), surface.grid(self.start.errors) ** 2
        known = (surface.observed.basis[0] ** 2).sum(axis=1)
        for own, along, sums, leverage in (
            (C, Z.swapaxes(1, 2) @ F, squares.sum(axis=0), 0.0),
            (F, Z @ C, squares.sum(axis=1), known),
        ):
            # Residuals are smaller where the leverage is high, which is no heteroskedasticity.
            variances = sums / np.maximum(1.0 - leverage - (own**2).sum(axis=1), 0.1)
            along = along - own @ (own.T @ along)
            total += np.einsum("aik,ik->a", along, variances[:, None] * own / found.sizes)
        return total

    def at(self, point: Point) -> Height:
        surface, x = self.surface, point.x
        found = height(surface, point, self.rows, self.share)
        gradient = found.gradient + self._unequal_variances * self.rows / point.ssr
        information = found.information
        for j, _ in surface.spatial:
            soaked, slope = self._soaked(x, j)
            gradient[j] += soaked
            information[j, j] -= slope
        if self._feedback is not None:
            values, basis = surface.to_values @ x, surface.to_values
            with np.errstate(over="ignore", invalid="ignore"):
                gradient += basis.T @ self._feedback.bias(values)
                information -= basis.T @ self._feedback.slope(values) @ basis
        return replace(found, gradient=gradient, information=information)

    def _soaked(self, x: Floats, j: int) -> tuple[float, float]:
        """The part of tr G that the projections remove, beyond ``share``; and that of tr G²."""
        surface, panel = self.surface, self.surface.observed.panel
        lags = [lag for _, lag in surface.spatial]
        if panel.balanced and all(len(lag.filters) == 1 for lag in lags):
            C, kept, uneven = self._lost_across_units(x), self.share * panel.n_periods, 0.0
            if not C.size:
                return 0.0, 0.0
        else:  # Only averages and λ come here. Each period has its own a and its own leverage.
            leverage = surface.observed.leverage
            uneven = float((leverage - leverage.mean()) @ diagonal(surface, x, j))
            C = lags[0].solve(float(x[j]), np.ones((panel.n_rows, 1)), transpose=True)
            C /= np.sqrt(np.bincount(panel.period, C[:, 0] ** 2))[panel.period, None]
            kept = self.centred * (1.0 - leverage[:, None])
        once = multiply(surface, x, j, C)
        twice = multiply(surface, x, j, once)
        return uneven + float(np.vdot(kept * C, once)), float(np.vdot(kept * C, twice))

    def _lost_across_units(self, x: Floats) -> Floats:
        surface, found = self.surface, self.start.components
        columns = np.ones((surface.observed.panel.n_units, int(self.centred)))
        if surface.by_time:
            columns = surface.ones(x)[0][:, None]
        else:
            for j, lag in surface.spatial:
                columns = lag.period.solve(float(x[j]), columns, True) if self.centred else columns
        if found is not None:
            columns = np.hstack([columns, found.loadings])
        return np.linalg.qr(columns)[0] if columns.size else columns

    def solve(self, peak: Height) -> Height:
        """The root next to the uncorrected ``peak``; failing that, one step towards it."""
        surface, metric = self.surface, peak.information
        first = here = self.at(peak.point)

        def distance(found: Height) -> float:
            finite = np.isfinite(found.information).all() and np.isfinite(found.gradient).all()
            return float(uphill(metric, found.gradient) @ found.gradient) if finite else np.inf

        for _ in range(MAX_STEPS):
            if distance(here) < SETTLED or on_boundary(surface, here.point.x):
                break
            steps = trials(surface, here.point.x, uphill(here.information, here.gradient))
            nearer = (self.at(surface.at(x, self.count)) for x in steps)
            there = next((h for h in nearer if distance(h) < 0.99 * distance(here)), None)
            if there is None:
                break
            here = there
        if distance(here) < 1e-3 and (equilibrated(here.information)[0] > 0).all():
            return here
        metric = height(surface, peak.point, self.rows, self.share).information
        x = next(trials(surface, peak.point.x, uphill(metric, first.gradient)))
        found = height(surface, surface.at(x, self.count), self.rows, self.share)
        return replace(found, converged=False)
