"""Average diagonal and row sum of (I − λW)⁻¹M, where M is a product of weights matrices."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.model import Model
from spatialpanel.formula.design import MAIN
from spatialpanel.linalg import SpatialFilter


class Multiplier:
    """The direct and total impact of a column M x with coefficient 1, averaged over the rows."""

    def __init__(self, model: Model, chain: tuple[str, ...]) -> None:
        self._model, self._chain = model, chain
        self._rows = model.design.panel.n_rows
        #: For M = I and M = W the traces are derivatives of the log-determinant.
        self._power = len(chain) if chain in ((), (MAIN,)) else None

    @cached_property
    def _blocks(self) -> list[tuple[int, SpatialFilter | None, Sparse]]:
        """Each distinct period: how often it occurs, its filter and its M."""
        design, lag = self._model.design, self._model.lag
        matrices = [design.weights[key] for key in self._chain]
        keys = [np.diff(design.panel.starts), *(w.block_of for w in matrices)]
        keys += [] if lag is None else [lag.weights.block_of]
        _, firsts, counts = np.unique(keys, axis=1, return_index=True, return_counts=True)
        found = []
        for t, count in zip(firsts, counts, strict=True):
            factors = [w.blocks[w.block_of[t]] for w in matrices]
            M = reduce(lambda a, b: b @ a, factors or [sparse.eye_array(keys[0][t], format="csr")])
            found.append((count, None if lag is None else lag.filters[lag.weights.block_of[t]], M))
        return found

    def _direct(self, lam: float) -> float:
        traces = (
            n * (M.trace() if f is None else f.trace_with(lam, M)) for n, f, M in self._blocks
        )
        return float(sum(traces)) / self._rows

    def _total(self, lam: float) -> Floats:
        """The total impact and its derivative."""
        out = np.zeros(2)
        for count, f, M in self._blocks:
            reach = M @ np.ones(M.shape[0])
            if f is None:
                out[0] += count * reach.sum()
            else:
                reach = f.solve(lam, reach)
                out += count * np.array([reach.sum(), f.solve(lam, f.matrix @ reach).sum()])
        return out / self._rows

    def _closed_total(self, lam: Floats) -> tuple[Floats, Floats] | None:
        lag = self._model.lag
        if lag is None or lag.row_sum is None or self._power is None:
            return None
        total = lag.row_sum**self._power / (1.0 - lag.row_sum * lam)
        return total, total * lag.row_sum / (1.0 - lag.row_sum * lam)

    def at(self, lam: float) -> tuple[Floats, Floats]:
        """(direct, total) at λ, and their derivatives."""
        lag = self._model.lag
        total, total_slope = self._closed_total(np.asarray(lam)) or self._total(lam)
        if lag is None:
            direct, slope = self._direct(lam), 0.0
        elif self._power is None:
            step = 1e-4 * lag.room(lam)
            direct = self._direct(lam)
            slope = (self._direct(lam + step) - self._direct(lam - step)) / (2 * step)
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
