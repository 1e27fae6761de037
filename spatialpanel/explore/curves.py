"""Spherical, exponential and Gaussian models of a semivariogram."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import BoundaryWarning, DataError, check_option, listing, warn

#: Each model's rise from 0 to 1 as a function of distance/range, and where it ends or passes 95%.
_MODELS: dict[str, tuple[Callable[[Floats], Floats], float]] = {
    "spherical": (lambda h: np.where(h < 1, h * (1.5 - 0.5 * h**2), 1.0), 1.0),
    "exponential": (lambda h: -np.expm1(-h), np.log(20)),
    "gaussian": (lambda h: -np.expm1(-(h**2)), np.sqrt(np.log(20))),
}
#: The effective range is sought up to this multiple of the longest distance.
_FURTHEST = 10
_NO_SILL = (
    "the semivariance does not level off, so the sill and the range are not determined. Remove "
    "the trend, or choose a larger cutoff"
)
_FLAT = (
    "the semivariance does not rise beyond the first band, so the range is not determined. "
    "Narrower bands may show dependence at shorter distances"
)
_COLUMNS = ["nugget", "partial_sill", "sill", "range", "effective_range", "loss", "boundary"]


@dataclass(frozen=True, eq=False)
class VariogramFit:
    """γ(d) = nugget + partial_sill × shape(d/range), for each curve of a semivariogram.

    ``params`` has a row for each period or time lag, or the one row ``"pooled"``. Its columns are
    ``nugget``, ``partial_sill``, their sum ``sill``, ``range``, ``effective_range`` (where the
    rise ends, or reaches 95%), ``loss`` (the weighted sum of squares) and ``boundary`` (whether
    the data leave the range undetermined).
    """

    model: str
    params: pd.DataFrame

    def predict(self, distances: Any) -> pd.DataFrame:
        """A row for each distance and a column for each curve. At 0 it is the limit, the nugget."""
        try:
            d = np.array(distances, dtype=np.float64).ravel()
        except (TypeError, ValueError):
            d = np.array([np.nan])
        if not (np.isfinite(d) & (d >= 0)).all():
            raise DataError("Distances must be finite numbers, 0 or more.")
        nugget, rise, scale = self.params[["nugget", "partial_sill", "range"]].to_numpy().T
        values = nugget + rise * _MODELS[self.model][0](d[:, None] / scale)
        return pd.DataFrame(values, pd.Index(d, name="distance"), self.params.index)

    def __repr__(self) -> str:
        return f"{self.model.capitalize()} semivariogram\n{self.params}"


def fit_variogram(table: pd.DataFrame, model: str = "spherical") -> VariogramFit:
    """Fit ``"spherical"``, ``"exponential"`` or ``"gaussian"`` to each curve from `variogram`.

    It is least squares with the weights pairs/distance², as in gstat, and sills of 0 or more.
    Rows at distance 0 are not used. The search covers all ranges, and needs no starting values.
    """
    check_option("model", model, _MODELS)
    needed = ["distance", "semivariance", "pairs"]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table.columns):
        raise DataError(f"Pass the table that variogram() returns, with {listing(needed)}.")
    values = table[needed].apply(pd.to_numeric, errors="coerce").to_numpy(dtype=np.float64)
    if not len(values) or not (np.isfinite(values) & (values >= 0)).all():
        raise DataError(f"The table needs rows whose {listing(needed)} are numbers, 0 or more.")
    several = table.index.nlevels > 1
    keys = table.index.get_level_values(0) if several else pd.Index(["pooled"] * len(table))
    codes, curves = keys.factorize()
    curves = curves.rename(keys.name)

    def where(places: list[int]) -> str:
        return f"For {keys.name} {listing(curves[places])}," if several else "Here"

    rows, faults = [], dict[str, list[int]]()
    for k in range(len(curves)):
        points = values[(codes == k) & (values[:, 0] > 0) & (values[:, 2] > 0)]
        if len(points) < 3:
            raise DataError(
                f"{where([k])} only {len(points)} bands have pairs, and a model has 3 parameters. "
                "Choose more bins or a larger cutoff."
            )
        row, fault = _fit(points, model)
        rows.append((*row, bool(fault)))
        if fault:
            faults.setdefault(fault, []).append(k)
    for fault, places in faults.items():
        warn(f"{where(places)} {fault}.", BoundaryWarning)
    return VariogramFit(model, pd.DataFrame(rows, curves, _COLUMNS))


def _fit(points: Floats, model: str) -> tuple[tuple[float, ...], str]:
    """The sills enter linearly, so the search is over the range alone: a grid, then Brent."""
    from scipy.optimize import minimize_scalar

    (shape, reach), (d, gamma, pairs) = _MODELS[model], points.T
    weights = pairs / d**2

    def at(logs: Any) -> Floats:
        return _sills(shape(d / np.exp(np.reshape(logs, (-1, 1)))), gamma, weights)

    grid = np.linspace(np.log(d.min() / reach), np.log(_FURTHEST * d.max() / reach), 200)
    losses = at(grid)[2]
    # A spherical model fits equally well at any range between the first two bands.
    k = int(np.flatnonzero(losses <= losses.min() * (1 + 1e-12))[0])
    best = grid[k]
    if 0 < k < len(grid) - 1:
        ends, options = (grid[k - 1] - best, grid[k + 1] - best), {"xatol": 1e-10}
        best += minimize_scalar(lambda x: at(grid[k] + x)[2, 0], bounds=ends, options=options).x
    (nugget, rise, loss), scale = at(best)[:, 0], float(np.exp(best))
    flat = k == 0 or rise <= 1e-10 * nugget
    fault = _FLAT if flat else _NO_SILL if k == len(grid) - 1 else ""
    return (nugget, rise, nugget + rise, scale, reach * scale, loss), fault


def _sills(shapes: Floats, gamma: Floats, weights: Floats) -> Floats:
    """The nugget, the partial sill and the loss for each row of ``shapes``.

    Where the free line has a negative coefficient, the best has that coefficient at 0.
    """
    share = weights / weights.sum()
    level, means = gamma @ share, shapes @ share
    centred = shapes - means[:, None]
    spread = centred**2 @ share
    slope = centred @ (share * (gamma - level)) / np.where(spread > 1e-24, spread, np.inf)
    rise = np.maximum(slope, 0.0)
    nugget = level - rise * means
    rise = np.where(nugget < 0, shapes @ (share * gamma) / (shapes**2 @ share), rise)
    nugget = np.maximum(nugget, 0.0)
    loss = (gamma - nugget[:, None] - rise[:, None] * shapes) ** 2 @ weights
    return np.array([nugget, rise, loss])
