"""Finding the index of a table, and putting its rows in the panel's order."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers
from spatialpanel.errors import DataError, listing
from spatialpanel.panel.clock import place_periods
from spatialpanel.panel.codes import compress, encode
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.table import Table

TIME_NAMES = {"year", "yr", "time", "t", "date", "period", "quarter", "month", "week", "wave"}


@dataclass(frozen=True)
class PanelIndex:
    """The columns that name a row's unit and period."""

    unit: str | None = None  #: None if rows are only numbered
    time: str | None = None  #: None in a cross-section
    inferred_from: str = ""  #: where the names were found, if the caller did not give them

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for name in (self.unit, self.time) if name is not None)

    def swapped(self) -> str:
        """Advice for when the two inferred columns seem to be the other way round."""
        return (
            f"The unit was taken to be {self.unit!r} and the period {self.time!r}, from "
            f"{self.inferred_from}. If it is the other way round, pass "
            f"index=({self.time!r}, {self.unit!r})."
        )


def resolve_index(table: Table, index: Any, effects: tuple[str, ...]) -> PanelIndex:
    """``index`` if given, else a two-level MultiIndex, else the two columns in ``effects``."""
    if index is not None:
        given = list(index) if isinstance(index, tuple | list | pd.Index | np.ndarray) else [index]
        if len(given) not in (1, 2) or not all(
            isinstance(n, str | int | np.integer) for n in given
        ):
            raise DataError(
                "index must be the names of the unit and time columns, as in "
                "index=('state', 'year'), or one name for a cross-section."
            )
        names = [table.require(name, "index") for name in given]
        if len(set(names)) < len(names):
            raise DataError(f"index names {names[0]!r} twice. Give the unit, then the period.")
        return PanelIndex(*names)
    pair, source = table.index_pair, "the data's MultiIndex"
    if not pair:
        pair, source = effects, "their order in the formula's effects"
    if len(pair) != 2:
        return PanelIndex()
    found = PanelIndex(pair[0], pair[1], source)
    if _looks_like_time(table, pair[0]) and not _looks_like_time(table, pair[1]):
        raise DataError(
            f"{found.swapped()} If it is right, pass index=({found.unit!r}, {found.time!r})."
        )
    return found


def _looks_like_time(table: Table, name: str) -> bool:
    dtype = table.read(name).dtype
    return name.lower() in TIME_NAMES or dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)


def declared_order(table: Table, index: PanelIndex) -> pd.Index | None:
    """The categories of the time column, if it is an ordered categorical."""
    times = None if index.time is None else table.read(index.time)
    return times.categories if isinstance(times, pd.Categorical) and times.ordered else None


def arrange(table: Table, index: PanelIndex) -> tuple[Panel, dict[str, int]]:
    """All rows that have a unit and a period, and for each index column how many lack it."""
    n = table.n_rows
    unit, units = np.arange(n), pd.RangeIndex(n)
    period, periods = np.zeros(n, dtype=np.int64), pd.RangeIndex(1)
    if index.unit is not None:
        unit, units = encode(table.read(index.unit), index.unit)
    if index.time is not None:
        period, periods = encode(table.read(index.time), index.time)
    rows, lacking = np.arange(n), {}
    if min(unit.min(), period.min()) < 0:
        counts = zip(index.names, (unit, period), strict=False)
        lacking = {name: int((codes < 0).sum()) for name, codes in counts if codes.min() < 0}
        rows = np.flatnonzero((unit >= 0) & (period >= 0))
        if not len(rows):
            raise DataError(f"No row has a value in {listing(lacking)}, which index the panel.")
        unit, units = compress(unit[rows], units)
        period, periods = compress(period[rows], periods)
    ticks = place_periods(periods, declared_order(table, index))
    return lay_out(unit, units, period, periods, ticks, rows, table.row_index), lacking


def lay_out(
    unit: Integers,
    units: pd.Index,
    period: Integers,
    periods: pd.Index,
    ticks: Integers | None,
    rows: Integers,
    row_index: pd.Index,
) -> Panel:
    """The panel of rows given in any order. ``ticks`` places ``periods`` in time."""
    clock = np.arange(len(periods)) if ticks is None else ticks
    if (np.diff(clock) < 0).any():
        by_time = np.argsort(clock)
        period, periods, clock = np.argsort(by_time)[period], periods[by_time], clock[by_time]
    cells = period * len(units)
    cells += unit
    if not (cells[1:] > cells[:-1]).all():
        order = _sort_cells(cells, len(units) * len(periods))
        if len(order) < len(cells):
            raise _duplicates(cells, units, periods)
        unit, rows = unit[order], rows[order]
    starts = np.concatenate([[0], np.cumsum(np.bincount(period, minlength=len(periods)))])
    return Panel(units, periods, clock, unit, starts, rows, row_index, ticks is not None)


def _sort_cells(cells: Integers, size: int) -> Integers:
    """One row for each distinct cell, in the cells' order."""
    if size > 8 * len(cells):
        return np.unique(cells, return_index=True)[1]
    slots = np.full(size, -1)
    slots[cells] = np.arange(len(cells))
    return slots[slots >= 0]


def _duplicates(cells: Integers, units: pd.Index, periods: pd.Index) -> DataError:
    distinct, counts = np.unique(cells, return_counts=True)
    period, unit = np.divmod(distinct[counts > 1], len(units))
    if periods.name is None:
        return DataError(
            f"The data have duplicate rows for {units.name} {listing(units[unit])}. A "
            f"cross-section has one row for each unit; for a panel pass index=({units.name!r}, "
            "time), with the name of the time column."
        )
    pairs = [
        f"({listing([units[i]])}, {listing([periods[t]])})"
        for i, t in zip(unit[:5], period[:5], strict=True)
    ]
    more = f" and {len(unit) - 5:,} more" if len(unit) > 5 else ""
    return DataError(
        f"The data have duplicate rows for ({units.name}, {periods.name}) = {', '.join(pairs)}"
        f"{more}. Keep one row for each unit and period, or check that index names the right "
        "columns."
    )
