"""Forward selection of regressors in a least-squares fit, without fitting any model twice."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._typing import Floats, Sparse
from spatialpanel.diagnostics.projection import Projection
from spatialpanel.errors import ModelError
from spatialpanel.estimators.absorb import FixedEffects
from spatialpanel.explore.candidates import Candidates

_CHUNK_CELLS = 2_000_000


@dataclass(frozen=True)
class Step:
    """The residuals e after one step: d = e′Se/e′e with its moments under normal errors."""

    ratio: float
    mean: float
    variance: float
    rss: float

    @property
    def zscore(self) -> float:
        return (self.ratio - self.mean) / self.variance**0.5


class Residuals:
    """e = My, where M projects off the fixed effects and the columns added so far.

    Adding a direction u of length 1 takes M to M − uu′. So tr MS falls by u′Su, and tr MSMS by
    2‖MSu‖² − (u′Su)².
    """

    def __init__(self, y: Floats, X: Floats, fixed: FixedEffects, S: Sparse) -> None:
        self.fixed, self.S, self.e = fixed, S, fixed.demeaned(y)
        self.df = len(y) - fixed.rank
        self._basis, self._used = np.empty((len(y), 0), order="F"), 0
        projection = Projection.of(fixed, dense=False)
        self.trace, self._square = projection.trace(S), projection.twice(S, S)
        for column in X.T:
            self.add(column)

    def project(self, values: Floats) -> Floats:
        out, basis = self.fixed.demeaned(values), self._basis[:, : self._used]
        return out - basis @ (basis.T @ out)

    def add(self, column: Floats) -> tuple[Floats, Floats, float]:
        """Add a regressor. Returns u, MSu under the M before it, and u′Su."""
        u = self.project(self.project(column))  # Twice keeps the basis orthogonal.
        u /= np.linalg.norm(u)
        image = self.project(self.S @ u)
        own = float(u @ image)
        self.trace -= own
        self._square -= 2 * float(image @ image) - own**2
        self.e -= (u @ self.e) * u
        if self._used == self._basis.shape[1]:
            wider = np.empty((len(u), 2 * self._used + 8), order="F")
            wider[:, : self._used] = self._basis
            self._basis = wider
        self._basis[:, self._used] = u
        self._used, self.df = self._used + 1, self.df - 1
        return u, image, own

    def step(self) -> Step:
        """The moments are Cliff and Ord's (Formánek, eqs 4.3 and 4.4)."""
        m, rss = self.df, float(self.e @ self.e)
        spread = m * self._square - self.trace**2
        if spread <= 1e-10 * self.trace**2:
            raise ModelError(
                "Moran's I of the residuals is the same whatever the errors are, as happens when "
                "every unit is an equal neighbour of all others. Use other weights."
            )
        ratio = float(self.e @ (self.S @ self.e)) / rss
        return Step(ratio, self.trace / m, 2 * spread / (m**2 * (m + 2)), rss)


class Search:
    """Keeps c′Mc and c′MSMc for each candidate c, which tell what adding it would do."""

    def __init__(self, residuals: Residuals, candidates: Candidates) -> None:
        self.residuals, self.candidates = residuals, candidates
        self._lengths, self._forms, self._floor = np.empty((3, len(candidates)))
        width = max(1, _CHUNK_CELLS // len(residuals.e))
        for first in range(0, len(candidates), width):
            chosen = np.arange(first, min(first + width, len(candidates)))
            columns = candidates.columns(chosen)
            # A candidate with less of its own than this is as good as collinear.
            self._floor[chosen] = 1e-8 * np.maximum((columns**2).sum(axis=0), 1e-8)
            columns = residuals.project(columns)
            self._lengths[chosen] = (columns**2).sum(axis=0)
            self._forms[chosen] = (columns * (residuals.S @ columns)).sum(axis=0)

    def options(self) -> tuple[Floats, Floats]:
        """With each candidate added: e′e, and |d − E d|. Both are infinite if it cannot be."""
        fit, e = self.residuals, self.residuals.e
        lagged, usable = fit.S @ e, self._lengths > self._floor
        lengths = np.where(usable, self._lengths, 1.0)
        along, across = self.candidates.cross(np.column_stack([e, fit.project(lagged)])).T
        b = along / lengths
        rss = e @ e - b * along
        usable &= (rss > 1e-12 * (e @ e)) & (fit.df > 3)
        form = e @ lagged - 2 * b * across + b**2 * self._forms
        mean = (fit.trace - self._forms / lengths) / max(fit.df - 1, 1)
        excess = np.abs(form / np.where(usable, rss, 1.0) - mean)
        return np.where(usable, rss, np.inf), np.where(usable, excess, np.inf)

    def add(self, candidate: int) -> None:
        u, image, own = self.residuals.add(self.candidates.columns(np.array([candidate]))[:, 0])
        along, across = self.candidates.cross(np.column_stack([u, image])).T
        self._lengths -= along**2
        self._forms += along * (along * own - 2 * across)
