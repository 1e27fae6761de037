"""Which unit and period each row of a design belongs to."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers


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
