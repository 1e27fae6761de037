"""The serial correlation that the simulated null panels are given.

Lags remove serial correlation only as T grows, and a criterion often chooses too few. What is
left moves every unit's score the same way, so the null panels must have it too.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.diagnostics.unit_roots.regression import detrend, most_lags
from spatialpanel.diagnostics.unit_roots.statistic import Statistic

_GRID = np.linspace(-0.9, 0.9, 37)
#: The bias of an autocorrelation is exact up to this many changes, and falls as 1/T beyond.
_LONGEST = 60


def serial_coefficient(statistic: Statistic, blocks: list[Floats]) -> float:
    """The φ at which AR(1) changes would have the units' mean first autocorrelation.

    Matching the exact expectation leaves no bias of order 1/T for √N to magnify. A rule that
    allows no lags asserts that there is no serial correlation, and gets 0.
    """
    if most_lags(statistic.rule, len(blocks[-1]), statistic.common) == 0:
        return 0.0
    drift = int(statistic.rule.trend == "ct")
    observed, expected = 0.0, np.zeros_like(_GRID)
    for y in blocks:
        if statistic.demean or statistic.linked:
            y = y - y.mean(axis=1, keepdims=True)
        changes = detrend(np.diff(y, axis=0), drift)
        observed += ((changes[1:] * changes[:-1]).sum(axis=0) / (changes**2).sum(axis=0)).sum()
        rows = min(len(changes), _LONGEST)
        expected += y.shape[1] * (_GRID + _bias(rows, drift) * rows / len(changes))
    return round(float(np.interp(observed, expected, _GRID)), 5)


@lru_cache(maxsize=128)
def _bias(rows: int, drift: int) -> Floats:
    """E r − φ on the grid, where r = x′Ax / x′x for Gaussian AR(1) values, centred if ``drift``.

    With x's covariance VΛV′, E r = ∫ Π (1 + 2sλ_j)^−½ Σ λ_j (V′AV)_jj / (1 + 2sλ_j) ds over s > 0.
    """
    time = np.arange(rows)
    centre = np.eye(rows) - drift / rows
    covariances = centre @ _GRID[:, None, None] ** np.abs(time[:, None] - time) @ centre
    spread, axes = np.linalg.eigh(covariances)
    own = spread * (axes[:, 1:] * axes[:, :-1]).sum(axis=1)
    # The trapezoid rule in log s converges geometrically for this smooth integrand.
    step = 0.5
    s = np.exp(np.arange(-22.0, 14.0, step))[:, None, None]
    factors = 1 + 2 * s * spread.clip(min=0.0)
    density = np.exp(-0.5 * np.log(factors).sum(axis=2)) * (own / factors).sum(axis=2)
    return step * (s[:, 0] * density).sum(axis=0) - _GRID
