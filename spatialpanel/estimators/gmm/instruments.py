"""The instrument matrix Z, held as a recipe for each equation's few columns that are not zero."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Booleans, Floats, Integers
from spatialpanel.errors import ModelError
from spatialpanel.estimators.gmm.equations import Differences, Equations
from spatialpanel.estimators.gmm.grid import Grid, lagged
from spatialpanel.estimators.gmm.roles import Past, Path, Roles
from spatialpanel.estimators.gmm.settings import GMM

#: The weight matrix is dense, and beyond this order of no statistical use either.
MAX_INSTRUMENTS = 4_000
#: Scores are formed for as many units at a time as fill this many cells.
_CHUNK = 2**21


@dataclass(frozen=True, eq=False)
class Instruments:
    """Z. In equation e, column ``entries[e][0]`` is ``pool[entries[e][1], entries[e][2]]``."""

    equations: Equations
    pool: Floats  #: series × periods × units; zero where a value is lacking, as is customary
    entries: tuple[Integers, ...]
    level: Booleans  #: the columns that belong to the level equations
    n_dummies: int  #: the last columns, which instrument the period effects or the constant

    @property
    def count(self) -> int:
        return len(self.level)

    def block(self, e: int, units: slice = slice(None)) -> tuple[Integers, Floats]:
        """The columns that equation e uses, and their values as columns × units."""
        columns, series, periods = self.entries[e]
        values = self.pool[series, periods, units]
        values *= self.equations.mask[e, units]
        return columns, values

    def blocks(self, units: slice = slice(None)) -> Iterator[tuple[int, Integers, Floats]]:
        return ((e, *self.block(e, units)) for e in range(len(self.entries)))

    def cross(self, values: Floats) -> Floats:
        """Z′v for an equations × units array."""
        out = np.zeros(self.count)
        for e, columns, z in self.blocks():
            out[columns] += z @ values[e]
        return out

    def combine(self, coefficients: Floats) -> Floats:
        """Za, as an equations × units array."""
        return np.array([coefficients[columns] @ z for _, columns, z in self.blocks()])

    def gram(self) -> Floats:
        """Σ_i Z_i′M_i M_i′Z_i: the moments' variance for white noise of variance one."""
        half, overlap = np.zeros((self.count, self.count)), self.equations.overlap
        for e, columns, z in self.blocks():
            half[np.ix_(columns, columns)] += overlap[e, e] / 2 * (z @ z.T)
            for f in np.flatnonzero(overlap[e, :e]):
                others, w = self.block(int(f))
                half[np.ix_(columns, others)] += overlap[e, f] * (z @ w.T)
        return half + half.T

    def scores(self, residuals: Floats) -> Iterator[tuple[slice, Floats]]:
        """Z_i′u_i as instruments × units, for one run of units after another."""
        step = max(_CHUNK // self.count, 1)
        for start in range(0, residuals.shape[1], step):
            units = slice(start, start + step)
            out = np.zeros((self.count, len(residuals[0, units])))
            for e, columns, z in self.blocks(units):
                z *= residuals[e, units]
                out[columns] += z
            yield units, out


class _Builder:
    """Collects series, and the places in Z where their periods go."""

    def __init__(self, grid: Grid, equations: Equations) -> None:
        self.grid, self.equations = grid, equations
        self.pool: list[Floats] = []
        self.entries: list[list[tuple[int, int, int]]] = [[] for _ in equations.period]
        self.columns: dict[tuple[int, int, int], int] = {}
        self.level: list[bool] = []

    def add(self, values: Floats, level: bool, first: int, last: float, collapse: bool) -> None:
        """A column for each lag from ``first`` to ``last``; unless collapsed, in each equation."""
        series, clock, filled = len(self.pool), self.grid.clock, values.any(axis=1)
        self.pool.append(values)
        for e in np.flatnonzero(self.equations.level == level).tolist():
            lags = clock[self.equations.period[e]] - clock
            for t in np.flatnonzero(filled & (first <= lags) & (lags <= last)).tolist():
                key = (series, int(lags[t]), -1 if collapse else e)
                if key not in self.columns:
                    self.columns[key] = len(self.level)
                    self.level.append(level)
                self.entries[e].append((self.columns[key], series, t))
            if len(self.level) > MAX_INSTRUMENTS:
                raise ModelError(
                    f"These settings make more than {MAX_INSTRUMENTS:,} instruments. Use "
                    "collapse=True or fewer lags; for a long panel, method='ml' suits better."
                )

    def add_transformed(self, values: Floats, by: Equations, level: bool) -> None:
        """One column: a strictly exogenous series, transformed as ``by`` does it."""
        out = np.zeros(self.grid.shape)
        out[by.period[~by.level]] = by.apply(values)[~by.level]
        self.add(out, level, 0, 0, True)

    def add_past(self, past: Past, settings: GMM) -> None:
        first, last = settings.lags[0], settings.lags[1] or np.inf
        sooner = past.predetermined + 1 - self.equations.reach
        for values in _spatial_lags(self.grid, past, past.values, True):
            self.add(values, False, first - sooner, last - sooner, settings.collapse)
        if self.equations.level.any():
            # Earlier changes are redundant, given the moments of the differenced equations.
            before, lag = self.grid.earlier(1), first - sooner - 1
            changes = np.where((before >= 0)[:, None], past.values - past.values[before], np.nan)
            for values in _spatial_lags(self.grid, past, changes, False):
                self.add(values, True, lag, lag, settings.collapse)


def build_instruments(
    grid: Grid, equations: Equations, roles: Roles, settings: GMM, periods: bool
) -> Instruments:
    """Lags of the ``past`` series, the exogenous columns, and dummies for the ``periods``."""
    builder, system = _Builder(grid, equations), bool(equations.level.any())
    for past in roles.past:
        builder.add_past(past, settings)
    for column in roles.exogenous:
        values = grid.spread(column)
        builder.add_transformed(values, equations, False)
        if settings.uncorrelated:
            builder.add(values, True, 0, 0, True)
        elif system:
            builder.add_transformed(values, Differences(grid), True)
    proper = len(builder.level)
    if not proper:
        raise ModelError(
            "GMM has no instruments. It needs an exogenous regressor, or a lag of the response "
            f"and data that reach back {settings.lags[0]} periods."
        )
    if periods or (system and grid.recipe.model.intercept):
        builder.add(np.ones(grid.shape), system, 0, 0, not periods)
    entries = tuple(np.array(e, dtype=np.int64).reshape(-1, 3).T for e in builder.entries)
    level = np.array(builder.level)
    return Instruments(equations, np.array(builder.pool), entries, level, len(level) - proper)


def _spatial_lags(grid: Grid, past: Past, values: Floats, impute: bool) -> Iterator[Floats]:
    """``values`` along each of the series' paths, with zero where a unit's own is lacking.

    With ``impute``, a neighbour that lacks a value counts as the period's mean. A zero would
    swamp the instrument with noise wherever the series lies far from zero.
    """
    known = ~np.isnan(values)
    plain = np.where(known, values, 0.0)
    means = plain.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    lags: dict[Path, Floats] = {(): np.where(known, values, means[:, None]) if impute else plain}
    for path in past.paths:
        for k, key in enumerate(path):
            if path[: k + 1] not in lags:
                matrices = grid.matrices(grid.design.weights[key])
                lags[path[: k + 1]] = lagged(matrices, lags[path[:k]])
        yield lags[path] if path else plain
