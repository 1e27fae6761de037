"""Summaries of (I − λW)⁻¹M diag(d), where M is a product of weights matrices, at any λ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial, reduce

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Integers, Sparse
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN
from spatialpanel.linalg import Pencil, SpatialFilter, csr
from spatialpanel.results.channels import Channel
from spatialpanel.results.diagonals import Cells, Operator, product_diagonal

#: The entries that one slice of a power of W may hold.
_POWER_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class Block:
    """Periods that share their units, their filter and their M."""

    firsts: Integers  #: the first row of each
    filter: SpatialFilter | None
    M: Sparse

    def summed(self, slopes: Floats | None) -> Floats:
        """Each unit's slopes, summed over the periods: every summary is linear in them."""
        n = self.M.shape[0]
        if slopes is None:
            return np.full(n, float(len(self.firsts)))
        return np.sum([slopes[first : first + n] for first in self.firsts], axis=0)

    def spread(self, lam: float, values: Floats, transpose: bool = False) -> Floats:
        """A⁻¹ values, or A′⁻¹ values, beside its derivative."""
        if self.filter is None:
            return np.column_stack([values, np.zeros(len(values))])
        W = self.filter.matrix.T if transpose else self.filter.matrix
        level = self.filter.solve(lam, values, transpose)
        return np.column_stack([level, self.filter.solve(lam, W @ level, transpose)])


@dataclass(frozen=True, eq=False)
class Multipliers:
    """A model's multipliers, with the work that they share."""

    model: Model
    _blocks: dict[tuple[str, ...], list[Block]] = field(default_factory=dict)
    _diagonals: dict[tuple[SpatialFilter | Block, float], Floats] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type[Multipliers], tuple[Model]]:
        return Multipliers, (self.model,)

    def __getitem__(self, channel: Channel) -> Multiplier:
        return Multiplier(self, channel)

    def blocks(self, chain: tuple[str, ...]) -> list[Block]:
        if chain not in self._blocks:
            self._blocks[chain] = self._distinct(chain)
        return self._blocks[chain]

    def _distinct(self, chain: tuple[str, ...]) -> list[Block]:
        design, lag = self.model.design, self.model.lag
        panel, matrices = design.panel, [design.weights[key] for key in chain]
        keys = [w.block_of for w in (*matrices, *([] if lag is None else [lag.weights]))]
        keys = keys or [np.arange(panel.n_periods) * (not panel.balanced)]
        alike: dict[tuple[int, ...], list[int]] = {}
        for t, key in enumerate(zip(*keys, strict=True)):
            alike.setdefault(key, []).append(t)
        found = []
        for periods in alike.values():
            t = periods[0]
            factors = [w.blocks[w.block_of[t]] for w in matrices]
            size = panel.starts[t + 1] - panel.starts[t]
            M = reduce(lambda a, b: b @ a, factors or [sparse.eye_array(size, format="csr")])
            own = None if lag is None else lag.filters[lag.weights.block_of[t]]
            found.append(Block(panel.starts[periods], own, M))
        return found

    def units(self, block: Block) -> Integers:
        return self.model.design.panel.unit[block.firsts[0] :][: block.M.shape[0]]

    def unit_means(self, chain: tuple[str, ...], sums: list[Floats]) -> Floats:
        """From each block's sums over its periods."""
        panel = self.model.design.panel
        out = np.zeros((panel.n_units, *sums[0].shape[1:]))
        for block, part in zip(self.blocks(chain), sums, strict=True):
            out[self.units(block)] += part
        return (out.T / np.bincount(panel.unit)).T

    def diagonal(self, block: Block, chain: tuple[str, ...], lam: float) -> Floats:
        """The diagonal of A⁻¹M."""
        f = block.filter
        if f is None:
            return np.asarray(block.M.diagonal())
        simple = f.exact and chain in ((), (MAIN,))
        key = (f if simple else block, lam)
        if key not in self._diagonals:
            self._diagonals[key] = f.diagonal(lam) if simple else self._wide(f, block.M, lam)
        return 1.0 + lam * self._diagonals[key] if simple and not chain else self._diagonals[key]

    def _wide(self, f: SpatialFilter, M: Sparse, lam: float) -> Floats:
        if not f.exact:
            inverse = Operator(partial(f.solve, lam), partial(f.solve, lam, transpose=True))
            cells = Cells(np.arange(f.n), np.zeros(f.n, np.int64), lambda: f.matrix + f.matrix.T)
            right = Operator(M.T.dot, M.dot)
            return product_diagonal(inverse, right, f.n, cells, f.n, self.model.seed, floor=1.0)
        pencil = Pencil([sparse.eye_array(f.n, format="csr"), f.matrix, M.T], symmetric=False)
        entries = pencil.factor([1.0, -lam, 0.0]).inverse_entries()
        return np.asarray(csr.with_values(pencil.pattern, entries).multiply(M.T).sum(axis=1))


