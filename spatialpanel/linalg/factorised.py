"""Exact solves and traces for I − λW from sparse factors."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg import csr
from spatialpanel.linalg.analysis import LU, Analysis, Cholesky, TooLarge, gram_matrix
from spatialpanel.linalg.factor import Factor, NotPositiveDefinite, Singular
from spatialpanel.linalg.pencil import Pencil
from spatialpanel.linalg.similarity import Similarity
from spatialpanel.linalg.system import System, inner

#: Operations in one factorisation (a few minutes' work) beyond which it is not worth having.
MOST_FLOPS = 5e12
#: Operations that may go into solving for every column, where nothing cheaper is exact.
_MOST_SOLVING = 2e11
#: Up to this size, a few vectors fit the processor's cache in any order.
_CACHED_UNITS = 10_000


class FactorisedSystem(System):
    """Cholesky factors of I − λS if ``cholesky`` and W has a symmetric form S; else LU factors.

    If ``insist``, the only limit on the factor's size is the machine's memory.
    """

    def __init__(
        self, W: Sparse, seed: int, similarity: Similarity | None, cholesky: bool, insist: bool
    ) -> None:
        super().__init__(W, seed)
        self._similarity = similarity
        self._symmetric = similarity if cholesky else None
        self._most_flops = np.inf if insist else MOST_FLOPS
        self._matrix = W if self._symmetric is None else self._symmetric.matrix
        self._kept: dict[float, Factor] = {}
        self._inverses: dict[float, Floats | None] = {}
        self._wider: tuple[Sparse, Analysis | None] | None = None

    @cached_property
    def analysis(self) -> Analysis:
        """The analysis of W's pattern. The unit diagonal is implied."""
        return self._analyse(self._matrix)

    def _analyse(self, pattern: Sparse) -> Analysis:
        return (LU if self._symmetric is None else Cholesky)(pattern, self._most_flops)

    @cached_property
    def feasible(self) -> bool:
        """Whether the factor fits, which is known before any of it is allocated."""
        try:
            return self.analysis.flops <= self._most_flops
        except TooLarge:
            return False

    @cached_property
    def _indefinite(self) -> LU:
        """For λ outside the range, where I − λS has no Cholesky factor."""
        return LU(self._matrix)

    def _factorise(self, lam: float) -> Factor:
        values = -lam * self._matrix.data
        try:
            return self.analysis.factor(values, True)
        except NotPositiveDefinite:
            return self._indefinite.factor(values, True)

    def _factor(self, lam: float) -> Factor:
        factor = self._kept.get(lam)
        if factor is None:
            # Let go of a large factor before the next is allocated.
            self._kept = dict(list(self._kept.items())[-1:]) if self.analysis.memory < 1e8 else {}
            factor = self._kept[lam] = self._factorise(lam)
        return factor

    def definite_factor(self, lam: float) -> Factor | None:
        """The factor of I − λS, or None if λ is found to be outside the range."""
        assert self._similarity is not None
        try:
            return self.analysis.factor(-lam * self._similarity.matrix.data, True)
        except Singular:
            return None

    def logdet(self, lam: float) -> float:
        """log|det A|, by CHOLMOD where that is in use."""
        if self.analysis.by_cholmod:
            return self._factor(lam).logdet
        return self.precise_logdet(lam)

    def precise_logdet(self, lam: float) -> float:
        """log|det A| from the built-in kernel, which is precise enough to difference."""
        values = -lam * self._matrix.data
        try:
            return self.analysis.logdet(values, True)
        except NotPositiveDefinite:
            return self._indefinite.logdet(values, True)

    def precise_logdets(self, lams: list[float]) -> list[float]:
        """The same at several values, which together take less time."""
        found = self.analysis.logdets(lambda lam: -lam * self._matrix.data, lams)
        pairs = zip(lams, found, strict=True)
        return [self.precise_logdet(lam) if math.isnan(value) else value for lam, value in pairs]

    @cached_property
    def renumbered(self) -> Sparse:
        """W with its units in the factor's order. It has the same traces and determinants, and
        neighbours lie close in memory, which halves the time of a large product."""
        if self.n < _CACHED_UNITS or not self.feasible:
            return self.W
        order = self.analysis.order
        return csr.canonical(self.W[order][:, order])

    @cached_property
    def _normal(self) -> Pencil:
        """A′A = I − λ(W + W′) + λ²W′W."""
        W = self.renumbered
        parts = [sparse.eye_array(self.n, format="csr"), W + W.T, gram_matrix(W)]
        return Pencil(parts, symmetric=True, most_flops=self._most_flops)

    def normal_logdet(self, lam: float) -> float:
        """½ log|A′A|."""
        try:
            return self._normal.logdet([1, -lam, lam * lam]) / 2
        except NotPositiveDefinite:
            return self.precise_logdet(lam)

    def solve(self, lam: float, B: Floats, transpose: bool = False) -> Floats:
        if self._symmetric is None:
            return self._factor(lam).solve(B, transpose)
        root = self._symmetric.root(transpose)
        X = self._factor(lam).solve(root * B)
        X /= root
        return X

    @property
    def _solving(self) -> float:
        """Operations in a solve for every column of the identity."""
        return 4.0 * self.analysis.fill * self.n

    def _can_solve_every_column(self) -> bool:
        return self._solving <= _MOST_SOLVING or self._solving <= 20 * self.analysis.flops

    def _solving_is_cheaper(self, entries: float) -> bool:
        """Whether those solves beat the analysis of a new pattern with so many entries."""
        cheaper = self._solving <= 1e7 + 100 * entries + 10 * self.analysis.flops
        return cheaper and self._can_solve_every_column()

    def gram_trace(self, lam: float, margin: float, square: Callable[[], float]) -> float:
        """tr G′G: on W's own pattern if W has a symmetric form, else as tr (A′A)⁻¹W′W."""
        if self._similarity is not None and margin > 1e-5 * self._similarity.spread:
            with contextlib.suppress(Singular):
                return self._perturbed_gram_trace(self._similarity, lam, margin)
        products = float(np.square(np.diff(self.W.indptr), dtype=float).sum())
        # A′A squares the condition number, so near an end it loses digits that solves keep.
        delicate = margin < 1e-4 and self._can_solve_every_column()
        if not (delicate or self._solving_is_cheaper(products)) and self._normal_fits:
            with contextlib.suppress(Singular):
                quick = margin > 0.05 and self.analysis.flops > 1e7
                found = self._differenced_gram_trace(lam) if quick else None
                return found or self._normal.trace([1, -lam, lam * lam], [0, 0, 1])
        return super().gram_trace(lam, margin, square)

    @cached_property
    def _normal_fits(self) -> bool:
        try:
            return self._normal is not None
        except TooLarge:
            return False

    def _differenced_gram_trace(self, lam: float) -> float | None:
        """tr G′G as the slope of log|A′A + tW′W| = log|A′A| + log|I + tG′G| at t = 0.

        Two determinants cost less than a selected inverse, and are computed side by side. The
        relative error is (t‖G‖²)²/3 plus rounding, so t is set by a few steps of the power
        method. None if A′A is so ill-conditioned that no t would do.
        """
        x, norm = np.random.default_rng(0).random((self.n, 1)), 0.0
        for _ in range(2):
            x /= np.sqrt(inner(x, x))
            x = self.W.T @ self.solve(lam, self.solve(lam, self.W @ x), transpose=True)
            norm = np.sqrt(inner(x, x))
        condition = 1 + lam * lam * norm
        if not (norm > 0 and condition < 1e6):
            return None
        t = (1e-15 * condition) ** (1 / 3) / norm
        up, down = self._normal.logdets([[0, -lam, lam * lam + t], [0, -lam, lam * lam - t]])
        return None if math.isnan(up + down) else float((up - down) / (2 * t))

    def _perturbed_gram_trace(self, similarity: Similarity, lam: float, margin: float) -> float:
        """tr G′G = tr HDHD⁻¹ with H = S(I − λS)⁻¹, from four determinants.

        With Φ = I + sD + tD⁻¹, the mixed derivative of log|I − λΦ^½SΦ^½| at s = t = 0 is
        −λ² tr HDHD⁻¹. The kernel's relative accuracy makes this hold for tiny λ too.
        """
        S, d = similarity.matrix, similarity.scale
        # The step that balances truncation, of order step², against rounding.
        step = margin * (2e-16 * similarity.spread / margin) ** 0.25
        s, t = step / d.max(), step * d.min()
        links, scaled = np.diff(S.indptr), -lam * S.data

        def perturbed(signs: tuple[int, int]) -> Floats:
            root = np.sqrt(1 + signs[0] * s * d + signs[1] * t / d)
            values = root.take(S.indices)
            values *= root.repeat(links)
            values *= scaled
            return values

        a, b, c, e = self.analysis.logdets(perturbed, ((1, 1), (1, -1), (-1, -1), (-1, 1)))
        if math.isnan(a + b + c + e):
            raise Singular
        return float(-((a - b) + (c - e)) / (4 * s * t * lam * lam))

    def _opposite(self, lam: float) -> Floats | None:
        """(A⁻¹)ⱼᵢ for each link (i, j). A difference in λ asks for the same three many times."""
        kept = self._inverses
        if lam not in kept:
            kept = dict(list(kept.items())[-2:]) if self.W.nnz < 1e7 else {}
            products = self._products(lam, csr.with_values(self.W, np.ones(self.W.nnz)))
            kept[lam] = None if products is None else products.data
            self._inverses = kept
        return kept[lam]

    def diagonal(self, lam: float) -> Floats:
        """The diagonal of G = WA⁻¹."""
        opposite = self._opposite(lam)
        if opposite is None:
            return super().diagonal(lam)
        return csr.with_values(self.W, self.W.data * opposite) @ np.ones(self.n)

    def trace_with(self, lam: float, M: Sparse) -> float:
        """tr A⁻¹M, from the selected inverse on the pattern of W and M together."""
        if self._solving_is_cheaper(M.nnz):
            return super().trace_with(lam, M)
        if np.array_equal(M.indices, csr.by_row(M, np.arange(self.n))):  # A⁻¹ = I + λG
            return float((M.diagonal() * (1 + lam * self.diagonal(lam))).sum())
        if csr.same_pattern(M, self.W) and (opposite := self._opposite(lam)) is not None:
            return float((M.data * opposite).sum())
        products = self._products(lam, M)
        return super().trace_with(lam, M) if products is None else float(products.data.sum())

    def _products(self, lam: float, M: Sparse) -> Sparse | None:
        """The matrix of mᵢⱼ(A⁻¹)ⱼᵢ; None if M's pattern makes the factor too large."""
        pattern, analysis = self._analysis_with(M)
        if analysis is None:
            return None
        values = np.zeros(pattern.nnz)
        values[csr.positions(self._matrix, pattern)] = -lam * self._matrix.data
        try:
            inverse = analysis.built_in(values, True).inverse_entries()
        except NotPositiveDefinite:
            inverse = LU(pattern).factor(values, True).inverse_entries()
        if self._symmetric is None:
            inverse = csr.with_values(pattern, inverse).T.tocsr().data
        products = M.data * inverse[csr.positions(M, pattern)]
        if self._symmetric is not None:
            root = np.sqrt(self._symmetric.scale)
            products *= csr.by_row(M, root) / root[M.indices]
        return csr.with_values(M, products)

    def _analysis_with(self, M: Sparse) -> tuple[Sparse, Analysis | None]:
        """A symmetric pattern that holds W and M, and its analysis; the last one is kept."""
        if self._similarity is not None and csr.same_pattern(self.W, M):
            return self.W, self.analysis
        pattern = csr.union([self.W, M], symmetric=True)
        if pattern.nnz == self.W.nnz:
            return pattern, self.analysis
        last = self._wider
        if last is None or not csr.same_pattern(last[0], pattern):
            last = pattern, None
            with contextlib.suppress(TooLarge):
                last = pattern, self._analyse(pattern)
            self._wider = last
        return last
