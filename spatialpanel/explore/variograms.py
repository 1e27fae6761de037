"""Empirical semivariograms in space, and in space and time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Floats, Integers
from spatialpanel.api import caller_variables
from spatialpanel.errors import DataError, ModelError, check_flag, check_whole, listing
from spatialpanel.explore.bands import Band, coordinate_columns, locate_units, make_bands, metric_of
from spatialpanel.explore.stacks import as_grid
from spatialpanel.explore.variable import read_variable
from spatialpanel.panel.layout import Panel

#: The positions of periods that are one time lag apart: the earlier ones, then the later.
_Apart = tuple[Integers, Integers]


def variogram(
    variable: Any,
    data: Any,
    coordinates: Any,
    *,
    index: Any = None,
    bins: Any = 15,
    cutoff: float | None = None,
    metric: str | None = None,
    pooled: bool = False,
    time_lags: int | None = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Half the mean squared difference of pairs in each band of distance (Formánek, eq. 1.11).

    Parameters
    ----------
    coordinates
        The data columns that locate each unit, as in ``("lon", "lat")``; or a DataFrame or
        GeoDataFrame that is indexed by unit.
    bins, cutoff
        A number of bands of equal width up to ``cutoff``, or the bands' edges. The default
        cutoff is the distance from the centre of the map to the furthest unit.
    metric
        As for the weights builders. Longitude and latitude give kilometres.
    pooled
        One curve from the pairs within all periods.
    time_lags
        The space-time semivariogram (eq. 1.17): a curve for pairs that are 0, 1, ...,
        ``time_lags`` periods apart, each pooled over time.

    The other arguments are those of `moran`.

    Returns
    -------
    A table indexed by period and ``bin``, which counts from 1; by ``bin`` alone if pooled, or for
    a cross-section; or by ``time_lag`` and ``bin``, where bin 0 pairs a unit with itself. The
    columns are ``semivariance``, the band's ``lower`` and ``upper`` edges, and the mean
    ``distance`` and number of its ``pairs``. A band without pairs has no row. ``attrs`` has the
    name of the ``"variable"`` and of the ``"metric"``.
    """
    check_flag("pooled", pooled)
    context = caller_variables() if context is None else context
    extras = coordinate_columns(coordinates)
    found = read_variable(
        variable, data, index=index, context=context, missing=missing, extras=extras
    )
    panel = found.panel
    lags = _periods_apart(panel, time_lags)
    points = locate_units(found, coordinates, metric)
    bands = make_bands(points, bins, cutoff)
    same = sparse.csr_array(sparse.eye_array(panel.n_units))
    same.data[:] = 0.0
    bands.insert(0, Band(0.0, 0.0, same))
    grid, present = as_grid(found.values, panel)
    sums = [_sums(band, k == 0, grid, present, lags) for k, band in enumerate(bands)]
    if time_lags is None and not pooled:
        table = _table(np.array([by_lag[0] for by_lag in sums]), panel.periods, bands)
    else:
        totals = np.array([[each.sum(axis=1) for each in by_lag] for by_lag in sums])
        curves = pd.RangeIndex(len(lags), name=None if time_lags is None else "time_lag")
        table = _table(totals.transpose(0, 2, 1), curves, bands)
    table.attrs.update(variable=found.name, metric=metric_of(points))
    return table


def _periods_apart(panel: Panel, time_lags: int | None) -> list[_Apart]:
    check_whole("time_lags", longest := 0 if time_lags is None else time_lags, 0)
    span = int(panel.clock[-1] - panel.clock[0])
    if longest > span:
        raise ModelError(
            f"time_lags={longest} needs at least {longest + 1} periods, but the data span "
            f"{span + 1}. Choose fewer lags, or check index."
        )
    if longest and not panel.ordered:
        raise DataError(
            f"time_lags needs periods in order, and those in {panel.periods.name!r} "
            f"({listing(panel.periods, 4)}) have none that is evident. Convert the column to "
            "numbers, dates or an ordered categorical."
        )
    clock = panel.clock
    return [np.intersect1d(clock + k, clock, return_indices=True)[1:] for k in range(longest + 1)]


def _sums(band: Band, own: bool, grid: Floats, present: Floats, lags: list[_Apart]) -> list[Floats]:
    """For each lag and earlier period: the number of pairs, Σ distance and Σ (difference)².

    The square is expanded, so that sparse products do the work. Both values are first taken
    from the earlier period's mean, which keeps the three terms small.
    """
    pairs, distances = band.pairs, band.distances
    if not own:
        pairs, distances = pairs + pairs.T, distances + distances.T
    means = grid.sum(axis=0) / present.sum(axis=0)
    z = (grid - means) * present
    count, far, linear, square = pairs @ present, distances @ present, pairs @ z, pairs @ z**2
    sums = []
    for k, (s, t) in enumerate(lags):
        there = present[:, t]
        later = (grid[:, t] - means[s]) * there
        squares = later**2 * count[:, s] - 2 * later * linear[:, s] + there * square[:, s]
        total = np.array(
            [part.sum(axis=0) for part in (there * count[:, s], there * far[:, s], squares)]
        )
        # Within one period a pair was met from both ends, and a unit is no pair with itself.
        sums.append(total if k else total * (0.0 if own else 0.5))
    return sums


def _table(sums: Floats, curves: pd.Index, bands: list[Band]) -> pd.DataFrame:
    """From bands × (pairs, Σ distance, Σ square) × curves."""
    curve, band = np.nonzero(sums[:, 0].T)
    if not band.any():
        raise DataError(
            f"No two units are between {bands[1].lower:.6g} and {bands[-1].upper:.6g} apart. "
            "Choose a larger cutoff, or check the unit of distance."
        )
    pairs, distance, squares = sums[band, :, curve].T
    columns = {
        "semivariance": np.maximum(squares, 0.0) / (2 * pairs),
        "lower": np.array([each.lower for each in bands])[band],
        "upper": np.array([each.upper for each in bands])[band],
        "distance": distance / pairs,
        "pairs": pairs.astype(np.int64),
    }
    rows = pd.Index(band, name="bin")
    if curves.name is not None:
        rows = pd.MultiIndex.from_arrays([curves[curve], rows])
    return pd.DataFrame(columns, rows)
