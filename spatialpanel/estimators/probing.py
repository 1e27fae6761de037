"""Probes for a model's traces, over the rows of a stratum and over its fixed effects."""

from __future__ import annotations

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import colour_graph, is_exact, probe_count, signed_probes

#: With this many colours the multipliers have died out between like units.
_MOST_COLOURS = 64


def unit_colours(model: Model, count: int) -> Integers:
    """At most ``count`` colours; more are worth having where λ and ρ may be nearly collinear."""
    most = _MOST_COLOURS * (4 if model.lag and model.errors.spec.spatial else 1)
    return colour_graph(model.unit_graph, model.design.panel.n_units, min(count, most))


def row_colours(
    model: Model, across_periods: bool, strata: bool = True, count: int | None = None
) -> Integers:
    """Colours for the rows of a stratum, or with ``strata=False`` for all rows.

    Say ``across_periods`` if the matrix to be probed links a unit's periods to each other.
    """
    panel = model.design.panel
    whole = not (strata and model.errors.separable)
    rows = panel.n_rows if whole else panel.n_units
    unit = panel.unit[:rows]
    if not whole or not across_periods:
        if is_exact(panel.n_units, rows):
            return unit
        return unit_colours(model, probe_count(rows))[unit]
    count = count or (rows if is_exact(rows, rows) else probe_count(rows))
    if count >= rows:
        return np.arange(rows, dtype=np.int64)
    phases = min(panel.n_periods, count // 4)
    return unit_colours(model, count // phases)[unit] * phases + panel.period % phases


def effect_probes(model: Model) -> Floats:
    """Probes with a row for each column of a stratum's D."""
    D = model.errors.layout.within.D
    assert D is not None
    rows, order = D.shape
    if is_exact(order, rows):
        return np.eye(order)
    count, colours, used = min(probe_count(rows), 4 * _MOST_COLOURS), [], 0
    for dummies, kept in zip(model.fixed.dummies, model.fixed.kept, strict=True):
        if dummies.grouping.role == "unit":
            # These move the estimates themselves, so they get all the colours affordable.
            own = colour_graph(model.unit_graph, len(kept), count)[kept]
        else:
            own = np.arange(kept.sum()) % count
        colours.append(used + own)
        used += int(own.max(initial=-1)) + 1
    return signed_probes(np.concatenate(colours), model.seed)
