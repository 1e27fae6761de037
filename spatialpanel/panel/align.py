"""Matching spatial weights to the units and periods of a panel."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._typing import Integers, Sparse
from spatialpanel.errors import SpatialPanelWarning, WeightsError, listing, warn
from spatialpanel.panel.clock import match_periods
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.weights import Weights, as_weights, match_labels, submatrix
from spatialpanel.weights.labels import locate


@dataclass(frozen=True, eq=False)
class Aligned:
    """Weights laid over a panel."""

    weights: PanelWeights
    labelled: Weights | dict[Any, Weights]  #: the weights as given, with labels for new data
    surplus: list[Any]  #: the units of W that the data lack


@dataclass(frozen=True, eq=False)
class _Matrix:
    """One weights matrix over the units that use it, in the panel's order."""

    matrix: Sparse
    units: Integers  #: sorted positions in ``Panel.units``
    source: Weights
    surplus: list[Any]

    @cached_property
    def row_standardized(self) -> bool:
        return self.source.row_standardized

    def over(self, units: Integers) -> Sparse:
        if len(units) == len(self.units):
            return self.matrix
        gapless = self.units[-1] == len(self.units) - 1
        keep = units if gapless else np.searchsorted(self.units, units)
        return submatrix(self.matrix, keep, self.row_standardized)


def align(W: Any, name: str, panel: Panel, every: Panel) -> Aligned:
    """``W`` over the rows of ``panel``. ``every`` is that panel before rows were dropped."""
    if not isinstance(W, Mapping) or hasattr(W, "tocsr"):  # SciPy's DOK format is a dict.
        weights = _labelled(as_weights(W), name, every.units)
        whole = _restrict(weights, np.arange(panel.n_units), panel, every)
        blocks, block_of = _blocks([whole] * panel.n_periods, panel)
        laid = PanelWeights(blocks, block_of, panel.starts, whole.matrix)
        return Aligned(laid, weights, whole.surplus)
    by_period = _by_period(W, name, panel, every)
    users: dict[int, list[int]] = {}
    for t, weights in enumerate(by_period):
        users.setdefault(id(weights), []).append(t)
    matrices: dict[int, _Matrix] = {}
    for key, periods in users.items():
        units = np.unique(np.concatenate([panel.unit[panel.span(t)] for t in periods]))
        try:
            matrices[key] = _restrict(by_period[periods[0]], units, panel, every)
        except WeightsError as error:
            where = f"{name} for {listing(panel.periods[periods], 3)}"
            raise WeightsError(f"{where}: {error}") from None
    blocks, block_of = _blocks([matrices[id(weights)] for weights in by_period], panel)
    constant = len(matrices) == 1 or (len(blocks) == 1 and panel.balanced)
    first = next(iter(matrices.values())).matrix
    laid = PanelWeights(blocks, block_of, panel.starts, first if constant else None)
    surplus = dict.fromkeys(label for matrix in matrices.values() for label in matrix.surplus)
    return Aligned(laid, dict(zip(panel.periods, by_period, strict=True)), list(surplus))


def _labelled(weights: Weights, name: str, units: pd.Index) -> Weights:
    if weights.labelled:
        return weights
    if weights.n != len(units):
        raise WeightsError(
            f"{name} is {weights.n:,} × {weights.n:,}, but the data have {len(units):,} units in "
            f"{units.name!r}. Weights without labels need one row for each unit, in the sorted "
            "order of the units; or give them labels with Weights(matrix, ids=labels)."
        )
    digits = units.dtype.kind == "O" and all(isinstance(u, str) and u.isdecimal() for u in units)
    if digits and units.is_monotonic_increasing and not units.map(int).is_monotonic_increasing:
        warn(
            f"{name} has no labels, so its rows follow the units in {units.name!r}, which are "
            f"text and sort as {listing(units, 4)}. If its rows are in numeric order, convert "
            "the column to numbers or use Weights(matrix, ids=labels).",
            SpatialPanelWarning,
        )
    return Weights(weights, ids=units)


def _by_period(W: Mapping[Any, Any], name: str, panel: Panel, every: Panel) -> list[Weights]:
    """Labelled weights for each period; equal weights are one object."""
    if panel.periods.name is None:
        raise WeightsError(f"{name} is a mapping from period to weights, but index has no time.")
    keys = list(W)
    in_every = every.periods.get_indexer(panel.periods)
    found = match_periods(keys, every.periods)[in_every]
    if (found < 0).any():
        raise WeightsError(
            f"{name} has no weights for {panel.periods.name} {listing(panel.periods[found < 0])}. "
            f"Its keys are {listing(keys) or 'none'}; give a matrix for each period."
        )
    distinct: dict[tuple[Any, ...], Weights] = {}
    seen: dict[int, Weights] = {}
    out = []
    values = [W[keys[k]] for k in found]  # Held, so that no two of them share an id.
    for k, t, given in zip(found, in_every, values, strict=True):
        weights = seen.get(id(given)) or as_weights(given)
        reusable = weights.labelled or weights.n == every.n_units
        if id(given) not in seen:
            units = every.units if reusable else every.units[every.unit[every.span(t)]]
            weights = _labelled(weights, f"{name} for {listing([keys[k]])}", units)
            ids = pd.util.hash_pandas_object(weights.ids).to_numpy().tobytes()
            weights = distinct.setdefault((ids, *_contents(weights.sparse)), weights)
            if reusable:
                seen[id(given)] = weights
        out.append(weights)
    return out


def _restrict(weights: Weights, units: Integers, panel: Panel, every: Panel) -> _Matrix:
    ids, matrix = weights.ids, weights.sparse
    labels = panel.units if len(units) == panel.n_units else panel.units[units]
    if ids.equals(labels):
        return _Matrix(matrix, units, weights, [])
    positions = match_labels(ids, labels)
    surplus = ids.delete(positions)
    if len(surplus) and len(labels) < every.n_units:
        known = locate(surplus, every.units[~every.units.isin(labels)])
        surplus = surplus.delete(known[known >= 0])
    matrix = submatrix(matrix, positions, len(positions) < len(ids) and weights.row_standardized)
    return _Matrix(matrix, units, weights, surplus.tolist())


def _blocks(matrices: list[_Matrix], panel: Panel) -> tuple[tuple[Sparse, ...], Integers]:
    """One block for each distinct pair of a matrix and a set of units present."""
    if panel.balanced and all(matrix is matrices[0] for matrix in matrices):
        return (matrices[0].matrix,), np.zeros(panel.n_periods, dtype=np.int64)
    blocks: list[Sparse] = []
    by_source: dict[tuple[int, bytes], int] = {}
    by_contents: dict[tuple[bytes, ...], int] = {}
    block_of = []
    for t, matrix in enumerate(matrices):
        units = panel.unit[panel.span(t)]
        source = (id(matrix), units.tobytes())
        if source not in by_source:
            block = matrix.over(units)
            by_source[source] = by_contents.setdefault((source[1], *_contents(block)), len(blocks))
            if by_source[source] == len(blocks):
                blocks.append(block)
        block_of.append(by_source[source])
    return tuple(blocks), np.array(block_of, dtype=np.int64)


def _contents(matrix: Sparse) -> tuple[bytes, ...]:
    return matrix.indptr.tobytes(), matrix.indices.tobytes(), matrix.data.tobytes()


def fits(W: Any, labels: pd.Index) -> bool:
    """Whether one matrix could be the weights of units with these labels."""
    try:
        weights = as_weights(W)
        if weights.labelled:
            return bool((locate(weights.ids, labels) >= 0).all())
    except WeightsError:
        return False
    return weights.n == len(labels)
