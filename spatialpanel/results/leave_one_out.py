"""Each fitted row predicted from all the others (Kelejian and Prucha 2007)."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.results.diagonals import (
    IDENTITY,
    Cells,
    Operator,
    choose_probes,
    probed_diagonal,
)
from spatialpanel.results.fitted import Fitted


def leave_one_out(fit: Fitted, intervals: bool) -> tuple[Floats, Floats]:
    """E(y_i | the other rows) = y_i − (A′Πr)_i/q_i and its variance σ²/q_i, with q = diag A′ΠA.

    Π in place of Ω⁻¹ estimates the fixed effects without the row, too.
    """
    model, y = fit.model, fit.model.design.y
    size = len(y)

    def precision(at: Fitted) -> Operator:
        A = _filter(model.lag, at.estimate.lam)
        return A.T @ at.pi @ A

    probes = choose_probes(IDENTITY, precision(fit), size, Cells.rows(model), size, model.seed)

    def surprises(at: Fitted, columns: Floats) -> tuple[Floats, Floats]:
        q = probed_diagonal(IDENTITY, precision(at), probes, size)
        q[q <= 1e-9 * model.weighted(np.ones(size)) / (1.0 + np.abs(at.estimate.theta).sum())] = (
            np.nan
        )
        return _filter(model.lag, at.estimate.lam).T(at.pi(columns)) / q[:, None], q

    def values(at: Fitted) -> Floats:
        return np.asarray(y - surprises(at, at.columns()[:, -1:])[0][:, 0])

    scaled, q = surprises(fit, fit.columns())
    level = y - scaled[:, -1]
    if not intervals:
        return level, np.zeros(size)
    slopes = scaled[:, : len(fit.estimate.beta)]
    return level, fit.estimate.sigma2 / q + fit.variance(level, slopes, values)


def _filter(lag: SpatialLag | None, lam: float) -> Operator:
    if lag is None:
        return IDENTITY
    return Operator(lambda v: v - lam * lag.lag(v), lambda v: v - lam * lag.lag(v, transpose=True))
