"""Phillips and Sul's (2003) removal of one common factor, with no N × N matrix."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats, Integers

#: The least share of a unit's variance that is its own. The fit can otherwise make it negative.
_LEAST_UNIQUE = 0.005
_TOLERANCE, _MOST_STEPS = 1e-10, 5_000


def orthogonalise(y: Floats, shocks: Floats) -> tuple[Floats, Integers]:
    """y⁺ = (δ⊥′Σδ⊥)^−½ δ⊥′y for arrays of periods × panels × units; and the unit of each series.

    The paper leaves the basis δ⊥ open, and the statistic depends on it. This one reflects Σ^−½δ
    onto the unit that loads most, and drops that unit. It is free of the units' order, and
    leaves every other series close to its own unit.
    """
    scale = np.sqrt((shocks**2).sum(axis=0))
    usable = np.isfinite(scale)
    loadings = _loadings(np.where(usable, shocks / scale, 0.0).transpose(1, 0, 2))
    own = np.sqrt(_unique(loadings))
    y = np.where(usable, y / (scale * own), 0.0)
    mirror = loadings / own
    mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
    panels, pivot = np.arange(len(mirror)), np.abs(mirror).argmax(axis=1)
    mirror[panels, pivot] += np.sign(mirror[panels, pivot])
    mirror /= np.linalg.norm(mirror, axis=1, keepdims=True)
    y -= 2 * (y * mirror).sum(axis=2, keepdims=True) * mirror
    others = np.arange(y.shape[2] - 1)
    kept = others + (others >= pivot[:, None])
    # A unit without usable shocks has no loading: its series stays zero, and is refused by name.
    return np.take_along_axis(y, kept[None], axis=2), kept


def _unique(loadings: Floats) -> Floats:
    return np.maximum(1.0 - loadings**2, _LEAST_UNIQUE)


def _loadings(shocks: Floats) -> Floats:
    """The δ that minimises ‖M − Σ − δδ′‖ for the shocks' correlations M and a diagonal Σ.

    The fixed point is δ = (M − Σ)δ / δ′δ. Each step goes half way, since whole steps swing
    between two lengths of δ for ever. ``shocks`` is panels × periods × units.
    """
    if shocks.shape[1] > shocks.shape[2]:  # long series: a triangle has the same correlations
        shocks = np.asarray(np.linalg.qr(shocks, mode="r"))
    leading = np.linalg.eigh(shocks @ shocks.transpose(0, 2, 1))[1][:, :, -1]
    loadings = (leading[:, None] @ shocks)[:, 0]
    active = np.flatnonzero(loadings.any(axis=1))
    shocks = np.ascontiguousarray(shocks[active])
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        now = loadings[active]
        moved = ((shocks @ now[:, :, None]).transpose(0, 2, 1) @ shocks)[:, 0] - _unique(now) * now
        step = (moved / (now**2).sum(axis=1, keepdims=True) - now) / 2
        loadings[active] += step
        going = np.abs(step).max(axis=1) > _TOLERANCE
        if not going.all():
            active, shocks = active[going], shocks[going]
    return loadings
