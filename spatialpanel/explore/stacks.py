"""The periods that one statistic covers, side by side: a single period, or all when pooled."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Integers
from spatialpanel.explore.links import Links, embedded
from spatialpanel.panel.layout import Panel
from spatialpanel.panel.spatial import PanelWeights


@dataclass(frozen=True, eq=False)
class Stack:
    """Values as units × periods, in a unit of measurement that makes Σz² the number of rows."""

    z: Floats  #: deviations from each period's mean; 0 where a unit is absent
    means: Floats
    links: Links
    block_of: Integers  #: for each column, its position in ``links.blocks``
    units: Integers  #: positions in ``Panel.units``
    periods: Integers  #: positions in ``Panel.periods``

    @property
    def present(self) -> Floats:
        return self.links.present[:, self.block_of]

    @property
    def balanced(self) -> bool:
        return bool(self.links.present.all())

    @cached_property
    def counts(self) -> Floats:
        """The number of units in each period."""
        return self.links.shared.diagonal()[self.block_of]

    @cached_property
    def squares(self) -> Floats:
        """Σz² in each period."""
        return np.einsum("it,it->t", self.z, self.z)

    @property
    def centred_squares(self) -> Floats:
        """z² less its mean in each period."""
        return (self.z**2 - self.squares / self.counts) * self.present


def make_stacks(
    values: Floats, panel: Panel, weights: PanelWeights, periods: Sequence[int], pooled: bool
) -> list[Stack]:
    """One stack for each of ``periods``, none of them constant, or one for all."""
    if pooled:
        return [_pooled(values, panel, weights, np.array(periods))] if periods else []
    links = [Links((block,), np.ones((block.shape[0], 1))) for block in weights.blocks]
    stacks, first = [], np.zeros(1, dtype=np.int64)
    for t in periods:
        rows, own = panel.span(t), links[weights.block_of[t]]
        z, means = _standardised(values[rows, None], own.present)
        stacks.append(Stack(z, means, own, first, panel.unit[rows], np.array([t])))
    return stacks


def _pooled(values: Floats, panel: Panel, weights: PanelWeights, periods: Integers) -> Stack:
    grid, present = as_grid(values, panel)
    units = np.flatnonzero(present[:, periods].any(axis=1))
    grid, present = grid[np.ix_(units, periods)], present[np.ix_(units, periods)]
    used, firsts, block_of = np.unique(
        weights.block_of[periods], return_index=True, return_inverse=True
    )
    blocks = [
        embedded(weights.blocks[b], np.flatnonzero(present[:, t]), len(units))
        for b, t in zip(used, firsts, strict=True)
    ]
    links = Links(tuple(blocks), present[:, firsts])
    return Stack(*_standardised(grid, present), links, block_of, units, periods)


def as_grid(values: Floats, panel: Panel) -> tuple[Floats, Floats]:
    """Units × periods with zeros for absent rows, and ones where a row is present."""
    grid, present = np.zeros((2, panel.n_units, panel.n_periods))
    cells = panel.unit, panel.period
    grid[cells], present[cells] = values, 1.0
    return grid, present


def _standardised(grid: Floats, present: Floats) -> tuple[Floats, Floats]:
    # A power of two loses nothing, and keeps the squares of any finite values in range.
    grid = np.ldexp(grid, -np.frexp(np.abs(grid).max())[1])
    counts = present.sum(axis=0)
    means = grid.sum(axis=0) / counts
    z = (grid - means) * present
    z -= z.sum(axis=0) / counts * present  # The first mean's rounding is large beside a small z.
    scale = np.sqrt((z**2).sum() / counts.sum())
    return z / scale, means / scale
