"""Tests that estimate one autoregressive root for all units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots import tables
from spatialpanel.diagnostics.unit_roots.regression import (
    detrend,
    dickey_fuller,
    dot,
    lagged,
    residuals,
)
from spatialpanel.diagnostics.unit_roots.statistic import Published, Statistic
from spatialpanel.errors import check_whole

_ONE_ROOT = "all units are stationary, with one autoregressive root"


@dataclass(frozen=True)
class LevinLinChu(Statistic):
    """t* = (t_δ − N T̃ S σ⁻² se(δ) μ*) / σ* (Levin, Lin and Chu 2002).

    δ is the pooled slope once each unit is scaled by its own residual deviation, and S is the
    mean ratio of long-run to short-run deviation.
    """

    bandwidth: int | None = None

    title = "Levin-Lin-Chu"
    alternative = _ONE_ROOT
    needs_balance = True

    def __post_init__(self) -> None:
        if self.bandwidth is not None:
            check_whole("bandwidth", self.bandwidth, 0)

    def of_order(self, y: Floats, lags: int) -> Floats:
        fit = dickey_fuller(y, lags, self.rule.terms)
        variance = fit.rss / fit.rows
        total = fit.rss + fit.cross**2 / fit.level
        sums = np.array([fit.cross, fit.level, total]) / variance
        ratio = np.sqrt(self._long_run_variance(y) / variance)
        return np.vstack([fit.t_ratio(False), sums, ratio, np.full_like(ratio, fit.rows)])

    def _long_run_variance(self, y: Floats) -> Floats:
        """Bartlett's estimate for the changes, with the paper's bandwidth 3.21 T^⅓."""
        changes = detrend(np.diff(y, axis=0), self.rule.terms)
        reach = round(3.21 * len(y) ** (1 / 3)) if self.bandwidth is None else self.bandwidth
        total = dot(changes, changes)
        for j in range(1, min(reach + 1, len(changes))):
            total += 2 * (1 - j / (reach + 1)) * dot(changes[j:], changes[:-j])
        return total / len(changes)

    def combine(self, sums: Floats, units: int, periods: int) -> Floats:
        cross, level, total, ratios, rows = sums
        variance = (total - cross**2 / level) / rows
        error = np.sqrt(variance / level)
        mean, deviation = tables.levin_lin_chu(self.rule.trend, periods)
        return (cross / level / error - rows * ratios / units / variance * error * mean) / deviation

    def published(self, value: float, units: int, periods: int) -> Published:
        # Detrending the changes, as plm does, biases S down by more than the table's μ* allows.
        caution = "The N(0,1) p-value of this test is far too small unless T is much larger than N."
        notes = (caution,) if self.rule.terms else ()
        return replace(super().published(value, units, periods), notes=notes)


@dataclass(frozen=True)
class Breitung(Statistic):
    """λ = Σ x*'y*/σ² / √(Σ x*'x*/σ²) (Breitung 2000).

    The deterministic terms are removed in a way that keeps the prewhitened change y* orthogonal
    to the lagged level x* under the null, so λ needs no correction for bias.
    """

    title = "Breitung"
    alternative = _ONE_ROOT

    def of_order(self, y: Floats, lags: int) -> Floats:
        changes = np.diff(y, axis=0)
        controls = lagged(changes, lags)
        if self.rule.trend == "ct":
            [error] = residuals([changes[lags:]], controls, 1)
            # The running sum of residuals is the level less the line through its two ends.
            change, level = _forward_deviations(error), (error.cumsum(axis=0) - error)[:-1]
        else:
            level = y[lags:-1] - (y[lags] if self.rule.trend == "c" else 0.0)
            error, level = residuals([changes[lags:], level], controls, 0)
            change = error
        variance = dot(error, error) / (len(error) - 1)
        cross, squares = dot(level, change) / variance, dot(level, level) / variance
        return np.array([cross / np.sqrt(squares), cross, squares])

    def combine(self, sums: Floats, units: int, periods: int) -> Floats:
        return sums[0] / np.sqrt(sums[1])


def _forward_deviations(values: Floats) -> Floats:
    """Each value less the mean of the later ones, scaled to keep its variance (Helmert)."""
    later = np.arange(len(values) - 1, 0, -1)[:, None]
    future = values[:0:-1].cumsum(axis=0)[::-1] / later
    return np.sqrt(later / (later + 1)) * (values[:-1] - future)
