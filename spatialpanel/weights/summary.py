"""What a weights matrix looks like."""

from __future__ import annotations

import html
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._typing import Sparse
from spatialpanel.errors import listing
from spatialpanel.weights.matrices import is_row_standardized, is_symmetric
from spatialpanel.weights.scaling import lambda_range


@dataclass(frozen=True, eq=False, repr=False)
class WeightsSummary:
    """Facts about a weights matrix. It prints as a table, in text and in a notebook."""

    n: int
    links: int  #: non-zero entries, so two units that are each other's neighbours count twice
    min_neighbors: int
    max_neighbors: int
    islands: pd.Index  #: labels of the units without neighbours
    components: int  #: groups with no link between them, in either direction
    symmetric: bool  #: W = W′
    mutual: bool  #: every link has a reverse, of whatever weight
    row_standardized: bool
    lambda_range: tuple[float, float]  #: (1/ω_min, 1/ω_max), between which I − λW is invertible

    def _rows(self) -> list[tuple[str, str]]:
        symmetry = "links are mutual, weights differ" if self.mutual else "some links run one way"
        spread = f"{self.min_neighbors} to {self.max_neighbors}, mean {self.links / self.n:.2f}"
        named = f" ({listing(self.islands)})" if len(self.islands) else ""
        return [
            ("Units", f"{self.n:,}"),
            ("Links", f"{self.links:,} ({100 * self.links / self.n**2:.3g}% of entries)"),
            ("Neighbours", spread),
            ("Islands", f"{len(self.islands):,}{named}"),
            ("Components", f"{self.components:,}"),
            ("Symmetric", "yes" if self.symmetric else f"no: {symmetry}"),
            ("Row-standardised", "yes" if self.row_standardized else "no"),
            ("Range of lambda", "({:.6g}, {:.6g})".format(*self.lambda_range)),
        ]

    def __repr__(self) -> str:
        return "\n".join(["Spatial weights", *(f"  {k:<18}{v}" for k, v in self._rows())])

    def _repr_html_(self) -> str:
        cell = '<{0} style="text-align:left">{1}</{0}>'.format
        rows = (f"<tr>{cell('th', k)}{cell('td', html.escape(v))}</tr>" for k, v in self._rows())
        return f"<table><caption>Spatial weights</caption>{''.join(rows)}</table>"


def summarize(matrix: Sparse, ids: pd.Index) -> WeightsSummary:
    """The summary of a canonical matrix."""
    from scipy.sparse.csgraph import connected_components

    counts = np.diff(matrix.indptr)
    return WeightsSummary(
        n=len(ids),
        links=int(matrix.nnz),
        min_neighbors=int(counts.min()),
        max_neighbors=int(counts.max()),
        islands=ids[counts == 0],
        components=int(connected_components(matrix, directed=False)[0]),
        symmetric=is_symmetric(matrix),
        mutual=is_symmetric((matrix != 0).astype(np.float64)),
        row_standardized=is_row_standardized(matrix),
        lambda_range=lambda_range(matrix) if matrix.nnz else (-np.inf, np.inf),
    )
