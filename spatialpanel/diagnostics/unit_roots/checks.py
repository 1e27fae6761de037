"""The panels that a test cannot use, and why."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.diagnostics.unit_roots.regression import most_lags, periods_needed
from spatialpanel.diagnostics.unit_roots.series import Series
from spatialpanel.diagnostics.unit_roots.statistic import Statistic
from spatialpanel.errors import DataError

#: Differences below this share of a series' size are rounding error.
_ROUNDING = 1e-13


def check_series(statistic: Statistic, series: Series) -> None:
    _check_shape(statistic, series)
    _check_length(statistic, series)
    _check_variation(statistic, series)
    if statistic.common:
        y = series.blocks[0].values
        if _flat(y.mean(axis=1, keepdims=True), 2, np.abs(y).max())[0]:
            raise DataError(
                f"The mean of {series.name} over units is constant or a straight line, as it is "
                f"once period effects are removed, so {statistic.name} has no common factor to "
                "use. Test the variable before they are removed, or use choi_2002."
            )


def _check_shape(statistic: Statistic, series: Series) -> None:
    # Two series less their mean are one series twice.
    least = max(statistic.least_units, 3 * statistic.demean)
    if len(series.units) < least:
        raise DataError(
            f"{statistic.name} needs at least {least} units, and {series.name} has "
            f"{len(series.units)}. For one series, use statsmodels' adfuller."
        )
    if series.balanced or not (statistic.needs_balance or statistic.demean):
        return
    option = " with period means removed" * statistic.demean
    shortest = series.blocks[0]
    detail = (
        f"{series.which(shortest.units)} has only {len(shortest.values)} periods"
        if len(series.blocks) > 1
        else "its units cover different periods"
    )
    raise DataError(
        f"{statistic.name}{option} needs a balanced panel, and {series.name} is not: {detail}. "
        "Keep the periods that all units share, or use im_pesaran_shin, maddala_wu, choi_2001, "
        "breitung or chang, without demean."
    )


def _check_length(statistic: Statistic, series: Series) -> None:
    rule, shortest = statistic.rule, series.blocks[0]
    periods = len(shortest.values)
    lags = most_lags(rule, periods, statistic.common)
    needed = periods_needed(lags, rule.terms, statistic.common)
    if periods >= needed:
        return
    short = np.concatenate([b.units for b in series.blocks if len(b.values) < needed])
    everywhere = len(short) == len(series.units)
    where = "in every unit" if everywhere else f"for {series.which(short)}"
    remedies = ["use fewer lags"] * (lags > 0) + ["leave those units out"] * (not everywhere)
    raise DataError(
        f"{statistic.name} with trend={rule.trend!r} and {lags} lags needs at least {needed} "
        f"periods, and {series.name} has fewer {where} (as few as {periods}). "
        + (" or ".join(remedies).capitalize() or "The panel is too short for this test")
        + "."
    )


def _check_variation(statistic: Statistic, series: Series) -> None:
    for order, fault in ((1, "is constant"), (2, "is an exact straight line")):
        found = [
            block.units[_flat(block.values, order, np.abs(block.values).max(axis=0))]
            for block in series.blocks
        ]
        if len(flat := np.concatenate(found)):
            raise DataError(
                f"{series.name} {fault} over time for {series.which(flat)}, so there is no root "
                "to test. Leave those units out."
            )
    if statistic.demean or statistic.linked:
        y = series.blocks[0].values
        same = _flat(y - y.mean(axis=1, keepdims=True), 2, np.abs(y).max(axis=0))
        if same.any():
            raise DataError(
                f"{series.name} moves exactly with its mean over units for "
                f"{series.which(np.flatnonzero(same))}, so {statistic.name} has nothing left to "
                "test. For a series that all units share, use statsmodels' adfuller."
            )


def _flat(y: Floats, order: int, size: Floats | float) -> Booleans:
    return np.abs(np.diff(y, order, axis=0)).max(axis=0) <= _ROUNDING * size
