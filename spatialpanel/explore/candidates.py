"""Moran eigenvectors as possible regressors over the rows of a panel."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.explore.eigenvectors import leading
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights


@dataclass(frozen=True, eq=False)
class Candidates:
    """Each vector in all periods if ``common``; else in each period alone, with 0 elsewhere."""

    panel: Panel
    parts: tuple[Floats, ...]  #: for each period, its units × vectors
    common: bool

    @classmethod
    def build(
        cls, panel: Panel, weights: PanelWeights, count: int | None, negative: bool, common: bool
    ) -> Candidates:
        if weights.whole is None:
            by_block = [leading(block, count, negative)[1] for block in weights.blocks]
        else:
            whole = leading(weights.whole, count, negative)[1]
            firsts = np.unique(weights.block_of, return_index=True)[1]
            by_block = [whole[panel.unit[panel.span(t)]] for t in firsts]
        return cls(panel, tuple(by_block[b] for b in weights.block_of), common)

    @cached_property
    def places(self) -> tuple[Integers, Integers]:
        """Each candidate's vector, and its period unless it is common."""
        widths = [part.shape[1] for part in self.parts[: 1 if self.common else None]]
        vector = np.concatenate([np.arange(width) for width in widths])
        return vector, np.repeat(np.arange(len(widths)), widths)

    def __len__(self) -> int:
        return len(self.places[0])

    def columns(self, chosen: Integers) -> Floats:
        vector, period = (each[chosen] for each in self.places)
        out = np.zeros((self.panel.n_rows, len(chosen)), order="F")
        for t, part in enumerate(self.parts):
            here = np.flatnonzero(self.common | (period == t))
            out[self.panel.span(t), here] = part[:, vector[here]]
        return out

    def cross(self, values: Floats) -> Floats:
        """C′ values, where C has all candidates as its columns."""
        products = [part.T @ values[self.panel.span(t)] for t, part in enumerate(self.parts)]
        return np.sum(products, axis=0) if self.common else np.concatenate(products)
