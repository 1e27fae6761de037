"""From a variable in a long table to unbroken series, grouped by their length."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Floats, Integers
from spatialpanel.errors import DataError, listing
from spatialpanel.panel.layout import Panel


@dataclass(frozen=True, eq=False)
class Block:
    values: Floats  #: periods × units
    units: Integers  #: positions in ``Series.units``


@dataclass(frozen=True, eq=False)
class Series:
    name: str
    units: pd.Index
    blocks: tuple[Block, ...]  #: from the shortest series to the longest
    balanced: bool
    notes: tuple[str, ...]

    def which(self, positions: Integers) -> str:
        """``state 'OHIO', 'UTAH' and 5 more``, for a message."""
        return f"{self.units.name} {listing(self.units[np.sort(positions)], 4)}"


def read_series(variable: Any, data: Any, index: Any, context: Mapping[str, Any] | None) -> Series:
    # Not at the top: the package that has this imports ours.
    from spatialpanel.explore.variable import read_variable

    read = read_variable(variable, data, index=index, context=context)
    panel = read.panel
    _check_clock(panel)
    order = np.argsort(panel.unit, kind="stable")
    _check_gaps(read.name, panel, order)
    lengths = np.bincount(panel.unit)
    starts = lengths.cumsum() - lengths
    # No test depends on the common scale; a power of two keeps squares in range at no cost.
    values = np.ldexp(read.values[order], -np.frexp(np.abs(read.values).max())[1])
    blocks = []
    for length in np.unique(lengths):
        units = np.flatnonzero(lengths == length)
        blocks.append(Block(values[starts[units] + np.arange(length)[:, None]], units))
    return Series(read.name, panel.units, tuple(blocks), panel.balanced, tuple(read.design.notes))


def _check_clock(panel: Panel) -> None:
    if panel.periods.name is None:
        raise DataError(
            "A unit-root test needs a series for each unit. Name the unit and the period, as in "
            "index=('state', 'year')."
        )
    if not panel.ordered:
        raise DataError(
            f"The periods in {panel.periods.name!r} ({listing(panel.periods, 3)}) have no evident "
            "order in time. Use numbers, dates or an ordered categorical."
        )


def _check_gaps(name: str, panel: Panel, order: Integers) -> None:
    unit, time = panel.unit[order], panel.clock[panel.period[order]]
    before = order[:-1][(np.diff(unit) == 0) & (np.diff(time) != 1)]
    if len(before):
        raise DataError(
            f"{name} has a gap after {panel.describe(before)}. A unit-root test needs "
            "consecutive periods: keep an unbroken stretch of each unit, or leave those units out."
        )
