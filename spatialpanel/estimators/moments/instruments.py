"""The excluded instruments."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.moments.iv import lengths
from spatialpanel.estimators.moments.rows import Rows
from spatialpanel.estimators.sample import stack
from spatialpanel.formula.design import MAIN
from spatialpanel.panel.spatial import PanelWeights


def excluded(rows: Rows, order: int, lag_instruments: bool) -> Floats:
    """The formula's instruments and, for Wy, WX, ..., W^order X (Kelejian and Prucha 1998).

    Where the errors have their own matrix M, the lags by M of X and of its lags come too.
    Redundant columns, such as the lag of the intercept, are left for the regression to drop.
    """
    model, design = rows.model, rows.model.design
    columns = [design.Z]
    if lag_instruments and design.Z.size:
        if MAIN not in design.weights:
            raise ModelError("GM(lag_instruments=True) needs spatial weights: pass W.")
        columns += _powers(design.weights[MAIN], design.Z, order)
    if model.lag is not None and rows.exogenous.size:
        X = rows.scaled(rows.exogenous, -1)
        lags = _powers(model.lag.weights, X, order)
        columns += lags
        if rows.M is not None and rows.M is not model.lag:
            columns += [rows.M.lag(block) for block in (X, *lags)]
    return rows.scaled(stack(columns))


def _powers(weights: PanelWeights, values: Floats, order: int) -> list[Floats]:
    found = [weights.lag(values)]
    while len(found) < order:
        found.append(weights.lag(found[-1]))
    return found


def by_stratum(rows: Rows, instruments: Floats) -> Floats:
    """Deviations from unit means, and each random effect's means: EC2SLS (Baltagi 1981)."""
    design = rows.model.design
    parts = [rows.means(instruments, effect.grouping.codes) for effect in design.random]
    unit = design.panel.unit
    parts.append(rows.swept(instruments, unit, 1 / rows.sizes(unit)))
    # What is left of a constant is rounding error, and must not serve as an instrument.
    floor = 1e-12 * lengths(instruments)
    return stack([part[:, np.flatnonzero(lengths(part) > floor)] for part in parts])
