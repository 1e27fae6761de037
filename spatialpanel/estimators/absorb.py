"""Fixed effects as a projection: demeaning by any groupings and trends, and their rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from spatialpanel._core.demean import demean, demean_blocks, split_periods
from spatialpanel._typing import Booleans, Floats, Integers, Sparse
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.algebra import Factored, Factoriser, indicators, side_by_side
from spatialpanel.formula.design import FixedEffect, Grouping
from spatialpanel.panel.layout import Panel

#: Levels beyond the largest grouping's that may be linked through shared rows.
MAX_LINKED_LEVELS = 5_000


@dataclass(frozen=True, eq=False)
class Dummies:
    """One effect's columns of D. Trends are centred, so orthogonal to their intercepts."""

    grouping: Grouping
    slope: Floats | None
    squares: Floats  #: Σ w s² for each level; 0 for the trend of a level seen once

    @property
    def matrix(self) -> Sparse:
        return indicators(self.grouping.codes, len(self.squares), self.slope)

    @property
    def gain(self) -> Floats:
        return np.divide(1.0, self.squares, out=np.zeros_like(self.squares), where=self.squares > 0)


class FixedEffects:
    """The dummy matrix D of a design, and the projection I − D(D′wD)⁻D′w.

    One grouping, as a rule the units, is swept out by the demeaning kernel. The others are
    then partialled out exactly, through their Schur complement: there is no iteration.
    """

    def __init__(
        self, effects: tuple[FixedEffect, ...], panel: Panel, weights: Floats | None = None
    ) -> None:
        self.effects, self.panel, self.weights = effects, panel, weights
        self.roles = {e.grouping.role for e in effects}
        #: Only unit and period intercepts, on a balanced and unweighted panel.
        self.regular = (
            panel.balanced
            and weights is None
            and "other" not in self.roles
            and all(e.slope is None for e in effects)
        )

    def __reduce__(self) -> tuple[type[FixedEffects], tuple[object, ...]]:
        return FixedEffects, (self.effects, self.panel, self.weights)

    def __bool__(self) -> bool:
        return bool(self.effects)

    @cached_property
    def rank(self) -> int:
        if not self.regular:
            return sum(int(kept.sum()) for kept in self.kept)
        units, periods = self.panel.n_units, self.panel.n_periods
        return self.panel.n_rows - (
            (units - ("time" in self.roles)) * (periods - ("unit" in self.roles))
        )

    @cached_property
    def dummies(self) -> tuple[Dummies, ...]:
        """The effects, those to be swept first: the units', unless another is too large."""

        def priority(effect: FixedEffect) -> tuple[int, bool, int, str]:
            g = effect.grouping
            size = len(g.levels)
            return -size * (size > MAX_LINKED_LEVELS), g.role != "unit", -size, g.name

        return tuple(self._dummies(effect) for effect in sorted(self.effects, key=priority))

    @cached_property
    def kept(self) -> tuple[Booleans, ...]:
        """For each of ``dummies``, the levels that make a basis of D's columns."""
        kept = [d.squares > 0 for d in self._swept]
        if self._others:
            ends = np.cumsum([len(d.squares) for d in self._others])
            kept += np.split(self._complement[0], ends[:-1])
        return tuple(kept)

    @cached_property
    def matrix(self) -> Sparse:
        """D, with independent columns."""
        full = side_by_side([d.matrix for d in self.dummies])
        return sparse.csr_array(full[:, np.flatnonzero(np.concatenate(self.kept))])

    def demean(self, values: Floats) -> None:
        """Project the columns of a column-major matrix off D, in place."""
        if not self.effects:
            return
        if self.regular:
            periods = self.panel.n_periods
            if "unit" in self.roles:
                split_periods(values, np.full(periods, periods**-0.5))
            if "time" in self.roles:
                demean_blocks(values, self.panel.n_units)
            return
        self._sweep(values)
        if self._others and self._complement[0].any():
            _, others, factor = self._complement
            for j in range(values.shape[1]):
                column = values[:, j : j + 1]
                weighted = column if self.weights is None else self.weights[:, None] * column
                column -= others @ factor.solve(others.T @ weighted)
            self._sweep(values)

    def demeaned(self, values: Floats) -> Floats:
        """A demeaned copy of a vector or matrix."""
        out = np.array(values, dtype=float, order="F")
        if out.size:
            self.demean(out[:, None] if out.ndim == 1 else out)
        return out

    def _dummies(self, effect: FixedEffect) -> Dummies:
        codes, count = effect.grouping.codes, len(effect.grouping.levels)
        sizes = np.bincount(codes, self.weights, count).astype(float)
        if effect.slope is None:
            return Dummies(effect.grouping, None, sizes)
        w = 1.0 if self.weights is None else self.weights
        slope = effect.slope - (np.bincount(codes, w * effect.slope, count) / sizes)[codes]
        squares = np.bincount(codes, w * slope**2, count).astype(float)
        squares[squares <= 1e-20 * np.bincount(codes, w * effect.slope**2, count)] = 0.0
        return Dummies(effect.grouping, slope, squares)

    @cached_property
    def _swept(self) -> list[Dummies]:
        return [d for d in self.dummies if d.grouping.name == self.dummies[0].grouping.name]

    @cached_property
    def _others(self) -> list[Dummies]:
        return list(self.dummies[len(self._swept) :])

    def _sweep(self, values: Floats) -> None:
        for d in self._swept:
            demean(values, d.grouping.codes, d.gain, self.weights, d.slope)

    @cached_property
    def _complement(self) -> tuple[Booleans, Sparse, Factored]:
        """The other effects' independent levels, their dummies and their Schur complement."""
        others = side_by_side([d.matrix for d in self._others])
        weighted = others if self.weights is None else sparse.diags_array(self.weights) @ others
        complement = others.T @ weighted
        for d in self._swept:
            cross = sparse.diags_array(np.sqrt(d.gain)) @ (d.matrix.T @ weighted)
            if cross.nnz > 0.25 * cross.shape[0] * cross.shape[1]:
                cross = cross.toarray()
            complement = complement - sparse.csr_array(cross.T @ cross)
        complement = sparse.csr_array(complement)
        scale = np.sqrt(np.concatenate([d.gain for d in self._others]))
        kept = self._independent(sparse.diags_array(scale) @ complement @ sparse.diags_array(scale))
        at = np.flatnonzero(kept)
        factor = Factoriser()(complement[at][:, at] if len(at) else np.eye(1))
        return kept, sparse.csr_array(others[:, at]), factor

    def _independent(self, gram: Sparse) -> Booleans:
        """A basis among unit-length columns with this Gram matrix, by pivoted Cholesky."""
        gram = sparse.csr_array(gram)
        kept = np.zeros(gram.shape[0], dtype=bool)
        for levels in self._linked(gram):
            block = gram[levels][:, levels].toarray()
            if block.diagonal().max() > 1e-10:
                _, pivots, rank, _ = linalg.lapack.dpstrf(block, tol=1e-10)
                kept[levels[pivots[:rank] - 1]] = True
        return kept

    def _linked(self, gram: Sparse) -> list[Integers]:
        """Sets of levels with no links between them, small components pooled."""
        from scipy.sparse.csgraph import connected_components

        _, component = connected_components(gram, directed=False)
        sizes = np.bincount(component)
        if sizes.max() > MAX_LINKED_LEVELS:
            names = listing(list(dict.fromkeys(d.grouping.name for d in self._others)))
            raise ModelError(
                f"The fixed effects for {names} link {sizes.max():,} levels to each other; beside "
                f"those for {self.dummies[0].grouping.name!r} the limit is {MAX_LINKED_LEVELS:,}. "
                "Use coarser groups."
            )
        ends = np.cumsum(sizes)
        cuts = ends[:-1][np.diff(ends // 200) > 0]
        return np.split(np.argsort(component, kind="stable"), cuts)
