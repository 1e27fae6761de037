"""The one pass over the rows: absorb the fixed effects, reduce to a triangle, check the rank."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from spatialpanel._core.demean import demean_blocks
from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.estimators.algebra import independent

#: A column is redundant when less than this share of its length is its own.
TOLERANCE = 1e-10
#: From this many numbers on, the likelihood does without a demeaned copy where it can.
STREAM_FROM = 4_000_000
_CHUNK_ROWS = 50_000


@dataclass(frozen=True, eq=False)
class Sample:
    """Demeaned columns Z = ``values`` @ ``basis``, with ``triangle``′``triangle`` = Z′wZ."""

    values: Any  #: an array, or ``Streamed``
    basis: Floats
    triangle: Floats

    def combine(self, coefficients: Floats) -> Floats:
        """Z @ coefficients, over as many leading columns as there are coefficients."""
        return self.values @ (self.basis[:, : len(coefficients)] @ coefficients)

    def add_to(self, vector: Floats, coefficients: Floats) -> None:
        """Add ``combine(coefficients)``, give or take fixed effects, to a contiguous vector."""
        vector += self.combine(coefficients)

    def cross(self, vector: Floats) -> Floats:
        """Z′ vector, for a vector that is orthogonal to the dummies."""
        return self.basis.T @ (self.values.T @ vector)


class Streamed:
    """The demeaned columns of a large regular panel, times ``right``, made a few periods at a time.

    It stands in for ``Sample.values``, so that a fit holds no second copy of its columns.
    """

    def __init__(self, columns: Sequence[Floats], fixed: FixedEffects) -> None:
        self.columns = [c for block in columns for c in block.reshape(len(block), -1).T]
        self.fixed, self.shape = fixed, (len(self.columns[0]), len(self.columns))
        self.right: Floats | None = None
        self._units, self._means = fixed.panel.n_units, None
        if "unit" in fixed.roles:
            self._means = [c.reshape(-1, self._units).mean(axis=0) for c in self.columns]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice) -> Floats:
        """The rows of whole periods."""
        out = np.empty((len(self.columns[0][rows]), self.shape[1]), order="F")
        for j, column in enumerate(self.columns):
            mean = 0.0 if self._means is None else self._means[j]
            grid = (-1, self._units)
            np.subtract(column[rows].reshape(grid), mean, out=out[:, j].reshape(grid))
        if "time" in self.fixed.roles:
            demean_blocks(out, self._units)
        if self.right is None:
            return out
        return linalg.blas.dtrmm(1.0, self.right, out, side=1, overwrite_b=True)

    def __array__(self, dtype: object = None, copy: object = None) -> Floats:
        return self[:]

    def triangle(self) -> Floats:
        step = self._units * max(1, _CHUNK_ROWS // self._units)
        parts = [triangle(self[start : start + step]) for start in range(0, len(self), step)]
        return triangle(np.asfortranarray(np.concatenate(parts)))


@dataclass(frozen=True, eq=False)
class StreamedSample(Sample):
    """Demeaning is linear, so the raw columns can be combined first."""

    def combine(self, coefficients: Floats) -> Floats:
        weights = coefficients.reshape(len(coefficients), -1) if coefficients.size else np.eye(0, 1)
        out = np.zeros((len(self.values), weights.shape[1]), order="F")
        for column, row in zip(self.values.columns, weights, strict=False):
            for j in np.flatnonzero(row):
                linalg.blas.daxpy(column, out[:, j], a=row[j])
        self.values.fixed.demean(out)
        return out[:, 0] if coefficients.ndim == 1 else out[:, : coefficients.shape[1]]

    def add_to(self, vector: Floats, coefficients: Floats) -> None:
        for column, coefficient in zip(self.values.columns, coefficients, strict=False):
            linalg.blas.daxpy(column, vector, a=coefficient)

    def cross(self, vector: Floats) -> Floats:
        return np.array([column @ vector for column in self.values.columns])


def stack(columns: Sequence[Floats]) -> Floats:
    """Vectors and matrices side by side, in one new column-major array."""
    blocks = [column[:, None] if column.ndim == 1 else column for column in columns]
    out = np.empty((len(blocks[0]), sum(block.shape[1] for block in blocks)), order="F")
    return np.concatenate(blocks, axis=1, out=out)


def reduce_rows(
    columns: Sequence[Floats], names: Sequence[str], fixed: FixedEffects, orthonormal: bool = False
) -> Sample:
    """Demean and reduce regressors and, last, the response; refuse redundant columns.

    With ``orthonormal``, ``values`` is the Q of Z = QR. Cross-products of Q under another
    metric lose no more digits than that metric's condition costs, however collinear Z is.
    """
    _check_count(len(names), fixed)
    values = stack(columns)
    lengths = _lengths(values.T, fixed.weights)
    fixed.demean(values)
    r = triangle(values, fixed.weights)
    check_rank(r, lengths, names, fixed)
    if not orthonormal:
        return Sample(values, np.eye(len(r)), r)
    return Sample(linalg.blas.dtrsm(1.0, r, values, side=1, overwrite_b=True), r, r)


def reduce_leanly(
    columns: Sequence[Floats], names: Sequence[str], fixed: FixedEffects, orthonormal: bool
) -> Sample:
    """``reduce_rows``, but streamed where the panel is large and regular."""
    if not fixed.regular or fixed.panel.n_rows * len(names) < STREAM_FROM:
        return reduce_rows(columns, names, fixed, orthonormal)
    _check_count(len(names), fixed)
    values = Streamed(columns, fixed)
    r = values.triangle()
    check_rank(r, _lengths(values.columns, None), names, fixed)
    if orthonormal:
        values.right = linalg.lapack.dtrtri(r)[0]
    return StreamedSample(values, r if orthonormal else np.eye(len(r)), r)


def _check_count(count: int, fixed: FixedEffects) -> None:
    rows = fixed.panel.n_rows
    if rows - fixed.rank < count:
        raise ModelError(
            f"The model has {count - 1 + fixed.rank:,} coefficients"
            + (f", {fixed.rank:,} of them fixed effects," if fixed else "")
            + f" but only {rows:,} rows. Use fewer terms or more data."
        )


def _lengths(columns: Iterable[Floats], weights: Floats | None) -> Floats:
    root = None if weights is None else np.sqrt(weights)
    return np.array([linalg.blas.dnrm2(c if root is None else root * c) for c in columns])


def _floor(left: Floats, lengths: Floats) -> Floats:
    """Demeaning leaves rounding errors in proportion to a column's length before it."""
    return np.maximum(TOLERANCE * left, 1e-13 * lengths)


