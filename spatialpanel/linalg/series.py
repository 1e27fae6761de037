"""Stochastic series for log|I − λW|, with a bound on their error.

With the spectrum in [c − r, c + r] (or in that disc), X = (W − cI)/r and μ = λr/(1 − λc),

    log|I − λW| = n log(1 − λc) − Σ μᵏ tr Xᵏ / k                         (Barry and Pace 1999)
                = n log(1 − λc) − n log(1 + q²) − 2 Σ qᵏ tr Tₖ(X) / k,   q = μ/(1 + √(1 − μ²)).

The second is the Chebyshev series (Pace and LeSage 2004). The first few traces are exact, and
the others are averages of z′pₖ(X)z over random probes z.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import comb
from typing import Any

import numpy as np

from spatialpanel._core import recursions, threads
from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg import csr
from spatialpanel.linalg.system import signs

#: T₁ to T₄ in powers of x.
_CHEBYSHEV = np.array([[0, 1, 0, 0, 0], [-1, 0, 2, 0, 0], [0, -3, 0, 4, 0], [1, 0, -8, 0, 8]])
#: The degree stops growing at this many multiplications, or at this degree.
_MOST_WORK, _MOST_DEGREE = 3e9, 2**15
FIRST_DEGREE = 32


def low_traces(W: Sparse, symmetric: bool, rough: bool = False) -> Floats:
    """tr Wᵏ for k = 0, 1, 2, and for 3 and 4 too unless the paths are too many to walk."""
    transposed = W if symmetric else csr.canonical(W.T)
    square = np.square(W.data).sum() if symmetric else W.multiply(transposed).sum()
    traces = [W.shape[0], W.diagonal().sum(), square]
    if csr.two_step_paths(W) <= 1e7 + (20 * W.shape[0] if rough else 40 * W.nnz):
        traces += recursions.third_and_fourth_traces(*csr.arrays(W), *csr.arrays(transposed))
    return np.array(traces, dtype=np.float64)


def half_width(draws: Floats) -> float:
    """A 99.9% half-width for the mean of the probes' values.

    Near an end of the range one eigenvalue dominates and each draw is χ²₁, so Student's quantile
    is too small. The multiplier covers that most skewed case.
    """
    count = len(draws)
    return float((3.3 + 9 / count**0.5 + 50 / count) * draws.std(ddof=1) / count**0.5)


@dataclass(frozen=True)
class Basis:
    """The polynomials pₖ((ω − centre)/radius): Chebyshev's, or powers."""

    centre: float
    radius: float
    chebyshev: bool

    @classmethod
    def covering(cls, low: float, high: float, chebyshev: bool) -> Basis:
        """The basis for eigenvalues between ``low`` and ``high``."""
        return cls((low + high) / 2, (high - low) / 2, chebyshev)

    def ratio(self, lam: Any) -> Any:
        """q, or μ for powers: the series converges like its powers."""
        mu = np.minimum(np.maximum(lam * self.radius / (1 - lam * self.centre), -1), 1)
        return mu / (1 + np.sqrt(1 - mu * mu)) if self.chebyshev else mu

    def weights(self, degree: int) -> Floats:
        """What multiplies qᵏ tr pₖ, for k = 1..degree."""
        return -(1 + self.chebyshev) / np.arange(1, degree + 1)

    def traces(self, powers: Floats) -> Floats:
        """tr pₖ for k = 1, 2, …, from tr Wᵏ for k = 0, 1, …."""
        count = len(powers)
        shifted = np.array(
            [
                sum(comb(k, j) * (-self.centre) ** (k - j) * powers[j] for j in range(k + 1))
                / self.radius**k
                for k in range(count)
            ]
        )
        return _CHEBYSHEV[: count - 1, :count] @ shifted if self.chebyshev else shifted[1:]


