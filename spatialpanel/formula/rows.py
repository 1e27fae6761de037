"""Deciding which rows enter a fit, and saying why the others do not."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import DataError, DroppedWarning, listing, warn
from spatialpanel.formula.evaluate import Evaluator
from spatialpanel.formula.expr import Expr
from spatialpanel.formula.values import holes, is_rows
from spatialpanel.panel.layout import Panel

#: Why a row lacks a value: ``("missing", column)``, ``("lagged", column)`` if the missing value
#: is in another period, or ``("edge", "")`` and ``("gap", "")`` if that period has no row.
Causes = dict[tuple[str, str], Booleans]


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that remain."""

    keep: Booleans | None  #: None if that is all of them
    notes: tuple[str, ...]


def find_causes(
    evaluator: Evaluator, factors: Iterable[Expr], columns: Mapping[str, Any]
) -> Causes:
    """The rows on which ``factors`` or ``columns`` lack a value for want of input.

    A NaN that has no such cause, as from log(−1), is left to be reported as an error.
    """
    causes: Causes = {}
    for piece in {p.key: p for factor in factors for p in factor.pieces()}.values():
        value = evaluator.remembered(piece)
        if is_rows(value, evaluator.sample.panel.n_rows) and (lacking := holes(value)).any():
            for cause, mask in _blame(evaluator, piece).items():
                _add(causes, cause, mask & lacking)
    for name, values in columns.items():
        _add(causes, ("missing", name), np.asarray(pd.isna(values)))
    return causes


def _add(causes: Causes, cause: tuple[str, str], mask: Booleans) -> None:
    if mask.any():
        causes[cause] = causes[cause] | mask if cause in causes else mask


def _blame(evaluator: Evaluator, expr: Expr) -> Causes:
    causes: Causes = {}
    if expr.op == "data":
        _add(causes, ("missing", expr.value), holes(evaluator.value(expr)))
    elif expr.op == "shift":
        source = evaluator.earlier(expr.value)
        for (kind, name), mask in _blame(evaluator, expr.args[0]).items():
            _add(causes, (kind.replace("missing", "lagged"), name), mask[source] & (source >= 0))
        edge = _at_edge(evaluator.sample.panel, expr.value)
        _add(causes, ("edge", ""), edge)
        _add(causes, ("gap", ""), (source < 0) & ~edge)
    else:
        for arg in expr.args:
            for cause, mask in _blame(evaluator, arg).items():
                _add(causes, cause, mask)
    return causes


def _at_edge(panel: Panel, k: int) -> Booleans:
    """The rows for which k steps back is before their unit's first period, or after its last."""
    clock = np.repeat(panel.clock * np.sign(k), np.diff(panel.starts))
    if panel.balanced:
        return clock - abs(k) < clock.min()
    first = np.full(panel.n_units, clock.max())
    np.minimum.at(first, panel.unit, clock)
    return clock - abs(k) < first[panel.unit]


def select(
    panel: Panel,
    causes: Causes,
    unindexed: Mapping[str, int],
    row_weights: Floats | None,
    missing: str,
    wanted: Booleans | None = None,
) -> Selection:
    """Of the ``wanted`` rows, those that are complete. Each other row is counted once.

    ``unindexed`` counts the missing values of the index columns, whose rows are gone already.
    """
    zero = None if row_weights is None else row_weights == 0
    if not causes and not unindexed and wanted is None and (zero is None or not zero.any()):
        return Selection(None, ())
    keep = np.ones(panel.n_rows, dtype=bool) if wanted is None else wanted.copy()

    def drop(mask: Booleans | None) -> Any:
        rows = np.flatnonzero(False if mask is None else mask & keep)
        keep[rows] = False
        return rows

    notes, warnings = [], []
    if len(rows := drop(causes.get(("edge", "")))):
        notes.append(f"Lags cost {count_of(len(rows))} at the ends of the units' series.")
    if len(rows := drop(zero)):
        warnings.append(f"Dropped {count_of(len(rows))} with a weight of zero.")
    incomplete = {cause: mask & keep for cause, mask in causes.items() if cause[1]}
    rows = drop(np.logical_or.reduce(list(incomplete.values())) if incomplete else None)
    if len(rows) or unindexed:
        total = len(rows) + len(panel.row_index) - panel.n_rows
        found = f"{count_of(total)} with missing values ({_by_column(unindexed, incomplete)})"
        if missing == "raise":
            where = f", first at {panel.describe(rows)}" if len(rows) else ""
            raise DataError(f"The data have {found}{where}. Fill them, or pass missing='drop'.")
        warnings.append(f"Dropped {found}.")
    if len(rows := drop(causes.get(("gap", "")))):
        found = f"{count_of(len(rows))} whose lags fall in a gap in time ({panel.describe(rows)})"
        if missing == "raise":
            raise DataError(f"The data have {found}. Fill the gaps, or pass missing='drop'.")
        warnings.append(f"Dropped {found}.")
    if not keep.any():
        if ("gap", "") in causes:
            warnings.append("If the periods are unevenly spaced, number them 1, 2, 3, ...")
        raise DataError(" ".join(["No rows are left.", *notes, *warnings]))
    if warnings:
        warnings += _lost_units(panel, keep, wanted)
        warn(" ".join(warnings), DroppedWarning)
    else:
        notes += _lost_units(panel, keep, wanted)
    return Selection(None if keep.all() else keep, (*notes, *warnings))


def count_of(n: int, noun: str = "row") -> str:
    return f"{n:,} {noun}{'s' * (n != 1)}"


def _by_column(unindexed: Mapping[str, int], incomplete: Causes) -> str:
    counts = [f"{name}: {count:,}" for name, count in unindexed.items()]
    for (kind, name), mask in incomplete.items():
        if mask.any():
            counts.append(f"{'lagged ' * (kind == 'lagged')}{name}: {int(mask.sum()):,}")
    return ", ".join(counts)


def _lost_units(panel: Panel, keep: Booleans, wanted: Booleans | None) -> list[str]:
    lost = np.zeros(panel.n_units, dtype=bool)
    lost[panel.unit if wanted is None else panel.unit[wanted]] = True
    lost[panel.unit[keep]] = False
    if not lost.any() or panel.units.name is None or panel.periods.name is None:
        return []
    return [f"No row is left for {panel.units.name} {listing(panel.units[lost])}."]
