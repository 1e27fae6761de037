"""Rows to be predicted, and how they relate to the fitted ones."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from spatialpanel._typing import Booleans, Floats, Integers, Sparse
from spatialpanel.errors import DataError, WeightsError, listing
from spatialpanel.estimators.absorb import Dummies, FixedEffects
from spatialpanel.estimators.algebra import Factoriser, indicators, side_by_side
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.structure import ErrorStructure
from spatialpanel.formula.design import MAIN, Design, Grouping, RandomEffect
from spatialpanel.linalg import SpatialFilter, csr
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.weights.labels import locate


@dataclass(frozen=True, eq=False)
class Joint:
    """The errors of the fitted and the fresh rows together."""

    errors: ErrorStructure
    old: Sparse  #: picks the fitted rows out of these
    new: Sparse  #: picks the rows to be predicted; zero for those that are not fresh


@dataclass(frozen=True, eq=False)
class NewRows:
    """``design`` is the fitted one, or its recipe's for new data."""

    fitted: Model
    design: Design

    @cached_property
    def model(self) -> Model:
        """The fitted model on these rows alone."""
        old, design = self.fitted, self.design
        if design is old.design:
            return old
        errors, second = old.errors, design.error_weights
        lag = None if old.lag is None else _relaid(old.lag, design.weights[MAIN], old.seed)
        error_lag = unit_lag = None
        if errors.weights is not None and second is not None:
            error_lag = _relaid(errors.weights, second, old.seed)
        if errors.unit_weights is not None and second is not None:
            if second.whole is None:
                raise WeightsError("Effects with spatial='own' need one W_error for all periods.")
            unit_lag = SpatialLag.of(_filter(errors.unit_weights, second.whole, old.seed))
        fixed = FixedEffects((), design.panel, design.row_weights)
        errors = replace(
            errors, design=design, fixed=fixed, weights=error_lag, unit_weights=unit_lag
        )
        return replace(old, design=design, fixed=fixed, lag=lag, errors=errors)

    @cached_property
    def units(self) -> Integers:
        """For each of these units, its position among the fitted ones, or −1."""
        old, new = self.fitted.design.panel, self.design.panel
        if old is not new and old.units.name is None and old.periods.name is None:
            return np.full(new.n_units, -1)  # Without an index, units are only row numbers.
        return locate(old.units, new.units)

    @cached_property
    def periods(self) -> Integers:
        """The same for the periods."""
        return find(self.fitted.design.panel.clock, self.design.panel.clock)

    @cached_property
    def twins(self) -> Integers:
        """For each row, the fitted row of the same unit and period, or −1."""
        old, new = self.fitted.design.panel, self.design.panel
        unit, period = self.units[new.unit], self.periods[new.period]
        cells = np.where((unit < 0) | (period < 0), -1, period * old.n_units + unit)
        return find(old.period * old.n_units + old.unit, cells)

    @cached_property
    def fresh(self) -> Booleans:
        """The rows that extend the fitted model. Weights tie a period's rows into one whole, so
        with them a fitted period cannot be extended, only repeated."""
        if self.fitted.lag is None and self.fitted.errors.weights is None:
            return self.twins < 0
        return self.periods[self.design.panel.period] < 0

    def altered(self) -> Booleans:
        """The rows that are neither fresh nor as they were fitted."""
        old, new, twins = self.fitted.design, self.design, self.twins
        if new is old:
            return self.fresh
        near = np.abs(new.X - old.X[twins]) <= 1e-9 * np.abs(old.X).max(axis=0)
        same = (twins >= 0) & near.all(axis=1)
        for was, now in zip(_groupings(old), _groupings(new), strict=True):
            same &= self._codes(was, now) == was.codes[twins]
        if new.row_weights is not None:
            same &= np.isclose(new.row_weights, _weights(old)[twins], 1e-9, 0.0)
        lags = (self.fitted.lag, self.model.lag)
        for before, after in (lags, (self.fitted.errors.weights, self.model.errors.weights)):
            if before is not None and after is not None:
                pairs = zip(
                    after.weights.block_of, before.weights.block_of[self.periods], strict=True
                )
                kept = [_equal(after.filters[a].matrix, before.filters[b].matrix) for a, b in pairs]
                same &= np.array(kept)[new.panel.period]
        return ~self.fresh & ~same

    @cached_property
    def dummies(self) -> Sparse:
        """These rows' entries in the columns of the fitted D."""
        fixed = self.fitted.fixed
        if self.design is self.fitted.design:
            return fixed.matrix
        if len(self.design.fixed) != len(self.fitted.design.fixed):
            raise DataError(
                "Spatial differences leave an effect for each period, which new data lack. Only "
                "the fitted rows can be predicted, by predict() without data."
            )
        full = side_by_side([self._dummies(d) for d in fixed.dummies])
        basis = sparse.csr_array(full[:, np.flatnonzero(np.concatenate(fixed.kept))])
        if basis.shape != full.shape:
            self._check_estimable(full, basis)
        return basis

    def _dummies(self, dummies: Dummies) -> Sparse:
        grouping, trend = dummies.grouping, dummies.slope is not None
        old, new = next(
            pair
            for pair in zip(self.fitted.design.fixed, self.design.fixed, strict=True)
            if pair[0].grouping.name == grouping.name and (pair[0].slope is not None) == trend
        )
        codes, count = self._codes(grouping, new.grouping), len(grouping.levels)
        if (unseen := codes >= count).any():
            levels = new.grouping.levels[np.unique(new.grouping.codes[unseen])]
            other = "re() or trend(unit)" if grouping.role == "time" else "re()"
            raise DataError(
                f"The fit has no fixed effect for {grouping.name} {listing(levels)}, and nothing "
                f"in the model predicts one. Leave those rows out, or fit with {other} in place "
                f"of fe({grouping.name})."
            )
        if old.slope is None or new.slope is None or dummies.slope is None:
            return indicators(codes, count)
        centres = np.zeros(count)
        centres[grouping.codes] = old.slope - dummies.slope
        return indicators(codes, count, new.slope - centres[codes])

    def _check_estimable(self, full: Sparse, basis: Sparse) -> None:
        """Effects that agree on the fitted rows must agree on these, whichever basis is used."""
        fixed = self.fitted.fixed
        effects, D = np.random.default_rng(0).standard_normal(full.shape[1]), fixed.matrix
        on_fitted = side_by_side([d.matrix for d in fixed.dummies]) @ effects
        gap = full @ effects - basis @ Factoriser()(D.T @ D).solve(D.T @ on_fitted)
        lost = np.flatnonzero(np.abs(gap) > 1e-6 * np.abs(on_fitted).max())
        if len(lost):
            raise DataError(
                f"The fixed effects are not identified at {self.design.panel.describe(lost)}: no "
                "fitted rows link those levels, or a trend rests on one period. Leave them out."
            )

    def _codes(self, old: Grouping, new: Grouping) -> Integers:
        """Each row's fitted level. Unseen levels are numbered on from the fitted ones."""
        panel = self.fitted.design.panel
        known = {panel.units.name: self.units, panel.periods.name: self.periods}.get(old.name)
        known = locate(old.levels, new.levels) if known is None else known
        return _extended(known, len(old.levels))[new.codes]

    @cached_property
    def joint(self) -> Joint:
        old, new, fresh = self.fitted.design, self.design, np.flatnonzero(self.fresh)
        clocks = [old.panel.clock[old.panel.period], new.panel.clock[new.panel.period]]
        order = np.argsort(np.concatenate([clocks[0], clocks[1][fresh]]), kind="stable")

        def both(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
            return np.concatenate([first, second[fresh]])[order]

        panel = self._joint_panel(both(*clocks), both(old.panel.unit, self._unit_codes))
        random = []
        for was, now in zip(old.random, new.random, strict=True):
            codes = both(was.grouping.codes, self._codes(was.grouping, now.grouping))
            random.append(_regrouped(was, codes, panel))
        weights = None
        if old.row_weights is not None or new.row_weights is not None:
            weights = both(_weights(old), _weights(new))
        lag = self._joint_lag(panel)
        design = replace(
            old,
            panel=panel,
            fixed=(),
            random=tuple(random),
            weights={},
            error_weights=None if lag is None else lag.weights,
            row_weights=weights,
            extras={
                name: pd.Series(both(old.extras[name].to_numpy(), values.to_numpy()))
                for name, values in new.extras.items()
            },
        )
        fixed = FixedEffects((), panel, weights)
        # Strata need the units in one order in every period.
        fixed.regular &= bool((panel.unit == np.arange(panel.n_rows) % panel.n_units).all())
        errors = replace(self.fitted.errors, design=design, fixed=fixed, weights=lag)
        places, count = np.argsort(order), old.panel.n_rows
        entries = (np.ones(len(fresh)), (fresh, places[count:]))
        picks = sparse.csr_array(entries, shape=(new.panel.n_rows, panel.n_rows))
        return Joint(errors, indicators(places[:count], panel.n_rows), picks)

    @property
    def _unit_codes(self) -> Integers:
        return _extended(self.units, self.fitted.design.panel.n_units)[self.design.panel.unit]

    def _joint_panel(self, clock: Integers, unit: Integers) -> Panel:
        old, unseen = self.fitted.design.panel, self.design.panel.units[self.units < 0]
        if unit.max() >= old.n_units and self.fitted.errors.unit_weights is not None:
            raise DataError(
                f"The fit has no unit {listing(unseen)}, and with spatial='own' a new unit would "
                "change the effects of all others. Leave it out."
            )
        labels = old.units.append(unseen).rename(old.units.name) if len(unseen) else old.units
        ticks, starts = np.unique(clock, return_index=True)
        rows = np.arange(len(unit))
        return replace(
            old,
            units=labels,
            periods=pd.Index(ticks, name=old.periods.name),
            clock=ticks,
            unit=unit,
            starts=np.append(starts, len(unit)),
            rows=rows,
            row_index=pd.RangeIndex(len(rows)),
        )

    def _joint_lag(self, panel: Panel) -> SpatialLag | None:
        filters: dict[int, SpatialFilter] = {}
        for model in (self.model, self.fitted):
            if (lag := model.errors.weights) is None:
                return None
            own = (lag.filters[b] for b in lag.weights.block_of)
            filters.update(zip(model.design.panel.clock.tolist(), own, strict=True))
        distinct: dict[SpatialFilter, int] = {}
        block_of = [distinct.setdefault(filters[t], len(distinct)) for t in panel.clock.tolist()]
        weights = PanelWeights(tuple(f.matrix for f in distinct), np.array(block_of), panel.starts)
        return SpatialLag(weights, tuple(distinct))


def _regrouped(effect: RandomEffect, codes: Integers, panel: Panel) -> RandomEffect:
    """A column that matched the fitted units or periods need not match the new ones."""
    role = effect.grouping.role
    if role != "other" and (codes != (panel.unit if role == "unit" else panel.period)).any():
        pairs = np.unique(np.stack([codes, panel.unit if role == "unit" else panel.period]), axis=1)
        if not pairs.shape[1] == len(set(pairs[0])) == len(set(pairs[1])):
            role = "other"
    levels = pd.RangeIndex(int(codes.max()) + 1)
    return replace(effect, grouping=Grouping(effect.grouping.name, codes, levels, role))


def _groupings(design: Design) -> list[Grouping]:
    return [e.grouping for e in design.fixed] + [e.grouping for e in design.random]


def _weights(design: Design) -> Floats:
    return np.ones(design.panel.n_rows) if design.row_weights is None else design.row_weights


def find(known: Integers, wanted: Integers) -> Integers:
    """Positions in the sorted ``known``, or −1."""
    places = np.searchsorted(known, wanted).clip(max=len(known) - 1)
    return np.where(known[places] == wanted, places, -1)


def _extended(known: Integers, count: int) -> Integers:
    return np.where(known >= 0, known, count - 1 + np.cumsum(known < 0))


def _equal(a: Sparse, b: Sparse) -> bool:
    return a is b or (csr.same_pattern(a, b) and np.allclose(a.data, b.data, 1e-13, 0.0))


def _filter(fitted: SpatialLag, block: Sparse, seed: int) -> SpatialFilter:
    """A fitted filter where the matrix is the same, since it may hold a costly factor."""
    for known in fitted.filters:
        if _equal(known.matrix, block):
            return known
    return SpatialFilter(block, "auto" if fitted.exact else "mc", seed)


def _relaid(fitted: SpatialLag, weights: PanelWeights, seed: int) -> SpatialLag:
    return SpatialLag(weights, tuple(_filter(fitted, block, seed) for block in weights.blocks))
