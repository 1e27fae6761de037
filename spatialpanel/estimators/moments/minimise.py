"""The ρ and the variances that bring the quadratic moments closest to zero."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import independent
from spatialpanel.estimators.moments.columns import lengths
from spatialpanel.estimators.moments.rows import Rows

#: The search stays this share of the way inside the range, where the filter is invertible.
INSIDE = 0.999


@dataclass(frozen=True, eq=False)
class Minimum:
    rho: float
    variances: Floats
    at_edge: bool
    gain: Floats  #: the change in the variances and, last, ρ for a change in each moment


def minimise(rows: Rows, observed: Floats, traces: Floats, root: Floats) -> Minimum:
    """Minimise |root · m|², where m = Σ_j ρ^j (observed_j − traces_j · variances)."""
    observed, traces = root @ observed, np.einsum("qk,kcj->qcj", root, traces)
    rho, at_edge = 0.0, False
    if rows.M is not None:
        for wide in (False, True):
            lower, upper = rows.M.bounds(wide)
            if rows.model.errors.spec.spatial == "sma":
                lower, upper = -upper, -lower
            rho = _search(observed, traces, INSIDE * lower, INSIDE * upper)
            at_edge = not INSIDE * lower + 1e-7 * upper < rho < (INSIDE - 1e-7) * upper
            if not at_edge or rho * (1 if rows.model.errors.spec.spatial == "sar" else -1) > 0:
                break  # only the side of the negative eigenvalues can reach further
    variances = _profile(observed, traces, np.array([rho]))[1][0]
    slopes = traces @ [1.0, rho, rho**2]
    if rows.M is not None:
        drift = (np.einsum("qcj,c->qj", traces, variances) - observed) @ [0.0, 1.0, 2 * rho]
        slopes = np.column_stack([slopes, drift])
    return Minimum(rho, variances, at_edge, left_inverse(slopes, at_edge) @ root)


def left_inverse(slopes: Floats, lenient: bool = False) -> Floats:
    """(G′G)⁻¹G′, or a refusal if the moments cannot tell the parameters apart."""
    scale, count = lengths(slopes), slopes.shape[1]
    if not lenient and len(independent(slopes, range(count), 1e-12 * scale)) < count:
        raise ModelError(
            "The moment conditions do not identify every parameter of this model on these data "
            "and weights. Simplify the effects or the spatial terms, or use method='ml'."
        )
    return np.linalg.pinv(slopes / scale) / scale[:, None]


def _profile(observed: Floats, traces: Floats, rhos: Floats) -> tuple[Floats, Floats]:
    """The criterion and the best variances, at each ρ."""
    powers = rhos[:, None] ** np.arange(3)
    target, slopes = powers @ observed.T, np.einsum("qcj,gj->gqc", traces, powers)
    scale = np.linalg.norm(slopes, axis=1, keepdims=True) + np.finfo(float).tiny
    variances = np.einsum("gcq,gq->gc", np.linalg.pinv(slopes / scale), target) / scale[:, 0]
    return np.square(target - np.einsum("gqc,gc->gq", slopes, variances)).sum(axis=1), variances


def _search(observed: Floats, traces: Floats, lower: float, upper: float) -> float:
    """The lowest point of a grid, refined: the criterion may have several valleys."""
    grid = np.linspace(lower, upper, 101)
    for _ in range(8):
        best = int(np.argmin(_profile(observed, traces, grid)[0]))
        rho = float(grid[best])
        grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)], 21)
    return rho
