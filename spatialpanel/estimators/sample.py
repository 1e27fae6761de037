"""The one pass over the rows: absorb the fixed effects, reduce to a triangle, check the rank."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.absorb import FixedEffects

#: A column is redundant when less than this share of its length is its own.
TOLERANCE = 1e-10


@dataclass(frozen=True, eq=False)
class Sample:
    """Demeaned columns Z = ``values`` @ ``basis``, with ``triangle``′``triangle`` = Z′wZ."""

    values: Floats
    basis: Floats
    triangle: Floats

    def combine(self, coefficients: Floats) -> Floats:
        """Z @ coefficients, over as many leading columns as there are coefficients."""
        return self.values @ (self.basis[:, : len(coefficients)] @ coefficients)

    def cross(self, vector: Floats) -> Floats:
        """Z′ vector."""
        return self.basis.T @ (self.values.T @ vector)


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
    values = stack(columns)
    rows, count = values.shape
    if rows - fixed.rank < count:
        raise ModelError(
            f"The model has {count - 1 + fixed.rank:,} coefficients"
            + (f", {fixed.rank:,} of them fixed effects," if fixed else "")
            + f" but only {rows:,} rows. Use fewer terms or more data."
        )
    lengths = _lengths(values, fixed.weights)
    fixed.demean(values)
    r = triangle(values, fixed.weights)
    check_rank(r, lengths, names, fixed)
    if not orthonormal:
        return Sample(values, np.eye(count), r)
    return Sample(linalg.blas.dtrsm(1.0, r, values, side=1, overwrite_b=True), r, r)


def _lengths(values: Floats, weights: Floats | None) -> Floats:
    root = None if weights is None else np.sqrt(weights)
    return np.array([linalg.blas.dnrm2(c if root is None else root * c) for c in values.T])


def check_rank(r: Floats, lengths: Floats, names: Sequence[str], fixed: FixedEffects) -> None:
    """Name the first column that the fixed effects and earlier columns explain."""
    # Demeaning leaves rounding errors in proportion to a column's length before it.
    left = np.hypot.reduce(r, axis=0)
    floor = np.maximum(TOLERANCE * left, 1e-13 * lengths)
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
            f"The response {names[j]!r} is an exact linear function of {partners}, so the "
            "likelihood has no maximum. Check that it was not computed from them."
        )
    raise ModelError(
        f"The regressors are collinear: {names[j]!r} is a linear combination of {partners}. "
        "Remove one of them."
    )
