"""The range of λ: the interval around zero on which I − λW is not singular."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError
from spatialpanel.linalg import extremes
from spatialpanel.linalg.extremes import NEGLIGIBLE
from spatialpanel.linalg.factorised import FactorisedSystem
from spatialpanel.linalg.similarity import Similarity

#: Up to these sizes all eigenvalues are computed: at once, and if iteration has failed.
_DENSE_AT_ONCE, _DENSE_AT_NEED = 100, 2500


def common_value(values: Floats) -> float | None:
    """The number that all ``values`` equal, to rounding error."""
    low, high = float(values.min()), float(values.max())
    slack = 1e-12 * max(abs(low), abs(high))
    if high - low > slack:
        return None
    return float(round(high)) if abs(high - round(high)) <= slack else high


class Spectrum:
    """What is known of W's eigenvalues ω, each part computed when it is first needed.

    ``system``, if given, may be factorised to sharpen an extreme eigenvalue. ``dense`` says
    that all eigenvalues will be computed anyway.
    """

    def __init__(
        self,
        W: Sparse,
        similarity: Similarity | None,
        system: FactorisedSystem | None,
        dense: bool,
    ) -> None:
        self.W, self.similarity, self._system = W, similarity, system
        self.n: int = W.shape[0]
        self._dense = dense or self.n <= _DENSE_AT_ONCE
        self.nonnegative = bool(W.data.min(initial=0) >= 0)

    @cached_property
    def eigenvalues(self) -> Any:
        """All of them, from the dense matrix."""
        if self.similarity is not None:
            return np.linalg.eigvalsh(self.similarity.matrix.toarray())
        return np.linalg.eigvals(self.W.toarray())

    @cached_property
    def _common_sum(self) -> float | None:
        """The largest eigenvalue, where equal row or column sums (islands apart) give it away."""
        if not (self.nonnegative and self.W.nnz):
            return None
        for transpose in (False, True):
            W = self.W.T if transpose else self.W
            linked = W @ np.ones(self.n) > 0
            root = common_value((W @ linked.astype(float))[linked])
            if root:
                return root
        return None

    @cached_property
    def perron(self) -> float | None:
        """A non-negative W's largest eigenvalue, its spectral radius, if that comes cheap."""
        if self._common_sum or not self.nonnegative:
            return self._common_sum
        if self._acyclic:
            return None
        if self._dense:
            return float(np.abs(self.eigenvalues).max())
        if self.W.nnz > 1e6:
            return None
        if self.similarity is None:
            found = extremes.largest_real(self.W, self._norm, (1,), 3e7)
            return found if found and found > NEGLIGIBLE * self._norm else None
        S = self.similarity.matrix
        steps = extremes.affordable_steps(S, 60, 600, 5e7)
        omega, converged = extremes.largest(S.dot, self.n, steps)
        return omega if converged else None

    @cached_property
    def _norm(self) -> float:
        """The smaller of the largest absolute row and column sums; 1 for a zero matrix."""
        magnitudes = abs(self.W)
        return float(min(magnitudes.sum(axis=0).max(), magnitudes.sum(axis=1).max())) or 1.0

    @cached_property
    def _acyclic(self) -> bool:
        """Whether no chain of links returns to its start, so that every eigenvalue is zero."""
        if self.similarity is not None:
            return not self.W.nnz
        from scipy.sparse.csgraph import connected_components

        return bool(connected_components(self.W, connection="strong")[0] == self.n)

    @cached_property
    def radius(self) -> float:
        """A cheap number that no |ω| exceeds."""
        if self.perron or self._acyclic:
            return self.perron or self._norm
        if not self._dense:
            return extremes.radius_bound(self.W)
        radius = float(np.abs(self.eigenvalues).max())
        return radius if radius > NEGLIGIBLE * self._norm else self._norm

    @cached_property
    def lower(self) -> float:
        """1/ω_min, over the real eigenvalues."""
        return -1 / self._extreme(-1)

    @cached_property
    def upper(self) -> float:
        """1/ω_max, over the real eigenvalues."""
        return 1 / (self.perron or self._extreme(1))

    def around(self, lam: float) -> tuple[float, float]:
        """An interval inside the range, with ``lam`` no nearer to its ends than it has to be."""
        inner = 1 / self.radius
        low = self.lower if lam < -0.9 * inner else -inner
        high = self.upper if lam > 0.9 * inner else inner
        if not low < lam < high:
            raise self.out_of_range(lam)
        return low, high

    def margin(self, lam: float) -> float:
        """A lower bound on 1 − λω over the real eigenvalues; 0 outside the range."""
        try:
            low, high = self.around(lam)
        except ModelError:
            return 0.0
        return min(1 - lam / low, 1 - lam / high)

    def out_of_range(self, lam: float) -> ModelError:
        """The error for a value that lies outside the range."""
        return ModelError(
            f"The spatial parameter {lam:.10g} is outside ({self.lower:.10g}, {self.upper:.10g}), "
            "the range around zero where I - lambda W is not singular. Use a value inside it."
        )

    def _extreme(self, side: int) -> float:
        """The largest real eigenvalue of ``side``·W, or the radius if none is positive."""
        if self._common_sum and self.similarity is not None and self.similarity.partly_bipartite:
            return self._common_sum
        if self._dense:
            return self._dense_extreme(side)
        if self._acyclic:
            return self._norm
        if self.similarity is None:
            return min(self.radius, self._general_extreme(side))
        if side < 0 and self.similarity.bipartite:
            return 1 / self.upper
        return min(self.radius, self._symmetric_extreme(self.similarity.matrix, side))

    def _dense_extreme(self, side: int) -> float:
        omega = side * self.eigenvalues
        tiny = NEGLIGIBLE * self.radius
        top = float(omega.real[np.abs(omega.imag) <= tiny].max(initial=0))
        if top > tiny:
            return min(top, self.radius)
        radius = float(np.abs(omega).max())
        return min(radius, self.radius) if radius > tiny else self.radius

    def _symmetric_extreme(self, S: Sparse, side: int) -> float:
        def lanczos(least: int, most: int, work: float) -> tuple[float, bool]:
            steps = extremes.affordable_steps(S, least, most, work)
            return extremes.largest(lambda x: side * (S @ x), self.n, steps)

        omega, converged = lanczos(150, 600, 1e8)
        if converged:
            return omega
        if self._system is None or not self._system.feasible:
            return lanczos(300, 20_000, 1e9)[0]
        # The end of the spectrum is crowded. Near it, (I − λS)⁻¹ spreads it out.
        lam = side * (1 - 1e-6) / min(omega, self.radius)
        factor = self._system.definite_factor(lam)
        if factor is None:
            lam = side * (1 - 1e-6) / self.radius
            factor = self._system.definite_factor(lam)
        if factor is None:
            return self.radius
        return (1 - 1 / extremes.largest(factor.solve, self.n, 100)[0]) / abs(lam)

    def _general_extreme(self, side: int) -> float:
        W = side * self.W
        omega = extremes.largest_real(W, self.radius, (4, 24), 1e9)
        if omega is not None and omega > NEGLIGIBLE * self.radius:
            return omega
        if self.n <= _DENSE_AT_NEED:
            return self._dense_extreme(side)
        # No real part exceeds the symmetric part's largest eigenvalue (Bendixson 1902), so this
        # gives a range that is safe, if narrower than the true one.
        half = (W + W.T) / 2
        steps = extremes.affordable_steps(half, 150, 2000, 5e8)
        return extremes.largest(half.dot, self.n, steps)[0] or self._norm