class Multiplier:
    """What a column with coefficient 1 does through one channel."""

    def __init__(self, shared: Multipliers, channel: Channel) -> None:
        self._shared, self._model, self._channel = shared, shared.model, channel
        self._rows = shared.model.design.panel.n_rows
        #: For M = I and M = W the traces are derivatives of the log-determinant.
        simple = channel.slopes is None and channel.chain in ((), (MAIN,))
        self._power = len(channel.chain) if simple else None

    @cached_property
    def _blocks(self) -> list[tuple[Block, Floats]]:
        blocks = self._shared.blocks(self._channel.chain)
        return [(block, block.summed(self._channel.slopes)) for block in blocks]

    def _direct(self, lam: float) -> float:
        total = 0.0
        for block, d in self._blocks:
            if block.filter is None:
                total += block.M.diagonal() @ d
            else:
                total += block.filter.trace_with(lam, block.M @ sparse.diags_array(d))
        return float(total) / self._rows

    def _total(self, lam: float) -> Floats:
        """The total impact and its derivative."""
        sums = [block.spread(lam, block.M @ d).sum(axis=0) for block, d in self._blocks]
        return np.sum(sums, axis=0) / self._rows

    def _closed_total(self, lam: Floats) -> tuple[Floats, Floats] | None:
        lag = self._model.lag
        if lag is None or self._power is None or (row_sum := lag.row_sum) is None:
            return None
        total = row_sum**self._power / (1.0 - row_sum * lam)
        return total, total * row_sum / (1.0 - row_sum * lam)

    def _with_slope(self, function: Callable[[float], Floats | float], lam: float) -> Floats:
        """A function beside its central difference."""
        lag, level = self._model.lag, np.asarray(function(lam))
        if lag is None:
            return np.stack([level, np.zeros_like(level)], axis=-1)
        step = 1e-4 * lag.room(lam)
        return np.stack([level, (function(lam + step) - function(lam - step)) / (2 * step)], -1)

    def at(self, lam: float) -> tuple[Floats, Floats]:
        """The mean diagonal entry and row sum, (direct, total), and their derivatives in λ."""
        lag = self._model.lag
        if lag is None and not self._channel.chain:
            slopes = self._channel.slopes
            return np.full(2, 1.0 if slopes is None else slopes.mean()), np.zeros(2)
        total, total_slope = self._closed_total(np.asarray(lam)) or self._total(lam)
        if lag is None or self._power is None:
            direct, slope = self._with_slope(self._direct, lam)
        else:
            _, direct, slope = -lag.derivatives(lam) / self._rows
            if self._power == 0:  # (I − λW)⁻¹ = I + λG
                direct, slope = 1.0 + lam * direct, direct + lam * slope
        return np.array([direct, total]), np.array([slope, total_slope])

    def draws(self, lams: Floats) -> Floats:
        """(direct, total) at many values of λ, as 2 × draws."""
        lag = self._model.lag
        if lag is None:
            return np.outer(self.at(0.0)[0], np.ones(len(lams)))
        axis = Interval(*lag.bounds_around(lams))
        if self._power is None:
            direct = interpolate(self._direct, lams, axis)
        else:
            direct = -lag.total(lambda f: f.slopes(lams)) / self._rows
            direct = direct if self._power else 1.0 + lams * direct
        closed = self._closed_total(lams)
        total = closed[0] if closed else interpolate(lambda v: self._total(v)[0], lams, axis)
        return np.array([direct, total])

    def powers(self, count: int) -> Floats:
        """(direct, total) of W^q M diag(d) for q < ``count``, as count × 2."""
        out = np.zeros((count, 2))
        for block, d in self._blocks:
            W = sparse.csr_array(block.M.shape) if block.filter is None else block.filter.matrix
            out[:, 0] += _power_traces(W, block.M @ sparse.diags_array(d), count)
            reach = block.M @ d
            for q in range(count):
                out[q, 1] += reach.sum()
                reach = W @ reach
        if count and not self._channel.chain:
            out[0, 1] = out[0, 0]  # Rounding must not pose as a spillover.
        return out / self._rows

    def by_unit(self, lam: float) -> Floats:
        """Each unit's diagonal entry, and the rest of its row and of its column.

        The shape is units × 3 × 2: the last axis holds the value and its derivative in λ.
        """
        parts = []
        for block, d in self._blocks:
            diagonal = partial(self._shared.diagonal, block, self._channel.chain)
            own = d[:, None] * self._with_slope(diagonal, lam)
            row = block.spread(lam, block.M @ d)
            column = d[:, None] * (block.M.T @ block.spread(lam, np.ones(len(d)), transpose=True))
            part = np.stack([own, row - own, column - own], axis=1)
            # What is left for a unit without links is rounding error, and so is its slope.
            part[np.abs(part[..., 0]) < 1e-13 * np.abs(own[:, :1])] = 0.0
            parts.append(part)
        return self._shared.unit_means(self._channel.chain, parts)

    def of_change(self, lam: float, change: Floats) -> Floats:
        """The response of each unit to ``change`` over the units, and its derivative in λ."""
        shared = self._shared
        parts = [b.spread(lam, b.M @ (d * change[shared.units(b)])) for b, d in self._blocks]
        return shared.unit_means(self._channel.chain, parts)


