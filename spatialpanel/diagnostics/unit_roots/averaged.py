"""Tests that average the units' own Dickey–Fuller t-ratios, or their p-values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, log_ndtr, ndtr, stdtr

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots import tables
from spatialpanel.diagnostics.unit_roots.laws import DickeyFuller, mackinnon_probit, simulated_law
from spatialpanel.diagnostics.unit_roots.settings import Rule
from spatialpanel.diagnostics.unit_roots.statistic import Published
from spatialpanel.errors import check_option

_SYMBOLS = {"normal": "Z", "logit": "L*", "modified": "Pm", "fisher": "P"}


@dataclass(frozen=True)
class ImPesaranShin(DickeyFuller):
    """W = Σ (t_i − E t_i) / √(Σ Var t_i) (Im, Pesaran and Shin 2003)."""

    title = "Im-Pesaran-Shin"

    def of_order(self, y: Floats, lags: int) -> Floats:
        t = self.t_ratio(y, lags)
        moments = tables.im_pesaran_shin(self.rule.trend, lags, len(y) - 1 - lags)
        if moments is None:
            law = simulated_law(DickeyFuller(Rule(self.rule.trend, lags)), len(y))
            moments = law.mean, law.variance
        return np.array([t, t - moments[0], np.full_like(t, moments[1])])

    def combine(self, sums: Floats, units: int, periods: int) -> Floats:
        return sums[0] / np.sqrt(sums[1])


@dataclass(frozen=True)
class Combination(DickeyFuller):
    """The units' p-values, combined in one of the four ways of Choi (2001).

    P = −2 Σ log p; Pm = (P − 2N) / √(4N); Z = Σ Φ⁻¹(p) / √N; and
    L* = √k Σ log(p / (1 − p)), with k = 3(5N + 4) / (π² N (5N + 2)).
    """

    combination: str = "normal"

    title = "Choi (2001)"

    def __post_init__(self) -> None:
        check_option("combination", self.combination, _SYMBOLS)

    @property
    def name(self) -> str:
        return f"{self.title} {_SYMBOLS[self.combination]}"

    @property
    def upper_tail(self) -> bool:
        return self.combination in ("fisher", "modified")

    def probit(self, t: Floats, periods: int) -> Floats:
        return mackinnon_probit(t, self.rule.trend)

    def unit_pvalues(self, t: Floats, periods: int) -> Floats:
        return ndtr(self.probit(t, periods))

    def score(self, t: Floats, lags: int, periods: int) -> Floats:
        z = self.probit(t, periods)
        if self.upper_tail:
            return -2.0 * log_ndtr(z)
        return z if self.combination == "normal" else log_ndtr(z) - log_ndtr(-z)

    def combine(self, sums: Floats, units: int, periods: int) -> Floats:
        if self.combination == "fisher":
            return sums[0]
        if self.combination == "modified":
            return (sums[0] - 2 * units) / np.sqrt(4 * units)
        k = 3 * (5 * units + 4) / (np.pi**2 * (5 * units + 2)) if self.combination == "logit" else 1
        return sums[0] * np.sqrt(k / units)

    def published(self, value: float, units: int, periods: int) -> Published:
        if self.combination == "fisher":
            return Published(float(chdtrc(2 * units, value)), f"chi2({2 * units})", 2 * units)
        if self.combination == "logit":
            df = 5 * units + 4
            return Published(float(stdtr(df, value)), f"t({df}), lower tail", df)
        return super().published(value, units, periods)


@dataclass(frozen=True)
class MaddalaWu(Combination):
    """Fisher's P = −2 Σ log p_i (Maddala and Wu 1999)."""

    combination: str = "fisher"

    title = "Maddala-Wu"


@dataclass(frozen=True)
class ExactCombination(Combination):
    """A combination of p-values that are simulated at the series' own length."""

    def single(self) -> DickeyFuller:
        """The test of one series alone."""
        return DickeyFuller(self.rule)

    def probit(self, t: Floats, periods: int) -> Floats:
        return simulated_law(self.single(), periods).probit(t)
