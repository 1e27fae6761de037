"""Tests that allow for dependence between units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.diagnostics.unit_roots import tables
from spatialpanel.diagnostics.unit_roots.averaged import ExactCombination
from spatialpanel.diagnostics.unit_roots.factor import orthogonalise
from spatialpanel.diagnostics.unit_roots.laws import DickeyFuller
from spatialpanel.diagnostics.unit_roots.regression import (
    choose_lags,
    detrend,
    dickey_fuller,
    dot,
    lagged,
    most_lags,
    residuals,
)
from spatialpanel.diagnostics.unit_roots.statistic import Published, Statistic
from spatialpanel.errors import ModelError, check_flag


@dataclass(frozen=True)
class DickeyFullerGLS(DickeyFuller):
    """The t-ratio after detrending by GLS at the root 1 + c/T (Elliott, Rothenberg, Stock 1996)."""

    def across_units(self, y: Floats) -> tuple[Floats, None]:
        periods, flat = len(y), super().across_units(y)[0].reshape(len(y), -1)
        root = 1 + (-7.0 if self.rule.trend == "c" else -13.5) / periods
        terms = np.vander(np.arange(1.0, periods + 1), self.rule.terms, increasing=True)
        quasi = [np.vstack([v[:1], v[1:] - root * v[:-1]]) for v in (terms, flat)]
        return (flat - terms @ (np.linalg.pinv(quasi[0]) @ quasi[1])).reshape(y.shape), None

    def choose(self, y: Floats) -> Integers:
        limit = most_lags(self.rule, len(y)) if isinstance(self.rule.lags, str) else None
        return choose_lags(y, replace(self.rule, trend="n", max_lags=limit))

    def t_ratio(self, y: Floats, lags: int) -> Floats:
        return dickey_fuller(y, lags, 0).t_ratio(True)


@dataclass(frozen=True)
class ChoiComponents(ExactCombination, DickeyFullerGLS):
    """DF-GLS p-values of the series less their period means, combined (Choi 2002).

    The paper detrends first and demeans second. Both steps are linear, so they commute.
    """

    demean: bool = True

    title = "Choi (2002)"
    least_units = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rule.trend == "n":
            raise ModelError("Choi's (2002) model has unit intercepts: use trend='c' or 'ct'.")

    def single(self) -> DickeyFuller:
        return DickeyFullerGLS(self.rule)


@dataclass(frozen=True)
class PhillipsSul(ExactCombination):
    """ADF p-values of the N − 1 series that are orthogonal to one factor (Phillips, Sul 2003)."""

    title = "Phillips-Sul"
    least_units = 3
    needs_balance = True
    linked = True

    def across_units(self, y: Floats) -> tuple[Floats, Integers]:
        # Shocks under the null, from one order for all units so that their periods line up.
        lags, changes = most_lags(self.rule, len(y)), np.diff(y.reshape(len(y), -1), axis=0)
        drift = int(self.rule.trend == "ct")
        [shocks] = residuals([changes[lags:]], lagged(changes, lags), drift)
        return orthogonalise(y, shocks.reshape(-1, *y.shape[1:]))


@dataclass(frozen=True)
class Chang(Statistic):
    """S = Σ Z_i / √N, where Z_i is an instrumental-variable t-ratio (Chang 2002).

    The instrument for the lagged level x is x exp(−c|x|), with c = 3 / (√T sd(Δy)). The level is
    detrended from its own past alone, which keeps it independent of the current shock.
    """

    title = "Chang"

    def of_order(self, y: Floats, lags: int) -> Floats:
        changes = detrend(np.diff(y, axis=0), int(self.rule.trend == "ct"))
        level = _adaptive_level(y[:-1], self.rule.terms)[lags:]
        scale = np.sqrt(len(changes) * (changes**2).mean(axis=0))
        instrument = level * np.exp(-3.0 * np.abs(level) / scale)
        # Only the instrument's direction matters, and far from zero its square would underflow.
        instrument /= np.abs(instrument).max(axis=0)
        columns = [changes[lags:], level, instrument]
        change, level, instrument = residuals(columns, lagged(changes, lags), 0)
        strength = dot(instrument, level)
        slope = dot(instrument, change) / strength
        error = change - slope * level
        variance = (error**2).mean(axis=0) * dot(instrument, instrument) / strength**2
        return np.array([slope / np.sqrt(variance)] * 2)


def _adaptive_level(y: Floats, terms: int) -> Floats:
    """Each y_t less the mean, or the end of the least-squares line, of y_1, …, y_t."""
    if terms == 0:
        return y
    t, y = np.arange(1.0, len(y) + 1)[:, None], y - y[0]
    mean = y.cumsum(axis=0) / t
    return y - mean if terms == 1 else y + 2 * mean - 6 * (t * y).cumsum(axis=0) / (t * (t + 1))


@dataclass(frozen=True)
class PesaranCIPS(DickeyFuller):
    """The mean t-ratio from ADF regressions that include ȳ_{t−1} and Δȳ_t, …, Δȳ_{t−p}."""

    truncated: bool = False

    title = "Pesaran CIPS"
    needs_balance = True
    linked = True
    common = True

    def __post_init__(self) -> None:
        check_flag("truncated", self.truncated)

    @property
    def name(self) -> str:
        return self.title + ", truncated" * bool(self.truncated)

    def across_units(self, y: Floats) -> tuple[Floats, None]:
        return np.stack(np.broadcast_arrays(y, y.mean(axis=-1, keepdims=True)), axis=1), None

    def score(self, t: Floats, lags: int, periods: int) -> Floats:
        return t.clip(*tables.CIPS_BOUNDS[self.rule.trend]) if self.truncated else t

    def combine(self, sums: Floats, units: int, periods: int) -> Floats:
        return sums[0] / units

    def published(self, value: float, units: int, periods: int) -> Published:
        critical = tables.cips(self.rule.trend, units, periods, self.truncated)
        notes = [
            "Pesaran's critical values at 1%, 5% and 10%: "
            + ", ".join(f"{v:.2f}" for v in critical)
            + "."
        ]
        if min(units, periods) < 10:
            notes.append("His table starts at 10 units and 10 periods; these are its nearest.")
        if not critical[0] <= value <= critical[-1]:
            side = "below 0.01" if value < critical[0] else "above 0.10"
            notes.append(f"The table says only that the p-value is {side}.")
        pvalue = float(np.interp(value, critical, [0.01, 0.05, 0.10]))
        return Published(pvalue, "Pesaran's table", None, tuple(notes))
