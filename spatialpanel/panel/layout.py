"""Which unit and period each row of a design belongs to."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Integers
from spatialpanel.errors import listing
from spatialpanel.panel.codes import compress


@dataclass(frozen=True, eq=False)
class Panel:
    """The rows that enter a fit, in the library's one order: by period, then by unit.

    Every unit and period listed has at least one row. A cross-section has one period.
    """

    units: pd.Index  #: sorted unit labels, as the data spell them; ``.name`` is the column's
    periods: pd.Index  #: period labels in time order; ``.name`` is None in a cross-section
    clock: Integers  #: each period's place on the regular time grid: a jump above 1 is a gap
    unit: Integers  #: for each row, its position in ``units``
    starts: Integers  #: period ``t`` holds the rows ``starts[t]:starts[t + 1]``
    rows: Integers  #: for each row, its position in the caller's table
    row_index: pd.Index  #: the caller's whole row index
    #: False if the periods are text with no evident order: they are then sorted as text, and
    #: ``clock`` only counts them
    ordered: bool = True

    @property
    def n_rows(self) -> int:
        return len(self.unit)

    @property
    def n_units(self) -> int:
        return len(self.units)

    @property
    def n_periods(self) -> int:
        return len(self.periods)

    @property
    def balanced(self) -> bool:
        return self.n_rows == self.n_units * self.n_periods

    @property
    def period(self) -> Integers:
        """For each row, its position in ``periods``."""
        return np.repeat(np.arange(self.n_periods, dtype=np.int64), np.diff(self.starts))

    def span(self, t: int) -> slice:
        """The rows of period ``t``."""
        return slice(int(self.starts[t]), int(self.starts[t + 1]))

    def subset(self, keep: Booleans) -> Panel:
        """The rows where ``keep`` holds, without the units and periods that this empties."""
        unit, units = compress(self.unit[keep], self.units)
        counts = np.add.reduceat(keep, self.starts[:-1], dtype=np.int64)
        left = counts > 0
        return replace(
            self,
            units=units,
            periods=self.periods[left],
            clock=self.clock[left],
            unit=unit,
            starts=np.concatenate([[0], np.cumsum(counts[left])]),
            rows=self.rows[keep],
        )

    def earlier(self, k: int) -> Integers:
        """For each row, its unit's row ``k`` steps back on the clock; −1 where there is none."""
        before = np.searchsorted(self.clock, self.clock - k).clip(max=self.n_periods - 1)
        before[self.clock[before] != self.clock - k] = -1
        before = np.repeat(before, np.diff(self.starts))
        wanted = before * self.n_units + self.unit
        if not self.balanced:
            cells = self.period * self.n_units + self.unit
            found = np.searchsorted(cells, wanted).clip(max=self.n_rows - 1)
            wanted = np.where(cells[found] == wanted, found, -1)
        wanted[before < 0] = -1
        return wanted

    def describe(self, rows: Integers, most: int = 3) -> str:
        """``state 'OHIO', year 1970; ... and 5 more``, for a message."""
        shown = []
        for row in rows[:most]:
            place = f"{self.units.name or 'row'} {listing([self.units[self.unit[row]]])}"
            if self.periods.name is not None:
                t = np.searchsorted(self.starts, row, side="right") - 1
                place += f", {self.periods.name} {listing([self.periods[t]])}"
            shown.append(place)
        return "; ".join(shown) + (f" and {len(rows) - most:,} more" if len(rows) > most else "")
