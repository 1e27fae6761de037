"""The pairs of units that estimated weights link, and the weights on them at any decay."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.errors import DataError, DroppedWarning, ModelError, WeightsError, listing, warn
from spatialpanel.estimators.coordinates import unit_points
from spatialpanel.estimators.lags.axes import Positive
from spatialpanel.estimators.lags.settings import EstimatedWeights
from spatialpanel.estimators.structure import MAX_DENSE
from spatialpanel.formula.design import Design
from spatialpanel.linalg import csr
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights
from spatialpanel.weights import Weights, as_weights, match_labels, submatrix
from spatialpanel.weights.builders.distance import nearest_links, pairs_within
from spatialpanel.weights.labels import locate
from spatialpanel.weights.limits import check_links
from spatialpanel.weights.matrices import from_links, link_rows
from spatialpanel.weights.scaling import standardize

#: A weight stays above e^−100 of the largest, so that the pattern is the same at every decay.
_FAINTEST = 100.0


@dataclass(frozen=True, eq=False)
class _Pairs:
    """The links among some of the units."""

    pattern: Sparse
    rows: Integers
    excess: Floats  #: each link's remoteness over that of the link whose weight is taken as 1

    def weights(self, decay: float, radius: float | None) -> Sparse:
        """Divided by ``radius``, or without one by the row sums."""
        values = np.exp(-np.minimum(decay * self.excess, _FAINTEST))
        scale = np.bincount(self.rows, values)[self.rows] if radius is None else radius
        return csr.with_values(self.pattern, values / scale)


@dataclass(frozen=True, eq=False)
class Links:
    """w_ij ∝ exp(−decay · remoteness_ij), where remoteness is the distance or its logarithm."""

    pattern: Sparse  #: over ``units``
    remoteness: Floats  #: for each entry of the pattern
    units: pd.Index
    by_row: bool  #: standardised by row, and not by the spectral radius
    axis: Positive
    panel: Panel  #: the rows that ``over_rows`` is for

    def matrix(self, decay: float) -> Sparse:
        """Over all the units."""
        return self._all.weights(decay, self._radius(decay))

    def over_rows(self, decay: float) -> PanelWeights:
        """As given weights are laid: where units are absent, rows sum to 1 again."""
        (pairs, block_of), radius = self._by_period, self._radius(decay)
        blocks = tuple(part.weights(decay, radius) for part in pairs)
        whole = blocks[0] if len(blocks) == 1 else self._all.weights(decay, radius)
        return PanelWeights(blocks, block_of, self.panel.starts, whole)

    def decay_of(self, weights: PanelWeights) -> float:
        """The decay that comes nearest to making ``weights``; NaN if they have other links."""
        pairs, block = self._by_period[0][0], weights.blocks[weights.block_of[0]]
        if not csr.same_pattern(block, pairs.pattern) or block.data.min(initial=1.0) <= 0:
            return np.nan
        means = np.bincount(pairs.rows, pairs.excess) / np.bincount(pairs.rows).clip(1)
        centred = pairs.excess - means[pairs.rows]
        return float(-(centred @ np.log(block.data)) / max(centred @ centred, 1e-300))

    def _radius(self, decay: float) -> float | None:
        if self.by_row:
            return None
        # The nearest pair has the weight 1 before it is divided.
        scaled = standardize(self._all.weights(decay, 1.0), self.units, "spectral")
        return float(1.0 / scaled.data.max())

    @cached_property
    def _all(self) -> _Pairs:
        return self._pairs(self.pattern, self.remoteness)

    @cached_property
    def _by_period(self) -> tuple[list[_Pairs], Integers]:
        panel, found = self.panel, dict[bytes, int]()
        places = locate(self.units, panel.units)
        if (places < 0).any():
            raise DataError(
                f"The estimated weights have no unit {listing(panel.units[places < 0])}. "
                "Predictions are for the fitted units; leave the others out."
            )
        present = (places[panel.unit[panel.span(t)]] for t in range(panel.n_periods))
        block_of = np.array([found.setdefault(units.tobytes(), len(found)) for units in present])
        return [self._among(np.frombuffer(key, places.dtype)) for key in found], block_of

    def _among(self, units: Integers) -> _Pairs:
        if np.array_equal(units, np.arange(len(self.units))):
            return self._all
        numbered = csr.with_values(self.pattern, np.arange(1.0, self.pattern.nnz + 1))
        kept = submatrix(numbered, units, restandardize=False)
        return self._pairs(kept, self.remoteness[kept.data.astype(np.int64) - 1])

    def _pairs(self, pattern: Sparse, remoteness: Floats) -> _Pairs:
        rows = link_rows(pattern)
        least = _row_minima(pattern, remoteness)[rows] if self.by_row else self.remoteness.min()
        return _Pairs(pattern, rows, remoteness - least)


def _row_minima(pattern: Sparse, values: Floats) -> Floats:
    """Infinite for a row without entries."""
    out, linked = np.full(pattern.shape[0], np.inf), np.diff(pattern.indptr) > 0
    out[linked] = np.minimum.reduceat(values, pattern.indptr[:-1][linked])
    return out


def find_links(settings: EstimatedWeights, design: Design) -> Links:
    units = design.panel.units
    if settings.coordinates is None:
        pattern, distances = _from_matrix(settings, units)
    else:
        pattern, distances = _from_points(settings, settings.coordinates, design)
    if not pattern.nnz:
        raise WeightsError("No two units are within the cutoff. Choose a larger one.")
    inverse, by_row = settings.kind == "inverse", settings.standardize == "row"
    if inverse and not distances.all():
        shared = units[np.unique(link_rows(pattern)[distances == 0])]
        raise WeightsError(
            f"The units {listing(shared)} share a location, and a distance of 0 has no inverse. "
            "Merge or move them, or use kind='exponential'."
        )
    least = _row_minima(pattern, distances)[link_rows(pattern)] if by_row else distances.min()
    if (distances - least).max() <= 1e-9 * distances.max():
        raise ModelError(
            "The decay is not identified: each unit's neighbours are all equally far away, so "
            "every decay gives the same weights. Allow more neighbours."
        )
    if inverse:
        axis = Positive(0.01, 2.0, 50.0, (0.4, 8.0))
        return Links(pattern, np.log(distances), units, by_row, axis, design.panel)
    return Links(pattern, distances, units, by_row, _rates(pattern, distances), design.panel)


def _rates(pattern: Sparse, distances: Floats) -> Positive:
    """From a decay that leaves all links alike to one that leaves only the nearest."""
    nearest = _row_minima(pattern, np.where(distances > 0, distances, np.inf))
    near, far = float(np.median(nearest[np.isfinite(nearest)])), float(distances.max())
    return Positive(0.01 / far, 1.0 / near, 100.0 / near, (1.0 / far, 6.0 / near))


def _from_points(
    settings: EstimatedWeights, columns: tuple[str, ...], design: Design
) -> tuple[Sparse, Floats]:
    points = unit_points(design, columns, settings.metric)
    n, k = len(points), settings.k
    if k is not None and k < n - 1:
        check_links(n * k, "Choose fewer neighbours.")
        pattern = from_links(n, *nearest_links(points, int(k), all_ties=True))
    else:
        if settings.cutoff is None and n > MAX_DENSE:
            raise WeightsError(
                f"Estimated weights on all pairs are dense and limited to {MAX_DENSE:,} units; "
                f"the data have {n:,}. Give EstimatedWeights a cutoff, or k nearest neighbours."
            )
        upper = from_links(n, *pairs_within(points, settings.cutoff))
        pattern = upper + upper.T
    pattern = csr.canonical(pattern)
    distances = points.distances(link_rows(pattern), pattern.indices)
    return pattern, np.where(distances <= points.noise, 0.0, distances)


def _from_matrix(settings: EstimatedWeights, units: pd.Index) -> tuple[Sparse, Floats]:
    matrix = _distances(settings.distances, units)
    rows, k = link_rows(matrix), settings.k
    limit = np.full(len(units), settings.cutoff or np.inf, dtype=float)
    if k is not None:
        ranked, crowded = matrix.data[np.lexsort((matrix.data, rows))], np.diff(matrix.indptr) > k
        limit[crowded] = ranked[matrix.indptr[:-1][crowded] + k - 1]
    matrix.data[matrix.data > limit[rows] * (1 + 1e-12)] = 0.0
    matrix.eliminate_zeros()
    return csr.with_values(matrix, np.ones(matrix.nnz)), matrix.data


def _distances(given: Any, units: pd.Index) -> Sparse:
    """The matrix over the data's units, checked."""
    try:
        weights = as_weights(given)
        if not (weights.labelled or isinstance(given, pd.DataFrame)):
            raise WeightsError("It needs the units' labels: pass a DataFrame, or Weights with ids.")
        positions = match_labels(weights.ids, units)
    except WeightsError as error:
        raise WeightsError(f"The matrix given as distances cannot be used. {error}") from None
    matrix = submatrix(weights.sparse, positions, restandardize=False)
    bad = np.bincount(link_rows(matrix), matrix.data < 0, len(units)) > 0
    if not (isinstance(given, Weights) or sparse.issparse(given)):
        bad |= np.diff(matrix.indptr) < len(units) - 1
    if bad.any():
        raise WeightsError(
            f"The distances from {listing(units[bad])} to other units must be positive. To leave "
            "pairs out, use cutoff or k, or pass Weights that store only the others."
        )
    if len(surplus := weights.ids.delete(positions)):
        warn(
            f"Dropped the distances of units that the data lack: {listing(surplus)}.",
            DroppedWarning,
        )
    return matrix
