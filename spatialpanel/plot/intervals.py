"""Estimates with their intervals, a row for each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.errors import ModelError, check_option
from spatialpanel.plot.canvas import PLAIN, canvas, expect, legend, level, rule, style

MOST_ROWS = 200


def coefficients(
    res: Any, terms: str | Sequence[str] | None = None, *, alpha: float = 0.05, ax: Any = None
) -> Any:
    """The estimates of a fit, or of several in a mapping by name, with their intervals.

    ``terms`` chooses and orders them. The default is all but the intercept.
    """
    fits = res if isinstance(res, Mapping) and res else {"": res}
    for fit in fits.values():
        expect(fit, ("params", "tidy"), "the result of sp.fit(), or a mapping of names to those")
    tables = {str(name): fit.tidy(alpha).set_index("term") for name, fit in fits.items()}
    known = list(dict.fromkeys(term for table in tables.values() for term in table.index))
    if terms is None:
        names = [term for term in known if term != "Intercept"] or known
    else:
        names = list(terms) if pd.api.types.is_list_like(terms) else [str(terms)]
        for name in names or [""]:
            check_option("terms", name, known)
    if len(names) > MOST_ROWS:
        raise ModelError(f"{len(names):,} terms are too many to label. Choose some with terms=.")
    series = {name: table.reindex(names) for name, table in tables.items()}
    return draw_intervals(series, names, "Estimate", alpha, ax)


def impacts(table: Any, *, alpha: float = 0.05, ax: Any = None) -> Any:
    """Impacts with their intervals: of a fit, or any table that ``res.impacts()`` leads to."""
    table = table.impacts() if callable(getattr(table, "impacts", None)) else table
    expect(table, ("estimates", "bse", "plot"), "a fit or its impacts()")
    return table.plot(ax=ax, alpha=alpha)


def draw_intervals(
    series: Mapping[str, pd.DataFrame], names: Sequence[str], what: str, alpha: float, ax: Any
) -> Any:
    """Each series has ``estimate``, ``conf_low`` and ``conf_high``, in the order of ``names``."""
    count, width = len(names), len(series)
    ax = canvas(ax, height=max(3.0, 1.0 + count * (0.1 + 0.1 * width)))
    handles, unbounded = [], []
    for k, (label, rows) in enumerate(series.items()):
        at, look = np.arange(count) + min(0.22, 0.8 / width) * (k - (width - 1) / 2), style(k)
        ends = rows[["conf_low", "conf_high"]].to_numpy()
        finite = np.isfinite(ends).all(axis=1)
        ax.hlines(at[finite], *ends[finite].T, color=look["color"])
        handles += ax.plot(rows["estimate"], at, linestyle="", label=label, markersize=5, **look)
        unbounded += [(y, look["color"]) for y in at[np.isinf(ends).any(axis=1)]]
    for y, colour in unbounded:  # Left without a line, it would look exact.
        ax.axhline(y, color=colour, linestyle=":")
    rule(ax, x=0.0)
    ax.set_yticks(np.arange(count), names, **PLAIN)
    ax.set_ylim(count - 0.5, -0.5)
    ax.set_xlabel(f"{what}, with {level(alpha)} interval")
    if any(series):
        ax.set_yticks(np.arange(count - 1) + 0.5, minor=True)
        ax.tick_params(axis="y", which="minor", length=0)
        ax.grid(axis="y", which="minor", color="#E5E5E5")
        legend(ax, handles, columns=4)
    return ax
