"""Joining new rows to a fitted panel, so that they share its clock and can look back into it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers
from spatialpanel.errors import DataError, listing
from spatialpanel.panel.arrange import lay_out
from spatialpanel.panel.clock import match_periods, place_periods, read_periods
from spatialpanel.panel.layout import Panel
from spatialpanel.weights.labels import locate


@dataclass(frozen=True, eq=False)
class Joined:
    """New rows, and the fitted rows of the same units."""

    panel: Panel  #: fitted rows follow the new ones in ``row_index``
    new: Integers  #: for each row, its position in the new panel, or −1
    old: Integers  #: and in the fitted one


def on_clock(new: Panel, old: Panel, declared: pd.Index | None) -> Panel:
    """``new`` with its periods placed on the clock of ``old``."""
    if old.periods.name is None:
        return new
    known = match_periods(old.periods.tolist(), new.periods, within=False)
    if (known >= 0).all():
        ticks = old.clock[known]
    elif old.ordered:
        ticks = _extended_clock(new.periods, known, old, declared)
    else:
        ticks = np.where(known >= 0, old.clock[known], old.clock.max() + np.cumsum(known < 0))
    placed = lay_out(new.unit, new.units, new.period, new.periods, ticks, new.rows, new.row_index)
    return replace(placed, ordered=old.ordered)


def _extended_clock(
    periods: pd.Index, known: Integers, old: Panel, declared: pd.Index | None
) -> Integers:
    fresh = periods[known < 0]
    labels = pd.Index([*old.periods, *fresh], name=periods.name)
    if declared is not None and not labels.isin(declared).all():
        declared = None
    ticks = place_periods(labels, declared)
    if ticks is None:  # The same kind of time in two spellings, as 1970 and "1971".
        meant = [read_periods(part) for part in (old.periods, fresh)]
        if meant[0] is not None and meant[1] is not None and meant[0].dtype == meant[1].dtype:
            ticks = place_periods(meant[0].append(meant[1]).rename(periods.name))
    n = old.n_periods
    if ticks is None or (np.diff(ticks[:n]) != np.diff(old.clock)).any():
        raise DataError(
            f"The new periods {listing(fresh)} do not continue the fitted ones, "
            f"{listing(old.periods, 4)}. Give them the same type and the same step."
        )
    out = old.clock[known]
    out[known < 0] = ticks[n:] - ticks[0] + old.clock[0]
    return out


def join(new: Panel, old: Panel) -> Joined:
    """Both panels must be on one clock."""
    matched = locate(old.units, new.units)
    unit_of = np.full(old.n_units, -1)
    unit_of[matched[matched >= 0]] = np.flatnonzero(matched >= 0)
    old_rows = np.flatnonzero(unit_of[old.unit] >= 0)
    clock = np.union1d(new.clock, old.clock[old.period[old_rows]])
    new_cells = np.searchsorted(clock, new.clock)[new.period] * new.n_units + new.unit
    old_cells = np.searchsorted(clock, old.clock)[old.period] * new.n_units + unit_of[old.unit]
    # NumPy's union1d hashes, which is many times slower than sorting two sorted runs.
    cells = np.sort(np.concatenate([new_cells, old_cells[old_rows]]), kind="stable")
    cells = cells[np.append(True, cells[1:] != cells[:-1])]
    from_new, from_old = np.full(len(cells), -1), np.full(len(cells), -1)
    from_new[np.searchsorted(cells, new_cells)] = np.arange(new.n_rows)
    from_old[np.searchsorted(cells, old_cells[old_rows])] = old_rows
    n, added = len(new.row_index), from_new < 0
    labels = dict(zip(old.clock, old.periods, strict=True))
    labels.update(zip(new.clock, new.periods, strict=True))
    period, unit = np.divmod(cells, new.n_units)
    panel = lay_out(
        unit,
        new.units,
        period,
        pd.Index([labels[tick] for tick in clock], name=new.periods.name),
        clock,
        np.where(added, n - 1 + np.cumsum(added), new.rows[from_new]),
        pd.RangeIndex(n + int(added.sum())),
    )
    return Joined(panel, from_new, from_old)