@dataclass(frozen=True)
class Expansion:
    """A series cut at one degree. An eigenvalue at the top of the basis may be taken exactly."""

    basis: Basis
    #: Eigenvalues that the series covers.
    count: int
    #: Column j holds probe j's coefficients of q, q², ….
    draws: Floats
    coefficients: Floats
    #: A bound on every |tr pₖ| beyond the degree.
    mass: float
    top: float

    def _powers(self, q: Any) -> Floats:
        return np.power.outer(q, np.arange(1, len(self.coefficients) + 1))

    def __call__(self, lam: Any) -> Any:
        basis = self.basis
        q = basis.ratio(lam)
        level = np.log1p(-lam * basis.centre) - basis.chebyshev * np.log1p(q * q)
        # The floor keeps the end of the range itself finite.
        exact = np.log1p(np.maximum(-lam * self.top, 2e-16 - 1))
        return self.count * level + _horner(self.coefficients, q) + exact

    def derivatives(self, lam: Any) -> tuple[Any, Any]:
        """The first two derivatives in λ, by the chain rule through μ and q."""
        basis, n, k = self.basis, self.count, np.arange(1, len(self.coefficients) + 1)
        q, shrunk = basis.ratio(lam), 1 - lam * basis.centre
        slope = k * self.coefficients
        bend = k[:-1] * slope[1:]
        g1, g2 = slope[0] + _horner(slope[1:], q), bend[0] + _horner(bend[1:], q)
        if basis.chebyshev:
            g1, g2 = g1 - 2 * n * q / (1 + q * q), g2 - 2 * n * (1 - q * q) / (1 + q * q) ** 2
            mu, s = 2 * q / (1 + q * q), (1 - q * q) / (1 + q * q)
            q1, q2 = 1 / (s * (1 + s)), mu * (1 + 2 * s) / (s**3 * (1 + s) ** 2)
            g1, g2 = g1 * q1, g2 * q1**2 + g1 * q2
        mu1, pull, pole = basis.radius / shrunk**2, basis.centre / shrunk, self.top
        pole = pole / (1 - lam * pole)
        return g1 * mu1 - n * pull - pole, (g2 * mu1 + 2 * g1 * pull) * mu1 - n * pull**2 - pole**2

    def sampling(self, lam: float) -> float:
        """The probes' half-width, and an allowance for rounding."""
        rounding = 1e-14 * (self.count + 1) * (1 + abs(np.log1p(-lam * self.basis.centre)))
        return half_width(self._powers(self.basis.ratio(lam)) @ self.draws) + float(rounding)

    def truncation(self, lam: float) -> float:
        """A bound on the terms left out: Σ_{k>m} qᵏ/k, by a geometric series or an integral."""
        q, m = abs(float(self.basis.ratio(lam))), len(self.coefficients)
        if not 0 < q < 1:
            return np.inf if q else 0.0
        tail = q**m * min(q / ((m + 1) * (1 - q)), np.log1p(-1 / (m * np.log(q))))
        return float((1 + self.basis.chebyshev) * self.mass * tail)


def _horner(coefficients: Floats, q: Any) -> Any:
    """Σ cₖqᵏ from k = 1."""
    points = np.array(q, dtype=np.float64, ndmin=1).ravel()
    values = recursions.polynomial(coefficients, points)
    return values.reshape(np.shape(q))[()]


class Series:
    """The expansions of one matrix in one basis, on fixed probes.

    ``powers`` are the matrix's `low_traces`. With ``deflate``, the top of the basis is an
    eigenvalue, and its term log(1 − λω) is exact.
    """

    def __init__(
        self,
        matrix: Sparse,
        symmetric: bool,
        powers: Floats,
        basis: Basis,
        deflate: bool,
        probes: int,
        seed: int,
    ) -> None:
        self._matrix, self._symmetric, self._basis = matrix, symmetric, basis
        self._known, self._deflate = basis.traces(powers), deflate
        self._blocks, self._seed = -(-probes // recursions.BLOCK), seed
        self._expansions: dict[int, Expansion] = {}

    def expansion(self, degree: int) -> Expansion:
        """The series up to an even ``degree``."""
        if degree not in self._expansions:
            self._expansions[degree] = self._expand(degree)
        return self._expansions[degree]

    def fitting(self, lam: float) -> Expansion:
        """The shortest expansion whose truncation at ``lam`` is slight beside its noise."""
        step = (self._matrix.nnz + 3 * self._matrix.shape[0]) * self._blocks * recursions.BLOCK
        most = np.clip(_MOST_WORK * (1 + self._symmetric) / step, 256, _MOST_DEGREE)
        degree = FIRST_DEGREE
        while True:
            expansion = self.expansion(degree)
            if 2 * degree > most or expansion.truncation(lam) <= 0.02 * expansion.sampling(lam):
                return expansion
            degree *= 2

    def _expand(self, degree: int) -> Expansion:
        basis, n = self._basis, self._matrix.shape[0]
        rng, arrays = np.random.default_rng(self._seed), csr.arrays(self._matrix)
        # For a symmetric matrix, v₁..vₘ give the traces up to degree 2m.
        steps = degree // 2 if self._symmetric else degree
        kind = basis.chebyshev, self._symmetric
        blocks = [signs(rng, n, recursions.BLOCK) for _ in range(self._blocks)]
        runs = threads.each(
            lambda Z: recursions.recur(*arrays, Z, basis.centre, basis.radius, steps, *kind),
            blocks,
            most=steps * (self._matrix.nnz + n) / 2e5,
        )
        squares, traces = (np.hstack(part) for part in zip(*runs, strict=True))
        mass = float(n)
        if not basis.chebyshev:
            # For k ≥ 2m, |tr Xᵏ| ≤ Σ|ω|²ᵐ ≤ ‖Xᵐ‖², by Schur's inequality.
            middle = squares[degree // 2 - 1]
            mass = min(mass, middle.mean() + half_width(middle))
        if self._symmetric:
            odd, even = traces, squares
            if basis.chebyshev:  # 2TⱼTₖ = Tⱼ₊ₖ + Tⱼ₋ₖ
                odd, even = 2 * odd - odd[0], 2 * even - n
            traces = np.stack([odd, even], axis=1).reshape(degree, -1)
        traces[: len(self._known)] = self._known[:, None]
        draws = (traces - self._deflate) * basis.weights(degree)[:, None]
        top = (basis.centre + basis.radius) * self._deflate
        return Expansion(basis, n - self._deflate, draws, draws.mean(axis=1), mass, top)
