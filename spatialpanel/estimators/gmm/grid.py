"""A design's rows on a periods × units grid, which also has the periods that only lags reach."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Booleans, Floats, Integers, Sparse
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.design import Design
from spatialpanel.formula.expr import Expr, Term
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.panel.spatial import PanelWeights


class _Lenient(Coder):
    """Evaluates terms on rows that the fit dropped, where values may be lacking."""

    def finite(self, name: str, values: Floats, expr: Expr) -> Floats:
        return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class Grid:
    """The design's units, in all periods of the data. Arrays end in the axes (period, unit)."""

    design: Design

    @property
    def recipe(self) -> StoredFormula:
        assert isinstance(self.design.recipe, StoredFormula)
        return self.design.recipe

    @property
    def clock(self) -> Integers:
        return self.recipe.sample.panel.clock

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.clock), self.design.panel.n_units

    @cached_property
    def period(self) -> Integers:
        """Of each row of the design."""
        return self.recipe.sample.panel.period[self._source]

    @cached_property
    def present(self) -> Booleans:
        return self.spread(np.ones(len(self.period))) > 0

    def earlier(self, k: int) -> Integers:
        """For each period, the one ``k`` steps back on the clock; −1 where there is none."""
        found = np.searchsorted(self.clock, self.clock - k)
        return np.where(self.clock[found] == self.clock - k, found, -1)

    def spread(self, values: Floats) -> Floats:
        """A vector over the design's rows, or each column of a matrix, with zeros elsewhere."""
        out = np.zeros((*values.shape[1:], *self.shape))
        out[..., self.period, self.design.panel.unit] = values.T
        return out

    def history(self, term: Term, name: str | None = None) -> Floats:
        """The column ``name`` of a term in all cells that the data fill, and NaN in the others.

        All is NaN for a term that is defined by the fitted rows: dummies, and what holds W().
        """
        out, coder = np.full(self.shape, np.nan), self._coder
        if any(expr.late or coder.is_categorical(expr) for expr in term):
            return out
        panel = coder.panel
        unit = np.full(panel.n_units, -1)
        unit[panel.unit[self._source]] = self.design.panel.unit
        known = unit[panel.unit] >= 0
        columns = coder.product(tuple((expr, False) for expr in term))
        for label, values in columns:
            if label == name or len(columns) == 1:
                out[panel.period[known], unit[panel.unit[known]]] = values[known]
        return out

    def matrices(self, weights: PanelWeights) -> list[Sparse]:
        """W over all units in each period. A period without rows borrows the next one's."""
        if weights.whole is not None:
            return [weights.whole] * len(self.clock)
        panel, found = self.design.panel, []
        for t, b in enumerate(weights.block_of):
            entries, units = weights.blocks[b].tocoo(), panel.unit[panel.span(t)]
            cells = (units[entries.row], units[entries.col])
            found.append(sparse.csr_array((entries.data, cells), shape=(panel.n_units,) * 2))
        following = np.searchsorted(self.period[panel.starts[:-1]], np.arange(len(self.clock)))
        return [found[t] for t in following.clip(max=len(found) - 1)]

    @cached_property
    def _source(self) -> Integers:
        """Each design row's position among the data's rows in panel order."""
        rows = self.recipe.sample.panel.rows
        position = np.empty(int(rows.max()) + 1, dtype=np.int64)
        position[rows] = np.arange(len(rows))
        return position[self.design.panel.rows]

    @cached_property
    def _coder(self) -> Coder:
        sample = self.recipe.sample
        return _Lenient(sample, self.recipe.learned, None, sample.panel, {})


def lagged(matrices: list[Sparse], values: Floats) -> Floats:
    """The spatial lag of a periods × units array, each period by its own matrix."""
    if all(matrix is matrices[0] for matrix in matrices):
        return np.ascontiguousarray((matrices[0] @ values.T).T)
    return np.array([matrix @ row for matrix, row in zip(matrices, values, strict=True)])
