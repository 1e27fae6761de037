"""The excluded instruments."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._core.demean import demean
from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.moments.columns import Columns, lengths
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.sample import stack
from spatialpanel.formula.design import MAIN
from spatialpanel.panel.spatial import PanelWeights


def excluded(rows: Rows, order: int, lag_instruments: bool) -> list[Floats]:
    """The formula's instruments and, for Wy, WX, ..., W^order X (Kelejian and Prucha 1998).

    Where the errors have their own matrix M, the lags by M of X and of its lags come too.
    Redundant columns are left for the regression to drop.
    """
    model, design = rows.model, rows.model.design
    blocks = [design.Z]
    if lag_instruments and design.Z.size:
        if MAIN not in design.weights:
            raise ModelError("GM(lag_instruments=True) needs spatial weights: pass W.")
        blocks += _powers(design.weights[MAIN], design.Z, order)
    blocks = [rows.scaled(block) for block in blocks]
    if model.lag is not None and rows.exogenous.size:
        lags = [rows.lagged_exogenous]
        while len(lags) < order:
            lags.append(rows.lag(lags[-1], by=model.lag))
        blocks += lags
        if rows.M is not None and rows.M is not model.lag:
            blocks += [rows.lag(block) for block in (rows.exogenous, *lags)]
    return blocks


def _powers(weights: PanelWeights, values: Floats, order: int) -> list[Floats]:
    found = [weights.lag(values)]
    while len(found) < order:
        found.append(weights.lag(found[-1]))
    return found


def by_stratum(instruments: Columns) -> list[Columns]:
    """Each random effect's means, and the deviations from unit means: EC2SLS (Baltagi 1981)."""
    table, outer, before = instruments.table, instruments.outer, instruments.before
    assert outer is not None
    # What is left of a constant is rounding error, and must not serve as an instrument.
    floor, parts = 1e-12 * before, []
    for effect in table.rows.model.design.random:
        means = (
            outer
            if effect.grouping.role == "unit"
            else _pooled(table.rows, outer, effect.grouping.codes)
        )
        parts.append(replace(instruments.means(), outer=means * (lengths(means) > floor)))
    varying = instruments.inner[:, lengths(table.r @ instruments.inner) > floor]
    return [
        *parts,
        replace(table.within(varying), outer=np.zeros((varying.shape[1], len(outer))).T),
    ]


def _pooled(rows: Rows, between: Floats, codes: Integers) -> Floats:
    """From the coordinates of unit means to those of the means of groups of units."""
    groups, deviations = np.empty(len(between), dtype=np.int64), stack([between])
    groups[rows.model.design.panel.unit] = codes
    demean(deviations, groups, 1 / rows.sizes(codes), None, np.sqrt(rows.unit_sizes))
    return between - deviations
