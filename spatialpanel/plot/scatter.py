"""Scatter plots of values against their lags, and the checks of a fit's residuals."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.api import caller_variables
from spatialpanel.diagnostics.series import tested_values
from spatialpanel.errors import DataError, ModelError, check_option, listing
from spatialpanel.explore.variable import read_variable
from spatialpanel.formula.design import MAIN, Design
from spatialpanel.plot.canvas import (
    BLUE,
    RED,
    along,
    canvas,
    cloud,
    expect,
    legend,
    name_axes,
    period_position,
    rule,
)

_RESIDUAL = "Standardised residual"


def moran_scatter(
    variable: Any,
    data: Any,
    W: Any,
    *,
    period: Any = None,
    index: Any = None,
    context: Mapping[str, Any] | None = None,
    ax: Any = None,
) -> Any:
    """A variable against its spatial lag, in one ``period`` or in all.

    The arguments are those of ``sp.explore.moran``. Values are centred in each period. The slope
    z′Wz/z′z is Moran's I if W is row-standardised and has no islands.
    """
    context = caller_variables() if context is None else context
    read = read_variable(variable, data, W, index=index, context=context)
    panel, name, rows = read.panel, read.name, slice(None)
    means = np.bincount(panel.period, read.values) / np.diff(panel.starts)
    z = read.values - means[panel.period]
    if period is not None:
        t = period_position(panel.periods, period)
        rows, name = panel.span(t), f"{name} in {panel.periods[t]}"
    scale = np.sqrt(np.mean(z[rows] ** 2))
    if scale <= 1e-13 * np.abs(read.values[rows]).max():
        raise DataError(f"{listing([name])} is the same in all units, so there is nothing to draw.")
    lagged = read.weights.lag(z)[rows] / scale
    return _lag_plot(canvas(ax, width=5.2), z[rows] / scale, lagged, f"{name}, standardised")


def residuals(res: Any, kind: str = "fitted", *, ax: Any = None) -> Any:
    """Check a fit's innovations: its residuals with the fitted error structure undone.

    ``kind`` is ``"fitted"`` (against the fitted values), ``"normal"`` (against normal quantiles),
    ``"time"`` (their spread in each period), ``"serial"`` (against the period before) or
    ``"space"`` (against their spatial lag).
    """
    check_option("kind", kind, _CHECKS)
    expect(res, ("_estimate",), "the result of sp.fit()")
    tested = tested_values(res, "innovations")
    values = tested.values / np.sqrt(np.mean(tested.values**2))
    return _CHECKS[kind](values, tested.design, res._estimate.residuals, ax)


def _lag_plot(ax: Any, x: Floats, y: Floats, xlabel: str, ylabel: str = "Spatial lag") -> Any:
    """With the least-squares line through the origin."""
    slope, ends = float(x @ y / (x @ x)), np.array([x.min(), x.max()])
    cloud(ax, x, y)
    line = ax.plot(ends, slope * ends, color=RED, label=f"Slope {slope:.3f}")
    rule(ax, x=0.0, y=0.0)
    name_axes(ax, xlabel, ylabel)
    legend(ax, line)
    return ax


def _against_fitted(values: Floats, design: Design, raw: Floats, ax: Any) -> Any:
    fitted, ax = design.y - raw, canvas(ax)
    groups = np.array_split(np.argsort(fitted), int(np.clip(len(fitted) // 20, 1, 15)))
    means = np.array([(fitted[group].mean(), values[group].mean()) for group in groups])
    cloud(ax, fitted, values)
    line = ax.plot(*means.T, "s-", color=RED, markersize=4, label="Mean in groups of equal size")
    rule(ax, y=0.0)
    name_axes(ax, f"Fitted {design.response}", _RESIDUAL)
    legend(ax, line)
    return ax


def _against_normal(values: Floats, design: Design, raw: Floats, ax: Any) -> Any:
    from scipy.special import ndtri

    quantiles, ax = ndtri((np.arange(len(values)) + 0.5) / len(values)), canvas(ax, width=5.2)
    cloud(ax, quantiles, np.sort(values)).set_alpha(0.8)
    ends = quantiles[[0, -1]]
    name_axes(ax, "Normal quantile", _RESIDUAL)
    legend(ax, ax.plot(ends, ends, color=RED, label="Normal errors"))
    return ax


def _by_period(values: Floats, design: Design, raw: Floats, ax: Any) -> Any:
    panel = design.panel
    if panel.n_periods < 2:
        raise ModelError("kind='time' needs a panel with at least two periods.")
    shares = [0.05, 0.25, 0.5, 0.75, 0.95]
    q = np.array([np.quantile(values[panel.span(t)], shares) for t in range(panel.n_periods)]).T
    ax = canvas(ax)
    x, look = along(ax, pd.Index(panel.periods)), {"color": BLUE, "linewidth": 0}
    handles = ax.plot(x, q[2], color="black", label="Median")
    handles.append(ax.fill_between(x, q[1], q[3], alpha=0.45, label="Middle 50%", **look))
    handles.append(ax.fill_between(x, q[0], q[4], alpha=0.18, label="Middle 90%", **look))
    rule(ax, y=0.0)
    name_axes(ax, str(panel.periods.name), _RESIDUAL)
    legend(ax, handles)
    return ax


def _against_past(values: Floats, design: Design, raw: Floats, ax: Any) -> Any:
    before = design.panel.earlier(1)
    if not design.panel.ordered or (before < 0).all():
        raise ModelError("kind='serial' needs periods in order, and units in consecutive ones.")
    x, y = values[before[before >= 0]], values[before >= 0]
    return _lag_plot(canvas(ax, width=5.2), x, y, f"{_RESIDUAL}, one period earlier", _RESIDUAL)


def _against_neighbours(values: Floats, design: Design, raw: Floats, ax: Any) -> Any:
    weights = design.error_weights or design.weights.get(MAIN)
    if weights is None:
        raise ModelError("kind='space' needs spatial weights: pass W to fit.")
    return _lag_plot(canvas(ax, width=5.2), values, weights.lag(values), _RESIDUAL)


_CHECKS: dict[str, Callable[[Floats, Design, Floats, Any], Any]] = {
    "fitted": _against_fitted,
    "normal": _against_normal,
    "time": _by_period,
    "serial": _against_past,
    "space": _against_neighbours,
}
