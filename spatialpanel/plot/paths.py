"""Estimates with their intervals along an axis: of horizons, or of weights matrices."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import ModelError, check_option
from spatialpanel.plot.canvas import (
    BLUE,
    RED,
    along,
    canvas,
    expect,
    legend,
    level,
    name_axes,
    pick,
    rule,
    style,
)

_CRITERIA = {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}
_SWEPT = {"cutoff": "Distance cutoff", "k": "Number of nearest neighbours", "W": "Weights matrix"}


def impacts_by_horizon(
    table: Any,
    term: str | None = None,
    *,
    impact: str | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """A regressor's impacts over time, from ``res.impacts(horizon=range(11))``.

    ``impact`` chooses one of ``"direct"``, ``"indirect"`` and ``"total"``. If ``"long"`` is among
    the horizons, the long run stands apart at the right.
    """
    expect(table, ("estimates", "bse", "tidy"), "res.impacts(horizon=range(11))")
    if list(table.estimates.index.names) != ["term", "horizon"]:
        raise ModelError(
            "This picture takes average impacts at several horizons, as from "
            "res.impacts(horizon=range(11))."
        )
    tidy, kinds = table.tidy(alpha), list(table.estimates.columns)
    term = pick("term", term, tidy["term"].unique().tolist())
    if impact is not None:
        check_option("impact", impact, kinds)
    tidy = tidy[tidy["term"] == term]
    periods = [h for h in tidy["horizon"].unique() if h != "long"]
    first, last = min(periods, default=0), max(periods, default=0)
    gap = max(1.0, (last - first) / 6)
    ax, handles = canvas(ax), []
    along(ax, pd.Index(periods, dtype=int))
    for k, kind in enumerate(kinds):
        if impact in (None, kind):
            rows = tidy[tidy["impact"] == kind]
            long = rows["horizon"] == "long"
            handles.append(_band(ax, periods, rows[~long], label=kind, **style(k)))
            _bars(ax, [last + gap * (1 + (k - 1) / 8)] * long.sum(), rows[long], **style(k))
    if (tidy["horizon"] == "long").any():
        ticks = [t for t in ax.xaxis.get_major_locator().tick_values(first, last) if periods]
        ticks = [t for t in ticks if first <= t <= last and t == round(t)]
        ax.set_xticks([*ticks, last + gap], [*(f"{t:g}" for t in ticks), "long run"])
    rule(ax, y=0.0)
    name_axes(ax, "Periods after the change", f"Impact of {term},\nwith {level(alpha)} interval")
    legend(ax, handles)
    return ax


def sweep(result: Any, what: str = "aic", *, impact: str | None = None, ax: Any = None) -> Any:
    """One figure of ``sp.sweep_weights`` against the matrices. The lowest AIC is marked.

    ``what`` is ``"llf"``, ``"aic"``, ``"bic"`` or a parameter, such as ``"lambda"``. With
    ``impact="direct"``, ``"indirect"`` or ``"total"``, it is the regressor whose impact is drawn.
    """
    expect(result, ("table", "params", "impacts", "alpha"), "the result of sp.sweep_weights()")
    table, kind = result.table, result.table.index.name
    rows, ylabel = _swept(result, what, impact)
    ax, handles = canvas(ax), []
    ordered = kind != "W"
    x = along(ax, table.index if ordered else table.index.map(str), most=len(table))
    (_band if ordered else _bars)(ax, x, rows, color=BLUE, marker="o")
    if table["aic"].notna().any():
        best = x[np.nanargmin(table["aic"].to_numpy())]
        stripe = {"color": "#DDDDDD", "linewidth": 8, "solid_capstyle": "butt", "zorder": 0}
        handles.append(ax.axvline(best, label="Lowest AIC", **stripe))
    if (lacking := rows["estimate"].isna().to_numpy()).any():
        look = {"color": RED, "label": "Failed", "transform": ax.get_xaxis_transform()}
        handles += ax.plot(x[lacking], np.full(lacking.sum(), 0.04), "x", **look)
    if rows["conf_low"].min() <= 0 <= rows["conf_high"].max():
        rule(ax, y=0.0)
    ax.margins(x=0.05 if ordered else 0.15)
    ax.ticklabel_format(axis="y", useOffset=False)
    unit = " (km)" if kind == "cutoff" and result.metric == "great-circle" else ""
    name_axes(ax, _SWEPT[kind] + unit, ylabel)
    if handles:
        legend(ax, handles)
    return ax


def _swept(result: Any, what: str, impact: str | None) -> tuple[pd.DataFrame, str]:
    """A row for each matrix, empty where its fit failed; and what the rows are."""
    table = result.table
    if impact is None and isinstance(what, str) and what in _CRITERIA:
        if table[what].isna().all():
            raise ModelError("These fits have no likelihood. Draw a parameter, such as 'lambda'.")
        rows = pd.DataFrame({"estimate": table[what], "conf_low": np.nan, "conf_high": np.nan})
        return rows, _CRITERIA[what]
    tidy, name, others = result.params, what, list(_CRITERIA)
    if impact is not None:
        if result.impacts.empty:
            raise ModelError("These fits have no impacts.")
        check_option("impact", impact, result.impacts["impact"].unique().tolist())
        tidy, others = result.impacts[result.impacts["impact"] == impact], []
        name = f"{impact.capitalize()} impact of {what}"
    check_option("what", what, [*others, *tidy["term"].unique()])
    rows = tidy[tidy["term"] == what].set_index(table.index.name).reindex(table.index)
    return rows, f"{name},\nwith {level(result.alpha)} interval"


def _band(ax: Any, x: Any, rows: pd.DataFrame, **look: Any) -> Any:
    ends = rows["conf_low"].to_numpy(), rows["conf_high"].to_numpy()
    ax.fill_between(x, *ends, color=look["color"], alpha=0.18, linewidth=0)
    # A band has no width at a point whose neighbours are missing.
    known = np.pad(np.isfinite(ends[0]), 1)
    if (alone := known[1:-1] & ~known[:-2] & ~known[2:]).any():
        ax.vlines(np.asarray(x)[alone], ends[0][alone], ends[1][alone], color=look["color"])
    size = 4 if len(rows) <= 40 else 0
    return ax.plot(x, rows["estimate"].to_numpy(), markersize=size, **look)[0]


def _bars(ax: Any, x: Any, rows: pd.DataFrame, **look: Any) -> None:
    if len(rows):
        ax.vlines(x, rows["conf_low"], rows["conf_high"], color=look["color"])
        ax.plot(x, rows["estimate"].to_numpy(), linestyle="", markersize=5, **look)
