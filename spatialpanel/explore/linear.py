"""Local statistics as sums over a unit's neighbours, with their law when those are redrawn.

Unit i's is ``factor``_i (``offset``_i + Σ_f ``own``_if Σ_j w_ij ``features``_jf), where each f
belongs to one period and takes its weights. Under the null hypothesis unit i stays in place, and
the whole series of the others are shuffled (Anselin 1995).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.algebra import indicators
from spatialpanel.explore.links import Links, on_union
from spatialpanel.explore.stacks import Stack
from spatialpanel.weights.matrices import divide_rows, is_row_standardized, link_rows


@dataclass(frozen=True, eq=False)
class Linear:
    """One local statistic for all units of a stack. Each feature has mean 0."""

    links: Links
    block_of: Integers  #: for each feature
    own: Floats
    features: Floats
    offset: Floats
    factor: Floats
    held: bool = True  #: False if the unit is among its own neighbours, and shuffled with them

    @cached_property
    def sums(self) -> Floats:
        return np.einsum("if,if->i", self.own, self.links.lag(self.features, self.block_of))

    @property
    def statistic(self) -> Floats:
        return self.factor * (self.offset + self.sums)

    @property
    def mean(self) -> Floats:
        """Of ``sums``. Without the unit itself, a feature's mean is −own value/(n − 1)."""
        others = self.links.shared.diagonal() - 1
        return -(self._held_terms * self.links.sums / others).sum(axis=1)

    @cached_property
    def variance(self) -> Floats:
        """Of ``sums``; 0 where it is only rounding.

        Two sums Σ a_j x_π(j) and Σ b_j y_π(j) over m shuffled units have the covariance
        Σ(a − ā)(b − b̄) Σ(x − x̄)(y − ȳ)/(m − 1). Periods with different units enter through
        those that they share, which is an approximation.
        """
        links, held, gram = self.links, self._held_terms, self.features.T @ self.features
        indptr, entries = on_union(links.blocks)
        by_unit = sparse.csr_array(
            (np.ones(indptr[-1]), np.arange(indptr[-1]), indptr), shape=(len(held), indptr[-1])
        )
        m = links.shared - self.held
        total, rounding = np.zeros((2, len(held)))
        for b in range(len(m)):
            share, mine = m[b] / (m[b, b] * m.diagonal()), self.block_of == b
            products = (by_unit @ entries.multiply(entries[:, [b]])).toarray()
            data = self._by_block((self.own[:, mine] @ gram[mine]) * self.own)
            rounding += 1e-13 * products[:, b] * data[:, b] / m[b, b]
            products -= links.sums[:, [b]] * links.sums * share
            data -= held[:, [b]] * held * (1 + share)
            total += (products * data) @ np.where(m[b] > 1, 1 / np.maximum(m[b] - 1, 1), 0.0)
        return np.where(total > rounding, total, 0.0)

    @cached_property
    def _held_terms(self) -> Floats:
        """What a unit would add as its own neighbour, by block, where it cannot be drawn."""
        return self._by_block(self.own * self.features) * self.held

    def _by_block(self, columns: Floats) -> Floats:
        return columns @ indicators(self.block_of, len(self.links.blocks))


def moran_form(stack: Stack) -> Linear:
    z = stack.z
    return Linear(stack.links, stack.block_of, z, z, np.zeros(len(z)), 1 / stack.present.sum(1))


def geary_form(stack: Stack) -> Linear:
    """(z_i − z_j)² = z_i² − 2 z_i z_j + z_j²."""
    z, present, sums = stack.z, stack.present, stack.links.sums[:, stack.block_of]
    own, features = np.hstack([-2 * z, present]), np.hstack([z, stack.centred_squares])
    offset = (sums * (z**2 + stack.squares / stack.counts)).sum(axis=1)
    factor = 1 / present.sum(axis=1)
    return Linear(stack.links, np.tile(stack.block_of, 2), own, features, offset, factor)


def getis_ord_form(stack: Stack, star: bool) -> Linear:
    links, present = stack.links, stack.present
    totals = present @ (stack.counts * stack.means)
    if star:
        blocks = map(_with_self, links.blocks, links.present.T)
        links = replace(links, blocks=tuple(blocks))
    else:
        totals -= present @ stack.means + stack.z.sum(axis=1)
    offset = links.sums[:, stack.block_of] @ stack.means
    return Linear(links, stack.block_of, present, stack.z, offset, 1 / totals, held=not star)


def _with_self(block: Sparse, present: Floats) -> Sparse:
    """Each unit counts as much as its weightiest neighbour; rows that summed to 1 still do."""
    largest = np.zeros(len(present))
    np.maximum.at(largest, link_rows(block), np.abs(block.data))
    own = sparse.diags_array(np.where(largest > 0, largest, present))
    star = sparse.csr_array(block + own)
    return divide_rows(star) if is_row_standardized(block) else star
