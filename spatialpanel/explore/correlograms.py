"""Autocorrelation by order of neighbour or by distance."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.api import caller_variables
from spatialpanel.errors import ModelError, check_option, check_whole, listing
from spatialpanel.explore.bands import Band, coordinate_columns, locate_units, make_bands, metric_of
from spatialpanel.explore.overall import measure
from spatialpanel.explore.quadratic import STATISTICS
from spatialpanel.explore.screening import explain, report
from spatialpanel.explore.significance import Inference
from spatialpanel.explore.stacks import as_grid
from spatialpanel.explore.variable import Variable, read_variable
from spatialpanel.panel.align import align
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.weights import Weights, higher_order
from spatialpanel.weights.matrices import divide_rows


def correlogram(
    variable: Any,
    data: Any,
    W: Any = None,
    *,
    index: Any = None,
    order: int | None = None,
    coordinates: Any = None,
    bins: Any = None,
    cutoff: float | None = None,
    metric: str | None = None,
    statistic: str = "moran",
    pooled: bool = False,
    alternative: str = "two-sided",
    permutations: int = 0,
    seed: int = 0,
    executor: Any = None,
    missing: str = "drop",
    context: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Moran's I or Geary's C between units that are further and further apart.

    Parameters
    ----------
    W, order
        The steps are the neighbours whose shortest path in ``W`` has 1, ..., ``order`` links;
        by default up to 5.
    coordinates, bins, cutoff, metric
        In place of ``W``: the steps are bands of distance, as for `variogram`; by default 10.
    statistic
        ``"moran"`` or ``"geary"``. Each step's weights are equal within a row, and sum to 1.

    The other arguments are those of `moran`.

    Returns
    -------
    The columns of `moran`, indexed by period and ``order`` or ``bin``, which count from 1; without
    the period if pooled, or for a cross-section. Bands also have their ``lower`` and ``upper``
    edges, and the mean ``distance`` and number of their ``pairs``.
    """
    check_option("statistic", statistic, ("moran", "geary"))
    inference = Inference(pooled, alternative, permutations, seed, executor)
    foreign = (order,) if W is None else (coordinates, bins, cutoff, metric)
    if (W is None and coordinates is None) or any(value is not None for value in foreign):
        raise ModelError(
            "A correlogram goes either by order of neighbour, with W and order, or by distance, "
            "with coordinates, bins, cutoff and metric. Give W or coordinates, and its options."
        )
    context = caller_variables() if context is None else context
    extras = coordinate_columns(coordinates) if W is None else ()
    found = read_variable(
        variable, data, W, index=index, context=context, missing=missing, extras=extras
    )
    if W is None:
        points = locate_units(found, coordinates, metric)
        bands = make_bands(points, 10 if bins is None else bins, cutoff)
        steps = (_laid(band.pairs + band.pairs.T, found.panel) for band in bands)
        table = _table(found, steps, "bin", statistic, inference, missing, bands)
        table.attrs.update(metric=metric_of(points))
    else:
        check_whole("order", order := 5 if order is None else order, 1)
        table = _table(found, _rings(found, order), "order", statistic, inference, missing, [])
    table.attrs.update(statistic=STATISTICS[statistic].title, variable=found.name)
    return table


def _laid(links: Sparse, panel: Panel) -> PanelWeights:
    """Links between all units, row-standardised over those present in each period."""
    return align(Weights(divide_rows(links), ids=panel.units), "W", panel, panel).weights


def _rings(variable: Variable, order: int) -> Iterator[PanelWeights]:
    """A path may lead through a unit that a period lacks, unless W varies."""
    weights = variable.weights
    if order >= variable.panel.n_units > 5:
        raise ModelError(f"order={order} must be less than the number of units.")
    for k in range(1, order + 1):
        if weights.whole is not None:
            yield _laid(higher_order(weights.whole, k).sparse, variable.panel)
        else:
            blocks = (divide_rows(higher_order(block, k).sparse) for block in weights.blocks)
            yield replace(weights, blocks=tuple(blocks))


def _table(
    variable: Variable,
    steps: Iterator[PanelWeights],
    name: str,
    statistic: str,
    inference: Inference,
    missing: str,
    bands: list[Band],
) -> pd.DataFrame:
    tables: dict[int, pd.DataFrame] = {}
    gaps: dict[tuple[str, tuple[int, ...]], list[int]] = {}
    periods = variable.panel.periods
    present = as_grid(variable.values, variable.panel)[1]
    for k, weights in enumerate(steps, start=1):
        table, omitted = measure(variable, weights, STATISTICS[statistic], inference)
        for reason, places in omitted.items():
            gaps.setdefault((reason, tuple(places)), []).append(k)
        if len(table) and bands:
            used = np.setdiff1d(np.arange(len(periods)), [t for p in omitted.values() for t in p])
            table = table.assign(**_describe(bands[k - 1], present[:, used], inference.pooled))
        if len(table):
            tables[k] = table
    sentences = [
        explain(variable, {reason: list(places)}, f" at {name} {listing(ks)}")[0]
        for (reason, places), ks in gaps.items()
    ]
    report(sentences, bool(tables), missing)
    table = pd.concat(tables, names=[name])
    if inference.pooled or periods.name is None:
        return table.droplevel(1)
    by_period = np.argsort(periods.get_indexer(table.index.get_level_values(1)), kind="stable")
    return table.swaplevel().iloc[by_period]


def _describe(band: Band, present: Any, pooled: bool) -> dict[str, Any]:
    pairs, total = ((present * (m @ present)).sum(axis=0) for m in (band.pairs, band.distances))
    if pooled:
        pairs, total = pairs.sum(), total.sum()
    edges = {"lower": band.lower, "upper": band.upper}
    return {**edges, "distance": total / pairs, "pairs": pairs.astype(np.int64)}
