"""Solves with A = I − λW, and the traces of G = WA⁻¹ that follow from solves alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg import csr
from spatialpanel.linalg.factor import DenseFactor


def signs(rng: np.random.Generator, n: int, count: int) -> Floats:
    """Hutchinson's probes: independent entries of ±1, so that E zz′ = I."""
    bits = np.unpackbits(rng.integers(0, 256, (n * count + 7) // 8, np.uint8), count=n * count)
    return (1 - 2 * bits.view(np.int8)).astype(np.float64).reshape(n, count)


def inner(A: Floats, B: Floats) -> float:
    """Σ aᵢⱼbᵢⱼ."""
    return float(np.einsum("ij,ij->", A, B))


def trace_of_product(A: Sparse, B: Sparse) -> float:
    """tr AB."""
    return float(A.multiply(B.T).sum())


class System(ABC):
    """A way to solve with I − λW.

    The traces here are sums over blocks Z with ΣZZ′ = I: exactly, if the blocks are columns of
    the identity, and on average if they are probes. The first terms of G = W + λW² + … are
    always taken exactly, which removes most of the probes' noise.
    """

    def __init__(self, W: Sparse, seed: int) -> None:
        self.W, self.seed = W, seed
        self.n: int = W.shape[0]

    @abstractmethod
    def solve(self, lam: float, B: Floats, transpose: bool = False) -> Floats:
        """A⁻¹B or A′⁻¹B, for a matrix B."""

    @abstractmethod
    def _can_solve_every_column(self) -> bool: ...

    def _solve_block(self, lam: float, Z: Floats, transpose: bool = False) -> Floats:
        return self.solve(lam, Z, transpose)

    def _blocks(self, least: int = 4) -> Iterator[Floats]:
        if self._can_solve_every_column():
            for block in csr.column_blocks(self.n):
                yield np.eye(self.n, block.stop - block.start, -block.start)
            return
        rng = np.random.default_rng([self.seed, 1])
        count = int(np.clip(1e6 / (self.W.nnz + self.n), least, 64))
        for start in range(0, count, 16):
            yield signs(rng, self.n, min(16, count - start)) / np.sqrt(count)

    def power_traces(self, lam: float) -> tuple[float, float]:
        """tr G and tr G²."""
        W = self.W
        exact = trace_of_product(W, W)
        first, second = lam * exact, exact
        for Z in self._blocks():
            lagged, led = W @ Z, W.T @ Z
            GZ = self._solve_block(lam, lagged)
            first += lam * inner(led, GZ - lagged)
            second += inner(self._solve_block(lam, led, True), GZ) - inner(led, lagged)
        return first, second

    def gram_trace(self, lam: float, margin: float, square: Callable[[], float]) -> float:
        """tr G′G = tr G² + ½‖G − G′‖², where ``square()`` is tr G²."""
        W = self.W
        if self._can_solve_every_column():
            parts = (self.solve(lam, W[at].toarray().T, True) for at in csr.column_blocks(self.n))
            return sum(inner(rows, rows) for rows in parts)
        excess = float(np.square(W.data).sum()) - trace_of_product(W, W)
        for Z in self._blocks():
            lagged, led = W @ Z, W.T @ Z
            skew = self._solve_block(lam, lagged) - self._solve_block(lam, led, True)
            lagged -= led
            excess += (inner(skew, skew) - inner(lagged, lagged)) / 2
        return square() + max(excess, 0.0)

    def diagonal(self, lam: float) -> Floats:
        """The diagonal of G = W + λW² + … + λᵏ⁻¹Wᵏ + λᵏWᵏG, with k = 4 if W² is small, else 2."""
        W, known = self.W, 2
        total = lam * W.multiply(W.T).sum(axis=1)
        if csr.two_step_paths(W) <= 3e7:
            square, known = W @ W, 4
            total += lam**2 * square.multiply((W + lam * square).T).sum(axis=1)
        for Z in self._blocks(least=32):  # no averaging over units helps here
            rest = self._solve_block(lam, W @ Z)
            for _ in range(known):
                rest = lam * (W @ rest)
            total += np.einsum("ij,ij->i", Z, rest)
        return total

    def trace_with(self, lam: float, M: Sparse) -> float:
        """tr A⁻¹M = tr M + λ tr WM + λ² tr W²A⁻¹M."""
        W = self.W
        rest = sum(inner(Z, W @ (W @ self._solve_block(lam, M @ Z))) for Z in self._blocks())
        return float(M.diagonal().sum() + lam * trace_of_product(W, M) + lam**2 * rest)


class DenseSystem(System):
    """For small or full W: LAPACK's factor, and G itself."""

    _factored: tuple[float, DenseFactor] | None = None
    _formed: tuple[float, Floats] | None = None

    @cached_property
    def _array(self) -> Floats:
        return self.W.toarray()

    def solve(self, lam: float, B: Floats, transpose: bool = False) -> Floats:
        last = self._factored
        if last is None or last[0] != lam:
            A = -lam * self._array
            A.flat[:: self.n + 1] += 1
            last = self._factored = lam, DenseFactor(self.W, A, symmetric=False)
        return last[1].solve(B, transpose)

    def _can_solve_every_column(self) -> bool:
        return True

    def _multiplier(self, lam: float) -> Floats:
        last = self._formed
        if last is None or last[0] != lam:
            last = self._formed = lam, self.solve(lam, self._array)
        return last[1]

    def gram_trace(self, lam: float, margin: float, square: Callable[[], float]) -> float:
        G = self._multiplier(lam)
        return inner(G, G)

    def diagonal(self, lam: float) -> Floats:
        return self._multiplier(lam).diagonal().copy()

    def trace_with(self, lam: float, M: Sparse) -> float:
        opposite = self._multiplier(lam)[M.indices, csr.by_row(M, np.arange(self.n))]
        return float(M.diagonal().sum() + lam * (opposite @ M.data))
