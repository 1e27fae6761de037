"""The tables of ``sp.explore``: dependence over time, by distance and on the map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import DataError, ModelError, listing
from spatialpanel.inference import critical_value
from spatialpanel.plot.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    SKY,
    along,
    canvas,
    expect,
    legend,
    level,
    matplotlib,
    name_axes,
    period_position,
)
from spatialpanel.plot.maps import by_unit, colour_classes
from spatialpanel.plot.places import Shapes

_TESTS = ("statistic", "expected", "variance", "pvalue")
_NO_CLUSTER = {"not significant": "#EEEEEE", "island": GREY}
_MOST_NAMED = 6


def moran_over_time(table: pd.DataFrame, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """The table of ``sp.explore.moran``, ``geary`` or ``getis_ord``, by period.

    The grey band holds 1 − alpha of the statistic's normal law without autocorrelation. A marker
    is filled if its ``pvalue`` is at most ``alpha``.
    """
    _expect_table(table, (*_TESTS, "nobs"), "moran")
    if table.index.nlevels > 1 or table.index.name in (None, "order", "bin"):
        raise ModelError(
            "This picture takes sp.explore.moran()'s table with a row for each period."
        )
    reach, ax = critical_value(alpha), canvas(ax)
    handles = _tests(ax, along(ax, table.index), table, alpha, reach)
    name_axes(ax, str(table.index.name), _statistic(table))
    legend(ax, handles)
    return ax


def correlogram(
    table: pd.DataFrame, *, period: Any = None, alpha: float = 0.05, ax: Any = None
) -> Any:
    """The table of ``sp.explore.correlogram``: a line for each period, or for one ``period``.

    A single line has the band and the markers of `moran_over_time`.
    """
    _expect_table(table, _TESTS, "correlogram")
    if table.index.names[-1] not in ("order", "bin"):
        raise ModelError("This picture takes the table of sp.explore.correlogram().")
    curves, reach, ax = _curves(table, period), critical_value(alpha), canvas(ax)
    by_distance, handles = "distance" in table, []
    for (label, rows), colour in zip(curves.items(), _ramp(len(curves)), strict=True):
        x = rows["distance"].to_numpy() if by_distance else along(ax, rows.index)
        if len(curves) == 1:
            handles = _tests(ax, x, rows, alpha, reach)
        else:
            handles += ax.plot(x, rows["statistic"], ".-", color=colour, label=str(label))
    xlabel = _distance(table) if by_distance else "Order of neighbour"
    name_axes(ax, xlabel, _statistic(table) + _when(period))
    _curve_legend(ax, handles, table if len(curves) > 1 else None)
    return ax


def variogram(table: pd.DataFrame, fit: Any = None, *, period: Any = None, ax: Any = None) -> Any:
    """The table of ``sp.explore.variogram``: a curve for each period or time lag, or for one.

    ``fit``, from ``sp.explore.fit_variogram``, adds its models as lines.
    """
    _expect_table(table, ("semivariance", "distance", "pairs"), "variogram")
    curves, x = _curves(table, period), np.linspace(0.0, table["distance"].max(), 200)
    if fit is not None:
        expect(fit, ("model", "predict"), "the result of sp.explore.fit_variogram() as fit")
        fitted = fit.predict(x)
        if lacking := [label for label in curves if label not in fitted.columns]:
            raise DataError(f"The fit has no curve for {listing(lacking)}. Fit this same table.")
    ax, handles, single = canvas(ax), [], len(curves) == 1
    for (label, rows), colour in zip(curves.items(), _ramp(len(curves)), strict=True):
        look = {"color": colour, "markersize": 5 if len(curves) <= _MOST_NAMED else 3}
        line, name = "o-" if fit is None else "o", "Observed" if single else str(label)
        handles += ax.plot(rows["distance"], rows["semivariance"], line, label=name, **look)
        if fit is not None:
            name = f"{fit.model.capitalize()} model"
            model = ax.plot(x, fitted[label], color=RED if single else colour, label=name)
            handles += model if single else []
    ax.update_datalim([(0.0, 0.0)])
    ax.autoscale_view()
    name_axes(ax, _distance(table), "Semivariance" + _of(table) + _when(period))
    if len(handles) > 1:
        _curve_legend(ax, handles, None if single else table)
    return ax


def cluster_map(
    table: pd.DataFrame, polygons: Any, *, period: Any = None, ids: Any = None, ax: Any = None
) -> Any:
    """The clusters of ``sp.explore.local_moran``, ``local_geary`` or ``local_getis_ord``.

    A table of several periods needs ``period``. The map is matched as in `unit_map`.
    """
    _expect_table(table, ("cluster",), "local_moran")
    parts = _curves(table, period, by=-1)
    if len(parts) > 1:
        raise DataError(f"Say which period to map, one of {listing(parts)}; or use pooled=True.")
    clusters = by_unit(next(iter(parts.values()))["cluster"]).astype("category")
    names = list(map(str, clusters.cat.categories))
    found = [name for name in names if name not in _NO_CLUSTER]
    colours = dict(zip(found, (RED, BLUE, ORANGE, SKY), strict=False)) | _NO_CLUSTER
    if not isinstance(table["cluster"].dtype, pd.CategoricalDtype) or len(found) > 4:
        raise DataError("'cluster' is not the categorical that sp.explore gives. Use unit_map.")
    shapes = Shapes.read(polygons, ids)
    title = _statistic(table) + _when(period)
    return colour_classes(shapes, clusters, [colours[name] for name in names], title, ax)


def _expect_table(table: Any, columns: Sequence[str], source: str) -> None:
    if not isinstance(table, pd.DataFrame) or not set(columns) <= set(table) or table.empty:
        raise ModelError(
            f"This picture takes the table of sp.explore.{source}(), with {listing(columns)}."
        )


def _curves(table: pd.DataFrame, period: Any, by: int = 0) -> dict[Any, pd.DataFrame]:
    """The rows of each period or time lag in the level ``by``, in order; or of the chosen one."""
    if table.index.nlevels == 1:
        if period is not None:
            raise DataError("This table has no periods to choose from. Leave period out.")
        return {"pooled": table}
    index = table.index.remove_unused_levels()
    labels = index.get_level_values(0).unique() if by == 0 else index.levels[by]
    if period is not None:
        labels = labels[[period_position(labels, period)]]
    return {label: table[index.get_level_values(by) == label].droplevel(by) for label in labels}


def _tests(ax: Any, x: Any, rows: pd.DataFrame, alpha: float, reach: float) -> list[Any]:
    values, expected = rows["statistic"].to_numpy(), rows["expected"].to_numpy()
    half, rejected = (
        reach * np.sqrt(rows["variance"].to_numpy()),
        rows["pvalue"].to_numpy() <= alpha,
    )
    ax.plot(x, values, color=BLUE)
    look = {"color": GREY, "alpha": 0.2, "linewidth": 0, "label": f"{level(alpha)} range by chance"}
    handles = [ax.fill_between(x, expected - half, expected + half, **look)]
    for chosen, face, sign in ((rejected, BLUE, "≤"), (~rejected, "white", ">")):
        if chosen.any():
            look = {"color": BLUE, "markerfacecolor": face, "label": f"p {sign} {alpha:g}"}
            handles += ax.plot(x[chosen], values[chosen], "o", markersize=4.5, **look)
    return handles


def _ramp(count: int) -> Any:
    """Colours whose lightness rises in order."""
    if count == 1:
        return [BLUE]
    return matplotlib("cm").viridis(np.linspace(0.0, 0.9, count))


def _curve_legend(ax: Any, handles: list[Any], table: pd.DataFrame | None) -> None:
    """Of many curves, a few show how the colours run."""
    shown = np.unique(np.linspace(0, len(handles) - 1, _MOST_NAMED).round().astype(int))
    title = None if table is None else str(table.index.names[0])
    legend(
        ax, [handles[k] for k in shown], _MOST_NAMED, "Time lag" if title == "time_lag" else title
    )


def _statistic(table: pd.DataFrame) -> str:
    return str(table.attrs.get("statistic", "Statistic")) + _of(table)


def _distance(table: pd.DataFrame) -> str:
    return "Distance (km)" if table.attrs.get("metric") == "great-circle" else "Distance"


def _of(table: pd.DataFrame) -> str:
    return f" of {table.attrs['variable']}" if "variable" in table.attrs else ""


def _when(period: Any) -> str:
    return "" if period is None else f", {period}"
