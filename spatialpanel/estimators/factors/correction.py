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
    SETTLED,
    Height,
    equilibrated,
    height,
    on_boundary,
    trials,
    uphill,
)
from spatialpanel.estimators.factors.surface import Point, Surface

_MOST_STEPS = 30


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
    def units(self) -> int:
        """N*."""
        return self.surface.observed.panel.n_units - self.surface.centred - self.count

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
        if not model.design.dynamic:
            return None
        if self.start.components is not None:
            basis = np.hstack([basis[0], self.start.components.factors])[None]
        found = overlaps(basis, model.design.panel.clock)
        return Feedback.build(model, found, self.units, self.surface.centred)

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
        if surface.spatial:
            k, (soaked, slope) = surface.spatial[0][0], self._soaked(x)
            gradient[k:] += soaked
            information[k:, k:] -= slope
        if self._feedback is not None:
            values, basis = surface.to_values @ x, surface.to_values
            with np.errstate(over="ignore", invalid="ignore"):
                gradient += basis.T @ self._feedback.bias(values)
                information -= basis.T @ self._feedback.slope(values) @ basis
        return replace(found, gradient=gradient, information=information)

    def _soaked(self, x: Floats) -> tuple[Floats, Floats]:
        """For λ and ρ, what the projections remove of tr G beyond ``share``, and its slope."""
        surface, panel = self.surface, self.surface.observed.panel
        at = [j for j, _ in surface.spatial]
        if self._uneven:
            return self._soaked_unevenly(x)
        C, kept = self._lost_across_units(x), self.share * panel.n_periods
        if not C.size:
            return np.zeros(len(at)), np.zeros((len(at),) * 2)
        ahead = np.array([multiply(surface, x, j, C).ravel() for j in at])
        back = np.array([multiply(surface, x, j, C, True).ravel() for j in at])
        traces, products = ahead @ C.ravel(), back @ ahead.T
        slope = np.diag(products.diagonal())
        if self.surface.centred and not surface.by_time:  # The Hessian of ½ log a′a, as ∂a = G′a.
            slope = back @ back.T + np.triu(products) + np.triu(products).T
            slope -= 2 * np.outer(traces, traces)
        return kept * traces, kept * slope

    def _soaked_unevenly(self, x: Floats) -> tuple[Floats, Floats]:
        """The same for averages and λ alone, where each period has its own a and leverages."""
        surface = self.surface
        ((j, _),), leverage = surface.spatial, surface.observed.leverage
        uneven = (leverage - leverage.mean()) @ diagonal(surface, x, j)
        a = self._average_by_period(x)
        once, kept = multiply(surface, x, j, a), self.surface.centred * (1.0 - leverage) * a[:, 0]
        return uneven + kept @ once, kept[None] @ multiply(surface, x, j, once)

    @property
    def _uneven(self) -> bool:
        """Whether the units or the weights differ between periods."""
        varying = any(len(lag.filters) > 1 for _, lag in self.surface.spatial)
        return varying or not self.surface.observed.panel.balanced

    def _average_by_period(self, x: Floats) -> Floats:
        """Each period's a, of unit length, as one column on all rows."""
        ((j, lag),), panel = self.surface.spatial, self.surface.observed.panel
        a = lag.solve(float(x[j]), np.ones((panel.n_rows, 1)), transpose=True)
        return a / np.sqrt(np.bincount(panel.period, a[:, 0] ** 2))[panel.period, None]

    def lost(self, x: Floats) -> Floats:
        """C on all rows, for a model with a spatial parameter. It is orthonormal in each period."""
        if self._uneven:
            return self._average_by_period(x)[:, : int(self.surface.centred)]
        return np.tile(self._lost_across_units(x), (self.surface.observed.panel.n_periods, 1))

    def _lost_across_units(self, x: Floats) -> Floats:
        surface, found = self.surface, self.start.components
        columns = np.ones((surface.observed.panel.n_units, int(self.surface.centred)))
        if surface.by_time:
            columns = surface.ones(x)[0][:, None]
        else:
            for j, lag in surface.spatial:
                columns = (
                    lag.period.solve(float(x[j]), columns, True)
                    if self.surface.centred
                    else columns
                )
        if found is not None:
            columns = np.hstack([columns, found.loadings])
        return np.linalg.qr(columns)[0] if columns.size else columns

    def solve(self) -> tuple[Point, Height]:
        """The corrected point, and the scores from which its covariance follows.

        With observed factors it is the root next to ``start``. With estimated ones it is one
        Newton step, as in the papers: further off, other factors lead and the means do not hold.
        """
        surface, first = self.surface, self.at(self.start)
        plain = height(surface, self.start, self.rows, self.share)
        if self.count and _concave(first):
            return self._step(first.information, first.gradient), first
        if not self.count and _finite(first) and (root := self._root(first)):
            return root.point, root
        return self._step(plain.information, first.gradient), replace(plain, converged=False)

    def _step(self, information: Floats, gradient: Floats) -> Point:
        x = next(trials(self.surface, self.start.x, uphill(information, gradient)))
        return self.surface.at(x, self.count)

    def _root(self, here: Height) -> Height | None:
        """Climb the scores' integral, whose rise over a step the trapezoid rule gives.

        In a dynamic model it has no highest point, so the climb may run past all roots.
        """
        surface = self.surface
        for _ in range(_MOST_STEPS):
            x, step = here.point.x, uphill(here.information, here.gradient)
            if step @ here.gradient < SETTLED or on_boundary(surface, x):
                break
            for trial in trials(surface, x, step):
                there = self.at(surface.at(trial, 0))
                if _finite(there) and (here.gradient + there.gradient) @ (trial - x) > 0:
                    break
            else:
                break
            here = there
        settled = uphill(here.information, here.gradient) @ here.gradient < 1e-3
        return here if settled and _concave(here) else None


def _finite(found: Height) -> bool:
    return bool(np.abs(np.append(found.information, found.gradient)).max() < 1e100)


def _concave(found: Height) -> bool:
    return _finite(found) and bool((equilibrated(found.information)[0] > 0).all())
