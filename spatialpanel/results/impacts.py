"""Direct, indirect and total impacts (LeSage and Pace 2009, chapter 2).

A regressor's impacts summarise S = (I − λW)⁻¹ Σ_c β_c M_c diag(d_c) over the columns c made
from it, where M_c is the product of the weights matrices in that column and d_c the derivative
of what is inside them. The direct impact is the mean diagonal entry of S, the total impact its
mean row sum, and the indirect one the difference.

``channels`` says what M and d are, a `Propagation` stands for (I − λW)⁻¹, and this module adds
the coefficients and their uncertainty.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats
from spatialpanel.errors import (
    DataError,
    ModelError,
    check_option,
    check_whole,
    listing,
    suggestion,
)
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.formula.design import Design
from spatialpanel.results.channels import Channel, Part, Regressors, Rows
from spatialpanel.results.equation import is_dynamic
from spatialpanel.results.fitted import require_stable
from spatialpanel.results.folding import FoldedRegressors
from spatialpanel.results.horizons import Horizons
from spatialpanel.results.impact_table import ImpactTable
from spatialpanel.results.propagation import Measure, Propagation, SamePeriod
from spatialpanel.results.uncertainty import delta_errors, draw_parameters, require_identified
from spatialpanel.weights.labels import locate, widened

KINDS = ("direct", "indirect", "total")
_MOST_ORDERS = 50
_SHORT_RUN = (
    "These are short-run impacts, within the period of the change. For later ones use horizon=."
)


@dataclass(frozen=True, eq=False)
class Analysis:
    """All that a table of impacts is computed from."""

    estimate: Estimate
    rows: Rows
    propagation: Propagation
    notes: tuple[str, ...] = ()
    sample: Floats | None = None  #: draws of ``Estimate.values``; None for the delta method
    origin: str = "simulation"  #: of the draws
    horizons: pd.Index | None = None  #: if the propagation's measures run over several

    def average(self) -> Impacts:
        table = self.table(self.propagation.average(), KINDS)
        return Impacts(table.estimates, table.bse, table.method, table.draws, table.notes, self)

    def table(
        self, measure: Measure, kinds: Sequence[str], within: pd.Index | None = None
    ) -> ImpactTable:
        """A measure with ``kinds`` for each regressor, or for each of its ``within``."""
        values, errors = self._delta(measure)
        draws, method = self._simulated(measure), "the delta method"
        if draws is not None:
            errors, method = draws.std(axis=0, ddof=1), f"{self.origin}, {len(draws):,} draws"
            draws = draws.reshape(len(draws), -1, len(kinds))
        index, columns = pd.Index(list(self.rows)), pd.Index(list(kinds))
        if inner := [level for level in (self.horizons, within) if level is not None]:
            levels = [index.rename("term"), *inner]
            codes = np.indices([len(level) for level in levels]).reshape(len(levels), -1)
            index = pd.MultiIndex(levels, codes, names=[level.name for level in levels])
        frames = [pd.DataFrame(v.reshape(-1, len(kinds)), index, columns) for v in (values, errors)]
        return ImpactTable(frames[0], frames[1], method, draws, self.notes)

    def _delta(self, measure: Measure) -> tuple[Floats, Floats]:
        estimate, at = self.estimate, cache(measure.at)
        values, errors = [], []
        for parts in self.rows.values():
            used, found = _by_column(parts, at)
            total = np.einsum("c,cmj->mj", estimate.values[used], found)
            gradient = np.concatenate([found[..., 0].T, total[:, 1:]], axis=1)
            used += self.propagation.positions
            values.append(total[:, 0])
            errors.append(delta_errors(estimate, used, gradient))
        return np.array(values), np.array(errors)

    def _simulated(self, measure: Measure) -> Floats | None:
        sample, draws = self.sample, measure.draws
        if sample is None or draws is None:
            return None
        at = cache(lambda channel: draws(channel, sample[:, self.propagation.positions]))
        columns = (_by_column(parts, at) for parts in self.rows.values())
        rows = [np.einsum("dc,cmd->md", sample[:, used], found) for used, found in columns]
        return np.moveaxis(np.array(rows), -1, 0)


def _by_column(parts: list[Part], at: Callable[[Channel], Floats]) -> tuple[list[int], Floats]:
    """The columns, and each one's measure.

    The two parts of ``diff(x)`` cancel in the long run, and their rounding is no impact.
    """
    columns, found = list(dict.fromkeys(part.column for part in parts)), []
    for j in columns:
        own = np.array([part.scale * at(part.channel) for part in parts if part.column == j])
        total = own.sum(axis=0)
        found.append(total * (np.abs(total) > 1e-9 * np.abs(own).max(axis=0)))
    return columns, np.array(found)


@dataclass(frozen=True, repr=False, eq=False)
class Impacts(ImpactTable):
    """Tables with a row for each regressor and the columns direct, indirect and total."""

    _analysis: Analysis

    def by_order(self, orders: int = 5) -> ImpactTable:
        """The impacts split by the steps along the weights: 0 to ``orders``, and ``"higher"``."""
        check_whole("orders", orders, 0, _MOST_ORDERS, truths=True)
        labels = pd.Index([*range(orders + 1), "higher"], name="order")
        return self._analysis.table(self._analysis.propagation.by_order(int(orders)), KINDS, labels)

    def by_unit(self) -> ImpactTable:
        """Each unit's ``direct`` impact, and the spillovers that it has ``received`` from a change
        in all other units and ``emitted`` to all others. Errors are by the delta method."""
        measure = self._analysis.propagation.by_unit()
        return self._analysis.table(measure, ("direct", "received", "emitted"), self._units)

    def of_change(self, units: Any) -> ImpactTable:
        """The ``effect`` on every unit of a change in some. Errors are by the delta method.

        ``units`` is a label or a list of them, for a change of 1 in each; or a mapping or Series
        from label to the size of the change.
        """
        measure = self._analysis.propagation.of_change(read_change(units, self._units))
        return self._analysis.table(measure, ("effect",), self._units)

    @property
    def _units(self) -> pd.Index:
        return self._analysis.estimate.model.design.panel.units.rename("unit")


@dataclass(frozen=True)
class ImpactRequest:
    """The arguments of ``Results.impacts``, checked."""

    method: str = "delta"
    draws: int = 1000
    seed: int = 0
    variables: str | Sequence[str] | None = None
    horizon: Any = None
    cumulative: bool = True

    def __post_init__(self) -> None:
        check_option("method", self.method, ("delta", "simulation"))
        if self.horizon is None and self.cumulative is not True:
            raise ModelError("cumulative= goes with a horizon, as in horizon=5, cumulative=False.")

    @property
    def when(self) -> Horizons | None:
        return None if self.horizon is None else Horizons.read(self.horizon, self.cumulative)

    def rows(self, design: Design) -> tuple[Rows, Sequence[str]]:
        """The rows of the table, and notes on how to read them."""
        regressors = (Regressors if self.when is None else FoldedRegressors)(design)
        rows = regressors.usual() if self.variables is None else regressors.chosen(self.variables)
        if not rows:
            notes = regressors.notes
            raise ModelError(" ".join(["The model has no regressors with impacts.", *notes]))
        return rows, regressors.notes


def impacts(estimate: Estimate, asked: ImpactRequest) -> Impacts:
    require_stable(estimate, "impacts")
    rows, notes = asked.rows(estimate.model.design)
    analysis = analyse(estimate, rows, asked.when, asked.method, asked.draws, asked.seed, notes)
    return analysis.average()


def analyse(
    estimate: Estimate,
    rows: Rows,
    when: Horizons | None,
    method: str = "delta",
    draws: int = 1000,
    seed: int = 0,
    notes: Sequence[str] = (),
) -> Analysis:
    propagation: Propagation = SamePeriod(estimate.model, estimate.lam)
    first: tuple[str, ...] = (_SHORT_RUN,) if is_dynamic(estimate) else ()
    if when is not None:
        channels = [part.channel for parts in rows.values() for part in parts]
        propagation, first = when.propagation(estimate, channels)
    require_identified(estimate, propagation.positions)
    sample: Floats | None = None
    redrawn: tuple[str, ...] = ()
    if method != "delta":
        sample, redrawn = draw_parameters(estimate, propagation, draws, seed)
    labels = None if when is None else when.labels
    notes = (*first, *notes, *redrawn)
    return Analysis(estimate, rows, propagation, notes, sample, horizons=labels)


def read_change(given: Any, units: pd.Index) -> Floats:
    """The size of the change in each unit."""
    if isinstance(given, Mapping | pd.Series):
        labels, sizes = list(given.keys()), [size for _, size in given.items()]
    else:
        several = pd.api.types.is_list_like(given) and not (type(given) is tuple and given in units)
        labels = list(given) if several else [given]
        sizes = [1.0] * len(labels)
    if not labels or not all(map(pd.api.types.is_hashable, labels)):
        raise DataError("Name the units that change, as in of_change(['OHIO', 'IOWA']).")
    if len(set(labels)) < len(labels):
        raise DataError("A unit is named twice in of_change(). Give each one size of change.")
    if not all(isinstance(s, int | float | np.integer | np.floating | np.bool_) for s in sizes):
        raise DataError("The sizes of the change must be numbers, as in of_change({'OHIO': 0.1}).")
    wanted = pd.Index(widened(labels), tupleize_cols=False)
    if not (finite := np.isfinite(np.array(sizes, dtype=float))).all():
        raise DataError(f"The change in {listing(wanted[~finite])} is missing or infinite.")
    places = locate(units, wanted)
    if len(absent := wanted[places < 0]):
        raise DataError(
            f"The fit has no unit {listing(absent)}.{suggestion(absent[0], units[:5000])}"
        )
    return np.bincount(places, np.array(sizes, dtype=float), len(units)).astype(float)
