"""The null distribution of one unit's t-ratio: MacKinnon's limit, or simulated at its length."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots import tables
from spatialpanel.diagnostics.unit_roots.regression import dickey_fuller
from spatialpanel.diagnostics.unit_roots.statistic import Statistic, random_walks

#: These simulations stand in for printed tables, so the caller's seed does not move them.
_SEED, _BATCHES, _BATCH = 1979, 10, 5_000
_KNOTS = np.linspace(-3.2, 3.2, 65)
_LARGEST_PROBIT = 8.0


@dataclass(frozen=True)
class DickeyFuller(Statistic):
    """The units' t-ratios as their own scores."""

    def t_ratio(self, y: Floats, lags: int) -> Floats:
        return dickey_fuller(y, lags, self.rule.terms).t_ratio(self.rule.df_correction)

    def of_order(self, y: Floats, lags: int) -> Floats:
        t = self.t_ratio(y, lags)
        return np.array([t, self.score(t, lags, len(y))])

    def score(self, t: Floats, lags: int, periods: int) -> Floats:
        return t


@dataclass(frozen=True, eq=False)
class Law:
    mean: float
    variance: float
    quantiles: Floats  #: where the standard normal has ``_KNOTS``

    def probit(self, t: Floats) -> Floats:
        """Φ⁻¹ of the p-value. It goes on as a straight line beyond the simulated quantiles."""
        q, z = self.quantiles, _KNOTS
        below = np.minimum(t - q[0], 0.0) * (z[6] - z[0]) / (q[6] - q[0])
        above = np.maximum(t - q[-1], 0.0) * (z[-1] - z[-7]) / (q[-1] - q[-7])
        return (np.interp(t, q, z) + below + above).clip(-_LARGEST_PROBIT, _LARGEST_PROBIT)


@lru_cache(maxsize=1024)
def simulated_law(statistic: DickeyFuller, periods: int) -> Law:
    """The law of the t-ratio of a Gaussian random walk, lag selection included."""
    from scipy.special import ndtr

    rng = np.random.default_rng(_SEED)
    walks = (random_walks(rng, (periods, 1, _BATCH)) for _ in range(_BATCHES))
    t = np.concatenate([statistic.evaluate(y)[0][1, 0] for y in walks])
    return Law(float(t.mean()), float(t.var()), np.quantile(t, ndtr(_KNOTS)))


def mackinnon_probit(t: Floats, trend: str) -> Floats:
    """Φ⁻¹ of the asymptotic p-value of a Dickey–Fuller t-ratio (MacKinnon 1994)."""
    lowest, switch, highest, small, large = tables.MACKINNON[trend]
    # Past these ends the polynomials turn back, and an explosive series would look stationary.
    t = t.clip(lowest, highest)
    return np.where(t <= switch, np.polyval(small[::-1], t), np.polyval(large[::-1], t))
