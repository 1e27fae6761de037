"""Maps of a value for each unit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, ModelError, listing, suggestion
from spatialpanel.plot.canvas import COLOURS, PLAIN, legend, matplotlib
from spatialpanel.plot.places import Shapes


def unit_map(
    values: Any,
    polygons: Any,
    *,
    ids: Any = None,
    label: str | None = None,
    center: float | None = None,
    cmap: Any = None,
    ax: Any = None,
) -> Any:
    """Colour a GeoDataFrame by a Series of numbers or categories, matched by unit label.

    Units without a value are hatched. ``ids`` names the map's column of labels, if they are not
    its index. ``label`` replaces the Series' name. Colours diverge from ``center``, which is 0 if
    the values have both signs.
    """
    series, shapes = by_unit(values), Shapes.read(polygons, ids)
    if label is None:
        label = "Value" if series.name is None else str(series.name)
    if series.dtype.kind in "iuf":
        numbers = series.to_numpy(dtype=float, na_value=np.nan)
        if np.isinf(numbers).any():
            raise DataError(f"The value of {listing(series.index[np.isinf(numbers)])} is infinite.")
        rows = shapes.rows_of(series.index)
        return _shade(shapes, np.where(rows < 0, np.nan, numbers[rows]), label, center, cmap, ax)
    if center is not None or cmap is not None:
        raise ModelError("center and cmap are for numbers, and these values are categories.")
    classes = series.astype("category")
    if (count := len(classes.cat.categories)) > len(COLOURS):
        raise DataError(
            f"{count:,} categories cannot be told apart by colour; the most is {len(COLOURS)}. "
            "Merge some, or pass numbers."
        )
    return colour_classes(shapes, classes, COLOURS, label, ax)


def by_unit(values: Any) -> pd.Series:
    """The values with one label for each."""
    series = pd.Series(values) if isinstance(values, Mapping) else values
    if not isinstance(series, pd.Series):
        raise DataError(
            f"values must be a Series indexed by unit, not this {type(values).__name__}. Of a "
            "table, choose one column."
        )
    if isinstance(index := series.index, pd.MultiIndex):
        # Tables by term and unit, or by period and unit, are maps once one of those is chosen.
        single = [j for j in range(index.nlevels) if index.get_level_values(j).nunique() == 1]
        series = series.droplevel(single[: index.nlevels - 1])
        if series.index.nlevels > 1:
            raise DataError(
                f"values is indexed by {listing(series.index.names)}. Choose one value for each "
                "unit, with .xs(value, level=name)."
            )
    if not series.index.is_unique:
        repeated = series.index[series.index.duplicated()].unique()
        raise DataError(f"{listing(repeated)} has several values. Choose one period, or average.")
    if series.isna().all():
        raise DataError("No unit has a value, so there is nothing to map.")
    return series.infer_objects()


def _shade(shapes: Shapes, values: Floats, label: str, center: Any, cmap: Any, ax: Any) -> Any:
    known, colors = ~np.isnan(values), matplotlib("colors")
    if not known.any():
        raise DataError("No unit on the map has a value, so there is nothing to map.")
    if center is None and values[known].min() < 0 < values[known].max():
        center = 0.0
    if center is not None and not (isinstance(center, Real) and np.isfinite(float(center))):
        raise ModelError(f"center={center!r} must be a finite number.")
    if isinstance(cmap, str) and cmap not in (names := matplotlib("pyplot").colormaps()):
        raise ModelError(f"cmap={cmap!r} is not a colour map.{suggestion(cmap, names)}")
    norm = colors.Normalize() if center is None else colors.CenteredNorm(center)
    cmap = cmap or ("viridis" if center is None else "RdBu_r")
    ax = shapes.canvas(ax)
    drawn = shapes.draw(ax, known, array=values[known], cmap=cmap, norm=norm)
    drawn.autoscale()
    bar = ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0.0, 0.03, 1.0)))
    bar.set_label(label, **PLAIN)
    if handles := _hatch(shapes, ~known, ax):
        legend(ax, handles)
    return ax


def colour_classes(
    shapes: Shapes, classes: pd.Series, colours: Sequence[str], title: str, ax: Any
) -> Any:
    """``classes`` is categorical, and ``colours`` follows the order of its categories."""
    rows, names = shapes.rows_of(classes.index), map(str, classes.cat.categories)
    codes = np.where(rows < 0, -1, classes.cat.codes.to_numpy()[rows])
    ax, handles = shapes.canvas(ax), []
    for code, (name, colour) in enumerate(zip(names, colours, strict=False)):
        if (chosen := codes == code).any():
            shapes.draw(ax, chosen, facecolor=colour, label=name)
            handles.append(_swatch(facecolor=colour, label=f"{name} ({chosen.sum():,})"))
    handles += _hatch(shapes, codes < 0, ax)
    legend(ax, handles, columns=3 if len(handles) > 4 else 4, title=title)
    return ax


def _hatch(shapes: Shapes, missing: Any, ax: Any) -> list[Any]:
    if not missing.any():
        return []
    look = {"facecolor": "white", "hatch": "////"}
    shapes.draw(ax, missing, label="Missing", **look)
    return [_swatch(label=f"Missing ({missing.sum():,})", **look)]


def _swatch(**look: Any) -> Any:
    return matplotlib("patches").Patch(edgecolor="#555555", linewidth=0.5, **look)
