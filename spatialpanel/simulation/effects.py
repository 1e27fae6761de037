"""The fixed effects and common factors of a simulated panel: given, or drawn once."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import DataError, ModelError, check_whole, listing, suggestion
from spatialpanel.estimators.factors.estimate import Factors
from spatialpanel.formula.design import Design, FixedEffect
from spatialpanel.panel.numbers import require_numbers
from spatialpanel.panel.table import Table
from spatialpanel.simulation.values import is_number
from spatialpanel.weights.labels import locate


def fixed_effects(
    design: Design, table: Table, given: Any, sigma: float, rng: np.random.Generator
) -> Floats:
    """Dα over the design's rows. ``given`` is by the effects' names in ``Results.effects``."""
    named = {_name(effect): effect for effect in design.fixed}
    given = {} if given is None else given
    if not isinstance(given, Mapping):
        raise ModelError("effects must map each effect's name to its values, as in {'unit': 2.0}.")
    for name in given.keys() - named.keys():
        known = f"It has {listing(named)}." if named else "Random effects are set by params."
        raise ModelError(
            f"The formula has no fixed effect {name!r}.{suggestion(name, named)} {known}"
        )
    total = np.zeros(design.panel.n_rows)
    for name, effect in named.items():
        # Drawn even if given, so that giving one effect leaves the others as they were.
        draws = rng.standard_normal(len(effect.grouping.levels))
        usual = sigma if effect.slope is None else sigma / design.panel.n_periods
        values = _levels(given.get(name, usual), name, effect, draws, table, design)
        total += values[effect.grouping.codes] * (1.0 if effect.slope is None else effect.slope)
    return total


def _name(effect: FixedEffect) -> str:
    return effect.grouping.name if effect.slope is None else f"trend({effect.grouping.name})"


def _levels(
    given: Any, name: str, effect: FixedEffect, draws: Floats, table: Table, design: Design
) -> Floats:
    """From a standard deviation, a column's name, or values by level."""
    what, codes = f"effects[{name!r}]", effect.grouping.codes
    if is_number(given) and given >= 0:
        return np.asarray(given * draws)
    if isinstance(given, Mapping | pd.Series):
        return _by_label(pd.Series(given).to_frame(), effect.grouping.levels, what)[:, 0]
    if not isinstance(given, str):
        raise ModelError(
            f"{what} must be a standard deviation, a column's name, or a Series by level."
        )
    rows = require_numbers(table.read(table.require(given, what)), given, what)[design.panel.rows]
    values = np.empty(len(draws))
    values[codes] = rows
    if len(bad := np.flatnonzero((values[codes] != rows) | np.isinf(rows))):
        raise DataError(
            f"{what} names {given!r}, which must have one finite value for each level, but does "
            f"not at {design.panel.describe(bad)}."
        )
    return values


def _by_label(frame: pd.DataFrame, labels: pd.Index, what: str) -> Floats:
    if not frame.index.is_unique:
        raise DataError(f"{what} has several values for one label. Keep one.")
    places = locate(frame.index, labels)
    values = frame.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
    values = np.vstack([values, np.full(frame.shape[1], np.nan)])[places]
    if (bad := ~np.isfinite(values).all(axis=1)).any():
        raise DataError(f"{what} has no finite number for {listing(labels[bad])}.")
    return np.asarray(values)


def common_component(design: Design, given: Any, sigma: float, rng: np.random.Generator) -> Floats:
    """Σ_r loading_ir · factor_tr. Drawn factors are N(0, 1), and their loadings N(σ, σ²):
    averages reveal a factor only if its loadings have a mean."""
    panel, common = design.panel, design.common
    if common is None:
        if given is not None:
            raise ModelError("factors= needs common factors in the formula, as in '| factors(2)'.")
        return np.zeros(panel.n_rows)
    if isinstance(given, Factors):
        if not given.factors.columns.equals(given.loadings.columns):
            raise DataError("The factors and their loadings must have the same columns.")
        factors = _by_label(given.factors, panel.periods, "factors.factors")
        loadings = _by_label(given.loadings, panel.units, "factors.loadings")
    else:
        count = (1 if common.count is None else common.count) if given is None else given
        check_whole("factors", count, 0)
        factors = rng.standard_normal((panel.n_periods, count))
        loadings = sigma * (1.0 + rng.standard_normal((panel.n_units, count)))
    return np.asarray((loadings[panel.unit] * factors[panel.period]).sum(axis=1))