def estimable(X: Floats, fixed: FixedEffects) -> list[int]:
    """The columns that ``check_rank`` would accept, taken from left to right."""
    if not X.shape[1]:
        return []
    r = triangle(fixed.demeaned(X), fixed.weights)
    floor = _floor(np.hypot.reduce(r, axis=0), _lengths(X.T, fixed.weights))
    return independent(r, range(X.shape[1]), floor)


def check_rank(r: Floats, lengths: Floats, names: Sequence[str], fixed: FixedEffects) -> None:
    """Name the first column that the fixed effects and earlier columns explain."""
    left = np.hypot.reduce(r, axis=0)
    floor = _floor(left, lengths)
    redundant = np.abs(r.diagonal()) <= floor
    if not redundant.any():
        return
    j = int(redundant.argmax())
    response = j == len(names) - 1
    effects = listing(list(dict.fromkeys(e.grouping.name for e in fixed.effects)))
    if lengths[j] == 0:
        raise ModelError(f"{names[j]!r} is zero in every row that is used. Remove it or fix it.")
    if left[j] <= floor[j] and response:
        raise ModelError(
            f"The response {names[j]!r} does not vary once the fixed effects for {effects} are "
            "removed, so there is nothing to explain. Remove those effects."
        )
    if left[j] <= floor[j]:
        absorbed = [names[i] for i in range(len(names) - 1) if left[i] <= floor[i]]
        raise ModelError(
            f"The fixed effects for {effects} absorb {listing(absorbed)}: no variation is left "
            "within their groups. Remove the regressor or those effects, or use random effects."
        )
    shares = np.abs(linalg.solve_triangular(r[:j, :j], r[:j, j])) * left[:j] / left[j]
    partners = listing([names[i] for i in range(j) if shares[i] > 1e-7])
    partners += f" and the fixed effects for {effects}" if fixed else ""
    if response:
        raise ModelError(
            f"The response {names[j]!r} is an exact linear function of {partners}, so there "
            "is no error to model. Check that it was not computed from them."
        )
    raise ModelError(
        f"The regressors are collinear: {names[j]!r} is a linear combination of {partners}. "
        "Remove one of them."
    )