def _power_traces(W: Sparse, M: Sparse, count: int) -> Floats:
    """tr W^q M for q < ``count``, exactly, from half powers on a few rows at a time."""
    n, traces = W.shape[0], np.zeros(count)
    eye, back, columns = sparse.eye_array(n, format="csr"), W.T.tocsr(), M.T.tocsr()
    start, size = 0, max(1, _POWER_ENTRIES // n)
    while start < n:
        left, right = eye[start : start + size], columns[start : start + size]
        for q in range(count):
            if q % 2:
                left = left @ W
            elif q:
                right = right @ back
            traces[q] += left.multiply(right).sum()
        start += size
        size = max(1, min(8 * size, size * _POWER_ENTRIES // (1 + left.nnz + right.nnz)))
    return traces


def interpolate(function: Callable[[float], float], lams: Floats, axis: Interval) -> Floats:
    """A function with poles only at the ends of ``axis``, from a few Chebyshev nodes.

    On the logit scale it is analytic within π of the real line, which sets the degree.
    """
    x = np.log((lams - axis.lower) / (axis.upper - lams))
    half = max(float(np.ptp(x)) / 2, 1e-6)
    degree = int(np.ceil(14.0 / np.arcsinh(2.0 / half)))
    series = np.polynomial.Chebyshev.interpolate(
        lambda nodes: np.array([function(axis.value(node)) for node in nodes]),
        degree,
        domain=[x.min(), x.min() + 2 * half],
    )
    return np.asarray(series(x))
