"""CHOLMOD's numeric factorisation, through scikit-sparse 0.4 or 0.5 when it is installed."""

from __future__ import annotations

import importlib
import os
from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._core.threads import end_openmp_before_forks
from spatialpanel._typing import Floats, Sparse
from spatialpanel.linalg import csr
from spatialpanel.linalg.factor import Factor, NotPositiveDefinite


def find(worthwhile: bool) -> ModuleType | None:
    """scikit-sparse's module, if it is there and wanted. SPATIALPANEL_CHOLMOD=0 or 1 overrules."""
    setting = os.environ.get("SPATIALPANEL_CHOLMOD")
    return _installed() if setting == "1" or (worthwhile and setting != "0") else None


@cache
def _installed() -> ModuleType | None:
    try:
        module = importlib.import_module("sksparse.cholmod")
    except (ImportError, ValueError):  # ValueError: it was built against another NumPy
        return None
    if path := getattr(module, "__file__", None):
        end_openmp_before_forks(path)
    return module


class Cholmod:
    """CHOLMOD's symbolic factor of a pattern, in the order that was already found for it."""

    def __init__(self, module: Any, pattern: Sparse, order: Any, fill: int) -> None:
        self._module, self._pattern, self._order = module, pattern, order
        self._current_api = hasattr(module, "CholeskyFactor")
        numbered = csr.with_values(pattern, np.arange(1, len(pattern.indices) + 1))
        lower = sparse.tril(numbered[order][:, order], format="csc")
        lower.sort_indices()
        # Supernodes store zeros too, so 32-bit offsets are given up well before 2³¹ entries.
        index = np.int64 if fill > 2**29 else np.int32
        self._source = lower.data - 1
        self._structure = lower.indices.astype(index), lower.indptr.astype(index)
        matrix = self._lower(np.ones(len(pattern.indices)))
        if self._current_api:
            self._symbolic = module.CholeskyFactor(matrix, lower=True, order="natural")
        else:
            self._symbolic = module.analyze(
                matrix, ordering_method="natural", use_long=index is np.int64
            )

    def _lower(self, values: Floats) -> Sparse:
        matrix = sparse.csc_matrix((values[self._source], *self._structure), self._pattern.shape)
        matrix.indices, matrix.indptr = self._structure  # the constructor may narrow them
        return matrix

    def factor(self, values: Floats, unit: bool, built_in: Callable[[], Factor]) -> Factor:
        """Factorise; ``built_in`` is called only if the selected inverse is asked for."""
        matrix = self._lower(values)
        try:
            if self._current_api:
                numeric = self._symbolic.copy()
                numeric.factorize(matrix, ldl=False, beta=float(unit))
                solve = numeric.solve
            else:
                numeric = self._symbolic.cholesky(matrix, beta=float(unit))
                solve = numeric.solve_A
        except self._module.CholmodNotPositiveDefiniteError as error:
            raise NotPositiveDefinite from error
        # A small matrix is factorised as LDL′, which lets negative pivots through to the log.
        with np.errstate(invalid="ignore", divide="ignore"):
            logdet = numeric.logdet()
        if not np.isfinite(logdet):
            raise NotPositiveDefinite
        return CholmodFactor(self._pattern, logdet, self._order, solve, built_in)


class CholmodFactor(Factor):
    """A factor that CHOLMOD holds."""

    def __init__(
        self,
        pattern: Sparse,
        logdet: float,
        order: Any,
        solve: Callable[[Floats], Floats],
        built_in: Callable[[], Factor],
    ) -> None:
        super().__init__(pattern, logdet)
        self._order, self._solve_ordered, self._built_in = order, solve, built_in

    def _solve(self, B: Floats, transpose: bool) -> Floats:
        out = np.empty_like(B)
        out[self._order] = self._solve_ordered(np.asfortranarray(B[self._order]))
        return out

    def inverse_entries(self) -> Floats:
        return self._built_in().inverse_entries()  # CHOLMOD has no selected inverse
