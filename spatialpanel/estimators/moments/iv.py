"""Two-stage least squares, from one QR reduction of the rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats
from spatialpanel.estimators.algebra import independent
from spatialpanel.estimators.moments.columns import Columns, lengths
from spatialpanel.estimators.sample import TOLERANCE

#: An instrument is redundant when less than this share of its length is its own.
REDUNDANT = 1e-9


@dataclass(frozen=True, eq=False)
class Regression:
    """δ = (Z′P_H Z)⁻¹Z′P_H y, with redundant regressors and instruments left out.

    The columns are the exogenous regressors, the excluded instruments, the endogenous
    regressors and y. "Coordinates" are those in an orthonormal basis of the instruments H,
    whose first vectors span the exogenous regressors.
    """

    values: Columns
    r: Floats  #: r′r = values′values
    instruments: list[int]  #: the independent columns of H
    regressors: list[int]  #: the independent columns of Z
    candidates: list[int]  #: all columns of Z
    n_exogenous: int  #: how many of ``regressors`` are exogenous
    complete: bool  #: no regressor is redundant, and they do not fit y exactly

    @classmethod
    def run(
        cls, values: Columns, k: int, endogenous: int, redundant: float = REDUNDANT
    ) -> Regression:
        """The first ``k`` columns are exogenous, and the last ``endogenous`` before y are not."""
        r, end = values.triangle(), len(values) - endogenous - 1
        share = np.full(len(r), TOLERANCE)
        share[k:end] = redundant
        # Demeaning leaves rounding errors in proportion to a column's length before it.
        floor = np.maximum(share * lengths(r), 1e-13 * values.before)
        candidates = [*range(k), *range(end, len(r) - 1)]
        found = independent(r, [*candidates, len(r) - 1], floor)
        regressors = [j for j in found if j < len(r) - 1]
        instruments = independent(r, range(end), floor)
        count, complete = sum(j < k for j in regressors), len(found) > len(candidates)
        return cls(values, r, instruments, regressors, candidates, count, complete)

    @cached_property
    def _basis(self) -> tuple[Floats, Floats]:
        q, r = np.linalg.qr(self.r[:, self.instruments])
        return q, r

    @cached_property
    def fitted(self) -> Floats:
        """The coordinates of Z."""
        return self.coordinates(np.eye(len(self.r))[:, self.regressors])

    @cached_property
    def identified(self) -> bool:
        count = len(self.regressors)
        floor = TOLERANCE * lengths(self.r[:, self.regressors])
        return len(independent(self.fitted, range(count), floor)) == count

    @cached_property
    def gain(self) -> Floats:
        """δ̂ − δ = ``gain`` times the coordinates of the errors."""
        q, r = np.linalg.qr(self.fitted)
        return _solve(r, q.T)

    @cached_property
    def combination(self) -> Floats:
        """The weights on the columns that make the residuals."""
        weights = np.zeros(len(self.r))
        weights[-1] = 1.0
        weights[self.regressors] = -self.gain @ self.coordinates(weights)
        return weights

    @property
    def coefficients(self) -> Floats:
        """δ̂, with zeros for redundant regressors."""
        return -self.combination[self.candidates]

    @property
    def residuals(self) -> Floats:
        return self.values @ self.combination

    def squares(self, weights: Floats) -> float:
        """The sum of squares of a combination of the columns."""
        return float(np.square(self.r @ weights).sum())

    def coordinates(self, weights: Floats) -> Floats:
        """The coordinates of combinations of the columns."""
        return self._basis[0].T @ (self.r @ weights)

    def project(self, vectors: Floats) -> Floats:
        """The coordinates of any vectors on the rows."""
        return _solve(self._basis[1], self.values.cross(vectors)[self.instruments], transpose=True)

    def expand(self, coordinates: Floats) -> Floats:
        """The vectors on the rows that have these coordinates."""
        weights = np.zeros((len(self.r), coordinates.shape[1]))
        weights[self.instruments] = _solve(self._basis[1], coordinates)
        return self.values @ weights

    def propagate(self, cross: Floats) -> Floats:
        """The b with v′Z(δ̂ − δ) = b′u, from Z′v for all of ``candidates``."""
        return self.expand(self.gain.T @ cross[np.isin(self.candidates, self.regressors)])


def _solve(r: Floats, values: Floats, transpose: bool = False) -> Floats:
    if not values.size:
        return values
    return linalg.solve_triangular(r, values, trans=int(transpose), check_finite=False)
