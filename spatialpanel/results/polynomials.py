"""Functions of W as polynomials, so that one pass over its powers serves them all.

With G = W(I − sW)⁻¹ scaled into U, whose eigenvalues lie in [−1, 1] or in the unit disc,
f(W) = Σ_q c_q T_q(U). T_q is Chebyshev's polynomial for real eigenvalues, and else the power.
The c_q are Fourier coefficients of f along the interval or round the circle. The shift s is 0
where that converges quickly. Otherwise it is δ, which sends the pole at 1/δ to infinity.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.linalg import SpatialFilter
from spatialpanel.linalg.similarity import symmetrise

#: Beyond this product of δ and an eigenvalue, a few solves beat many products.
_NEAR_POLE = 0.75


@dataclass(frozen=True, eq=False)
class Basis:
    """U = (G − centre)/radius. Without a ``filter``, W is zero."""

    filter: SpatialFilter | None
    shift: float = 0.0
    centre: float = 0.0
    radius: float = 0.0
    real: bool = True

    @classmethod
    def around(cls, single: SpatialFilter | None, delta: float, others: Floats) -> Basis:
        """For functions with a pole at 1/δ, or at the inverse of one of the ``others``."""
        if single is None or not single.matrix.nnz:
            return cls(None)
        real, deltas = symmetrise(single.matrix) is not None, np.append(others, delta)
        ends = 1 / np.array(single.bounds) if real else _radius(single) * np.array([-1.0, 1.0])
        reach = np.outer(deltas, ends).max()
        if reach >= 1:  # The pole is inside the disc, though clear of the eigenvalues.
            return cls(single, delta, 0.0, 1.1 * _multiplier_radius(single, delta), real)
        shift = delta if reach > _NEAR_POLE else 0.0
        low, high = ends / (1 - shift * ends)
        return cls(single, shift, (high + low) / 2, (high - low) / 2, real)

    def nodes(self, count: int) -> Any:
        """Values of ω on the interval, or on the upper half of the circle."""
        angles = np.pi * (np.arange(count) + 0.5) / count
        g = self.centre + self.radius * (np.cos(angles) if self.real else np.exp(1j * angles))
        return g / (1 + self.shift * g)

    def coefficients(self, values: Any) -> Floats:
        """The c_q from f at the `nodes`, along the last axis. Those of a circle are twice as
        many as the nodes, so that a pole inside it shows among the last."""
        count = values.shape[-1]
        found = np.fft.fft(values, 2 * count)[..., : count if self.real else None]
        return np.asarray((found * self._twist(found.shape[-1], count)).real)

    def weights(self, moments: Floats, count: int) -> Any:
        """The w with Σ_q c_q moments_q = Re Σ_j w_j f(node j), along the last axis."""
        twisted = moments * self._twist(moments.shape[-1], count)
        found = np.fft.fft(twisted, 2 * count)[..., :count]
        return found.real if self.real else found

    def _twist(self, terms: int, count: int) -> Any:
        q = np.arange(terms)
        return np.exp(-0.5j * np.pi * q / count) * (1 + (self.real & (q > 0))) / count

    def terms(self, values: Floats, count: int, transpose: bool = False) -> Iterator[Floats]:
        """T_q(U) values for q < ``count``."""
        before = values
        yield values
        if self.filter is None:
            return
        W = self.filter.matrix.T if transpose else self.filter.matrix
        for q in range(1, count):
            step = W @ values
            if self.shift:
                step = self.filter.solve(self.shift, step, transpose)
            step -= self.centre * values
            doubled = self.real and q > 1
            step *= (1 + doubled) / self.radius
            if doubled:
                step -= before
            before, values = values, step
            yield values

    def apply(self, coefficients: Floats, values: Floats, transpose: bool = False) -> Floats:
        """f(W) values."""
        terms = zip(coefficients, self.terms(values, len(coefficients), transpose), strict=True)
        return np.asarray(sum(c * term for c, term in terms))


def _radius(single: SpatialFilter) -> float:
    """W's spectral radius; with negative weights, a bound on it."""
    if single.matrix.data.min() >= 0:
        return single.row_sum or 1 / single.bounds[1]
    return float(min(abs(single.matrix).sum(axis=axis).max() for axis in (0, 1)))


def _multiplier_radius(single: SpatialFilter, delta: float, steps: int = 30) -> float:
    """Roughly G's spectral radius, by the power method. It affects only the rounding."""
    vector, growth = np.random.default_rng(0).standard_normal(single.n), []
    for _ in range(steps):
        vector = single.solve(delta, single.matrix @ vector)
        growth.append(max(float(np.linalg.norm(vector)), 1e-3 * _radius(single)))
        vector /= growth[-1]
    return float(np.exp(np.log(growth[steps // 2 :]).mean()))
