"""Regressions for each unit, linked by spatial errors: u = ρWu + ε, with Var ε_it = σ_i².

Given ρ and the σ_i², GLS for all the units' coefficients has a sparse precision H. Those
parameters maximise the restricted likelihood

    ℓ = log|I − ρW| − ½ Σ_i (T_i log σ_i² + ε_i′ε_i/σ_i²) − ½ log|H|.

The plain likelihood will not do: it has no maximum once a unit and its neighbours have as many
coefficients as it has periods, for they can then make its ε_i zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.unitwise.blocks import BlockMatrix, Links
from spatialpanel.estimators.unitwise.columns import UnitColumns
from spatialpanel.estimators.unitwise.regressions import UnitRegressions
from spatialpanel.linalg import csr
from spatialpanel.linalg.memory import memory_limit
from spatialpanel.progress import step

_MOST_ROUNDS, _SETTLED, _MEMORY = 300, 1e-7, 6
#: The least share of its own regression's variance that a unit's innovations may have.
FLOOR = 1e-3


class Products:
    """Cross-products of the units' orthonormal regressors Q, from which H follows at any ρ.

    Row block i of (I − ρW)Q holds Q_i and −ρw_ij Q_j. So each pair (j, l) from unit i and its
    neighbours gives H a term (−ρ)^p G/σ_i², where p counts the neighbours in the pair.
    """

    def __init__(self, columns: UnitColumns, regressions: UnitRegressions) -> None:
        model, panel = columns.model, columns.model.design.panel
        assert model.errors.weights is not None
        self.lag: SpatialLag = model.errors.weights
        self.regressions, self.unit, self.weights = regressions, panel.unit, columns.scale**2
        Q = np.einsum("ij,ijk->ik", columns.values[:, :-1], regressions.root[panel.unit])
        self.Q = sparse.csr_array(self._spread(Q, panel.unit, np.arange(len(Q) + 1)))
        self.Qt = self.Q.T
        self.start = columns.values[:, -1] - self.Q @ regressions.coordinates.ravel()
        self._multiply(Q, columns.scale)

    def _multiply(self, Q: Floats, scale: Floats) -> None:
        count, unit = len(self.regressions.left), self.unit
        near = csr.canonical(self.lag.matrix + sparse.eye_array(len(Q), format="csr"))
        cells = csr.by_row(near, unit) * count + unit[near.indices]
        pairs, slot = np.unique(cells, return_inverse=True)
        owner, member = np.divmod(pairs, count)
        _check_memory(np.bincount(owner), near.nnz, Q.shape[1])
        entries = (near.data * csr.by_row(near, scale))[:, None] * Q[near.indices]
        local = self._spread(entries, slot, near.indptr)
        gram = local.T @ local
        a, b = np.repeat(np.arange(len(pairs)), np.diff(gram.indptr)), gram.indices
        order = np.argsort(cells := member[a] * count + member[b], kind="stable")
        a, b, self.blocks = a[order], b[order], gram.data[order]
        linked, self.firsts, self.place = np.unique(cells[order], True, True)
        self.links = Links(*np.divmod(linked, count))
        self.owner = owner[a]
        self.power = 1 * (member[a] != self.owner) + (member[b] != self.owner)

    @staticmethod
    def _spread(rows: Floats, places: np.ndarray, starts: np.ndarray) -> Sparse:
        """Each of ``rows`` in the block of columns that ``places`` gives."""
        shape = (len(starts) - 1, (int(places.max()) + 1) * rows.shape[1])
        return sparse.bsr_array((rows[:, None], places, starts), shape=shape)

    def seen(self, coordinates: Floats) -> Floats:
        """ε_i′ε_i as a polynomial in ρ: units × 3."""
        u = self.start - self.Q @ (coordinates - self.regressions.coordinates).ravel()
        Wu = self.lag.lag(u)
        parts = (u * u, -2 * u * Wu, Wu * Wu)
        return np.column_stack([np.bincount(self.unit, self.weights * part) for part in parts])

    def hidden(self, H: BlockMatrix) -> Floats:
        """What the errors of the coefficients add to its expectation."""
        traces = np.einsum("eab,eab->e", self.blocks, H.inverse[self.place])
        count = len(self.regressions.left)
        sums = np.bincount(3 * self.owner + self.power, traces, 3 * count)
        return sums.reshape(-1, 3) * [1.0, -1.0, 1.0]


def _check_memory(sizes: np.ndarray, entries: int, width: int) -> None:
    needed = 8 * (4 * float(np.square(sizes, dtype=float).sum()) * width**2 + 3 * entries * width)
    if needed > memory_limit():
        raise ModelError(
            f"With error='sar', the coefficients of a unit's neighbours are all linked, which here "
            f"needs about {needed / 2**30:,.1f} GB. Use sparser weights or fewer terms."
        )


@dataclass(frozen=True, eq=False)
class Linked:
    """The regressions at one ρ, with the methods of `UnitRegressions`."""

    products: Products
    rho: float

    def weighted(self, variances: Floats) -> tuple[Floats, BlockMatrix]:
        p, rho = self.products, self.rho
        factors = np.array([1.0, -rho, rho**2])[p.power] / variances[p.owner]
        H = BlockMatrix(np.add.reduceat(p.blocks * factors[:, None, None], p.firsts), p.links)
        v = (p.start - rho * p.lag.lag(p.start)) * p.weights / variances[p.unit]
        v -= rho * p.lag.lag(v, transpose=True)
        start = p.regressions.coordinates
        return start + H.solve((p.Qt @ v).reshape(start.shape)), H

    def squares(self, coordinates: Floats) -> Floats:
        return self.products.seen(coordinates) @ self.rho ** np.arange(3)

    def round(self, variances: Floats) -> tuple[Floats, float, float]:
        """Better variances, the score of ρ, and a curvature that is no less than the true one.

        At the peak σ_i² = ε_i′ε_i/(T_i − h_i), where h_i is the unit's leverage.
        """
        p, rho = self.products, self.rho
        coordinates, H = self.weighted(variances)
        seen, hidden = p.seen(coordinates), p.hidden(H) / variances[:, None]
        powers, own = rho ** np.arange(3), p.regressions
        better = np.maximum(seen @ powers / (own.left - hidden @ powers), FLOOR * own.variances)
        seen /= better[:, None]
        _, slope, bend = p.lag.derivatives(rho)
        score = slope - (seen + hidden).sum(axis=0) @ [0.0, 0.5, rho]
        return better, float(score), float(seen[:, 2].sum() + abs(bend))


@dataclass(frozen=True, eq=False)
class Peak:
    system: Linked
    variances: Floats
    score: float
    converged: bool


def maximise(products: Products) -> tuple[Peak, float]:
    """The peak, and the variance of ρ from the curvature of the profile likelihood there."""
    peak = _settle(products, 0.0, products.regressions.variances, True)
    rho = peak.system.rho
    reach = -np.copysign(1e-3, rho) * products.lag.room(rho)
    beside = _settle(products, rho + reach, peak.variances, False)
    curvature = (peak.score - beside.score) / reach
    return peak, 1 / curvature if curvature > 0 else np.inf


def _settle(products: Products, rho: float, variances: Floats, free: bool) -> Peak:
    """Iterate `Linked.round` on x = (log σ², ρ), with Anderson's acceleration."""
    lag, x = products.lag, np.append(np.log(variances), rho)
    floor = np.log(FLOOR * products.regressions.variances)
    moves: list[Floats] = []
    images: list[Floats] = []
    for count in range(_MOST_ROUNDS):
        step(f"spatial errors, round {count + 1}")
        system = Linked(products, float(x[-1]))
        variances, score, curvature = system.round(np.exp(x[:-1]))
        lower, upper = lag.bounds_around(x[-1:] + np.array([-0.05, 0.05]) * abs(x[-1]))
        reach = (x[-1] + lower) / 2, (x[-1] + upper) / 2
        image = np.append(np.log(variances), np.clip(x[-1] + free * score / curvature, *reach))
        move = image - x
        move[-1] *= curvature**0.5 / 10
        if settled := bool(np.abs(move).max() < _SETTLED) or lag.room(x[-1]) < 1e-6 * upper:
            break
        if moves and move @ move > moves[-1] @ moves[-1]:
            moves, images = [], []
        moves, images = [*moves[-_MEMORY:], move], [*images[-_MEMORY:], image]
        mix = np.linalg.lstsq(np.diff(moves, axis=0).T, move, rcond=1e-8)[0]
        x = image - np.clip(mix @ np.diff(images, axis=0), -0.5, 0.5)
        x = np.append(np.maximum(x[:-1], floor), np.clip(x[-1], *reach) if free else rho)
    return Peak(system, variances, score, settled)
