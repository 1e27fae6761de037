"""The stable region, to which the prior of a dynamic model is confined."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.bayes.target import Region, Target
from spatialpanel.estimators.dynamic.roots import main_lag
from spatialpanel.estimators.dynamic.terms import Dynamics
from spatialpanel.estimators.model import Model
from spatialpanel.linalg import SpatialFilter
from spatialpanel.linalg.similarity import symmetrise

#: Up to this many units, all eigenvalues are computed where the extreme ones do not suffice.
_DENSE = 1_500


def stable_region(model: Model, terms: Dynamics, positions: Integers) -> Region:
    """For a v that holds the parameters at ``positions``."""
    lag, order = main_lag(model, terms), terms.order
    linked = [f for f in (lag.filters if lag else ()) if f.matrix.nnz]
    omega = np.unique(np.concatenate([_critical(f, order) for f in linked] or [np.zeros(1)]))
    omega = omega[omega.imag >= 0]  # Conjugates have roots of the same moduli.
    omega = omega[np.argsort(-np.abs(omega))]
    level = terms.gradient(len(model.parameters))[:, positions]
    offset = np.concatenate([[0.0], -terms.response[1:], np.zeros(order)])
    return Region(np.ascontiguousarray(level), offset, np.column_stack([omega.real, omega.imag]))


def _critical(single: SpatialFilter, order: int) -> np.ndarray:
    """Along the real line a first-order root is monotone, so there the two ends suffice."""
    real = symmetrise(single.matrix) is not None
    if single.n > _DENSE or (real and order == 1):
        lower, upper = single.bounds
        return np.linspace(1 / lower, 1 / upper, 2 if order == 1 else 65)
    return np.linalg.eigvals(single.matrix.toarray())


def stabilised(region: Region, lag: Interval | None, point: Floats) -> Floats:
    """``point`` if it is stable, and else one inside the region, on the way to no dynamics."""
    free = np.flatnonzero(region.level[1:, : len(point) - (lag is not None)].any(axis=0))
    level, towards = region.level @ point + region.offset, np.zeros(len(point))
    towards[free] = np.linalg.lstsq(region.level[1:, free], -level[1:], rcond=None)[0]
    path = point + np.linspace(0.0, 1.0, 501)[:, None] * towards
    inside = np.flatnonzero(np.isfinite(Target.uniform(region, lag).densities(path)))
    if not len(inside):
        raise ModelError(
            "The prior is uniform on the stable region, but these dynamic terms give no stable "
            "model near the estimates. Add the level's own lag, or use method='ml'."
        )
    return path[inside[:3][-1]] if inside[0] else point
