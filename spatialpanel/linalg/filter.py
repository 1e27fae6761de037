"""The spatial filter I − λW: its range, log-determinant, solves and traces."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, partial
from typing import Any

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import ModelError, check_option, check_seed
from spatialpanel.linalg import csr
from spatialpanel.linalg.approximate import ApproximateCurve
from spatialpanel.linalg.curve import Curve, EigenCurve, remembered
from spatialpanel.linalg.exact import ExactCurve
from spatialpanel.linalg.factor import Singular
from spatialpanel.linalg.factorised import FactorisedSystem
from spatialpanel.linalg.iterative import IterativeSystem
from spatialpanel.linalg.similarity import Similarity, symmetrise
from spatialpanel.linalg.spectrum import Spectrum, common_value
from spatialpanel.linalg.system import DenseSystem, System

METHODS = ("auto", "eigen", "cholesky", "lu", "chebyshev", "mc")
_APPROXIMATE = ("chebyshev", "mc")
_MOST_FOR_EIGEN = 5000
#: Up to these sizes dense solves are quicker than sparse factors, and than probes.
_SMALL, _SMALL_FOR_PROBES = 200, 600


class SpatialFilter:
    """Everything about A = I − λW and G = WA⁻¹, for one W with a zero diagonal.

    Nothing is computed until it is asked for, and no answer depends on earlier questions.
    """

    def __init__(self, matrix: Sparse, method: str = "auto", seed: int = 0) -> None:
        check_option("logdet", method, METHODS)
        check_seed(seed)
        self.matrix: Sparse = csr.canonical(matrix)
        if not self.matrix.data.all():
            self.matrix = self.matrix.copy()
            self.matrix.eliminate_zeros()
        self.n: int = self.matrix.shape[0]
        self._asked: str = method
        self._seed: int = int(seed)
        self._grams: dict[float, float] = {}
        self._derivatives: dict[float, tuple[float, float, float]] = {}
        if method == "eigen" and self.n > _MOST_FOR_EIGEN:
            raise ModelError(
                f"logdet='eigen' needs a dense matrix, and takes at most {_MOST_FOR_EIGEN:,} "
                f"units; W has {self.n:,}. Use logdet='auto', which is exact too."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.matrix, self._asked, self._seed)

    @cached_property
    def _similarity(self) -> Similarity | None:
        return symmetrise(self.matrix)

    @property
    def _full(self) -> bool:
        return bool(self.matrix.nnz > 0.1 * self.n**2)

    @cached_property
    def _by_eigenvalues(self) -> bool:
        if self._asked != "auto":
            return self._asked == "eigen"
        if self._similarity is None:
            return self.n <= (1000 if self._full else 200)
        return self.n <= (4000 if self._full else 400)

    @cached_property
    def _factorised(self) -> FactorisedSystem:
        cholesky, insist = self._asked != "lu", self._asked != "auto"
        return FactorisedSystem(self.matrix, self._seed, self._similarity, cholesky, insist)

    @cached_property
    def _spectrum(self) -> Spectrum:
        factors = None if self._by_eigenvalues or self._asked in _APPROXIMATE else self._factorised
        return Spectrum(self.matrix, self._similarity, factors, self._by_eigenvalues)

    @cached_property
    def method(self) -> str:
        """The method in use; never ``"auto"``."""
        if self._by_eigenvalues:
            return "eigen"
        if self._asked != "auto":
            return self._asked
        if self._factorised.feasible:
            return "lu" if self._similarity is None else "cholesky"
        return "mc" if self._similarity is None else "chebyshev"

    @property
    def exact(self) -> bool:
        """Whether the log-determinant is exact, up to rounding."""
        return self.method not in _APPROXIMATE

    @cached_property
    def _system(self) -> System:
        small = self.n <= (_SMALL if self.exact else _SMALL_FOR_PROBES)
        if small or (self._full and self.n <= _MOST_FOR_EIGEN and self.exact):
            return DenseSystem(self.matrix, self._seed)
        return self._factorised if self.exact else IterativeSystem(self._spectrum, self._seed)

    @cached_property
    def _curve(self) -> Curve:
        if self.method == "eigen":
            return EigenCurve(self._spectrum)
        if self.exact:
            normal = self.method == "cholesky" and self._similarity is None
            return ExactCurve(self._spectrum, self._factorised, normal)
        chebyshev = self.method == "chebyshev"
        return ApproximateCurve(self._spectrum, self._system, chebyshev, self._seed)

    @cached_property
    def row_sum(self) -> float | None:
        """The sum that all rows share, if they do."""
        return common_value(self.matrix @ np.ones(self.n))

    @property
    def bounds(self) -> tuple[float, float]:
        """(1/ω_min, 1/ω_max) over the real eigenvalues: where A is not singular, around zero.

        A side with no real eigenvalue ends at 1/spectral radius, or at 1/norm if that is zero.
        """
        return self._spectrum.lower, self._spectrum.upper

    @property
    def inner_bounds(self) -> tuple[float, float]:
        """A cheap interval inside `bounds`; (−1, 1) for large row-standardised weights."""
        if self._by_eigenvalues:
            return self.bounds
        return -1 / self._spectrum.radius, 1 / self._spectrum.radius

    def check(self, lam: float) -> None:
        """Refuse a value outside `bounds`, without computing them unless it is near an end."""
        self._spectrum.around(lam)

    def __call__(self, lam: Any) -> Any:
        """log|I − λW| at a number or an array."""
        return _like(lam, self._curve.values(np.asarray(lam, dtype=np.float64)))

    def error(self, lam: float) -> float:
        """A bound, at the 99.9% level, on the error of the log-determinant; 0 if it is exact."""
        return self._curve.error(float(lam))

    def rough(self, lam: Any) -> Any:
        """A smooth and very cheap stand-in for the log-determinant, over the whole range."""
        return _like(lam, self._curve.rough(np.asarray(lam, dtype=np.float64)))

    def derivatives(self, lam: float) -> tuple[float, float, float]:
        """The log-determinant and its first two derivatives, −tr G and −tr G²."""
        return remembered(self._derivatives, self._differentiate, float(lam))

    def _differentiate(self, lam: float) -> tuple[float, float, float]:
        with _solving(lam):
            return self._curve.derivatives(lam)

    def slopes(self, lams: Floats) -> Floats:
        """−tr G at many values inside the range, to about five digits, for little more than one."""
        lams = np.asarray(lams, dtype=np.float64)
        return self._curve.slopes(lams.ravel()).reshape(lams.shape) if lams.size else lams.copy()

    def solve(self, lam: float, B: Floats, transpose: bool = False) -> Floats:
        """A⁻¹B, or A′⁻¹B, for a vector or a matrix B."""
        B = np.asarray(B, dtype=np.float64)
        if B.ndim not in (1, 2) or len(B) != self.n:
            raise ValueError(f"B has shape {B.shape}, but there are {self.n} units")
        if lam == 0 or B.size == 0:
            return B.copy()
        with _solving(lam):
            return self._system.solve(float(lam), B.reshape(self.n, -1), transpose).reshape(B.shape)

    def gram_trace(self, lam: float) -> float:
        """tr G′G."""
        with _solving(lam):
            return remembered(self._grams, self._gram_trace, float(lam))

    def _gram_trace(self, lam: float) -> float:
        system, similarity = self._system, self._similarity
        square = partial(self._square_trace, lam)
        if isinstance(system, DenseSystem):
            return system.gram_trace(lam, 0.0, square)
        if abs(lam) * self._spectrum.radius < 1e-12:
            return float(np.square(self.matrix.data).sum())
        margin = self._spectrum.margin(lam)
        if margin and similarity is not None and similarity.spread == 1:
            return square()
        return system.gram_trace(lam, margin, square)

    def _square_trace(self, lam: float) -> float:
        return -self.derivatives(lam)[2]

    def diagonal(self, lam: float) -> Floats:
        """The diagonal of G."""
        with _solving(lam):
            return self._system.diagonal(float(lam))

    def trace_with(self, lam: float, M: Sparse) -> float:
        """tr A⁻¹M for a sparse M."""
        with _solving(lam):
            return self._system.trace_with(float(lam), csr.canonical(M))


def _like(lam: Any, values: Floats) -> Any:
    return values if np.ndim(lam) else float(values)


@contextmanager
def _solving(lam: float) -> Iterator[None]:
    try:
        yield
    except Singular as error:
        raise ModelError(
            f"I - lambda W is singular, or too nearly so to solve, at lambda = {lam:.10g}. "
            "Use a value further inside the range of the spatial parameter."
        ) from error
