"""The equation of the first difference Δy_1, whose past is not observed.

In a stationary process (I − δW)Δy_1 is a part due to past regressors, plus

    ε_1 + Σ_{h≥0} A^h (A − I) ε_{−h},      A = (I − δW)⁻¹(τI + ηW).

Bhargava and Sargan (1983) predict the first part from the observed ΔX, with an error of variance
σ²ξI. Let C be the covariance of the sum. Given the T − 1 later differences, the equation's error
has the variance σ²M/T, with M = I + T(ξI + C).
"""

from __future__ import annotations

from typing import Protocol

import numpy as np
from scipy import linalg

from spatialpanel._typing import Floats, Sparse
from spatialpanel.errors import DataError, ModelError
from spatialpanel.estimators.dynamic.terms import Dynamics, Level
from spatialpanel.formula.coding import Coder
from spatialpanel.formula.columns import fill
from spatialpanel.formula.design import Design
from spatialpanel.formula.recipe import StoredFormula
from spatialpanel.linalg.similarity import symmetrise
from spatialpanel.panel.spatial import PanelWeights

#: M is dense. These are the most units for a W that is similar to a symmetric one, and any other.
MOST_SYMMETRIC, MOST_GENERAL = 2_500, 600


class Variance(Protocol):
    def whiten(
        self, level: Level, floor: float, periods: int, columns: Floats
    ) -> tuple[Floats, float]:
        """M^(−1/2) columns and log|M|, for M = ``floor`` I + TC and stable coefficients."""


def first_variance(W: Sparse | None, centred: bool) -> Variance:
    """With ``centred``, on the N − 1 dimensions that time effects leave."""
    if W is None:
        return _Scalar(centred)
    similarity = symmetrise(W)
    most = MOST_GENERAL if similarity is None else MOST_SYMMETRIC
    if W.shape[0] > most:
        raise ModelError(
            f"The unconditional likelihood is dense, and with this W it takes at most {most:,} "
            f"units; the data have {W.shape[0]:,}. Use method=DynamicML('recentred')."
        )
    if similarity is None:
        return _Doubling(W.toarray(), centred)
    omega, vectors = np.linalg.eigh(similarity.matrix.toarray())
    return _Spectral(omega, vectors / similarity.root(False), centred)


class _Scalar:
    def __init__(self, centred: bool) -> None:
        self._centred = centred

    def whiten(
        self, level: Level, floor: float, periods: int, columns: Floats
    ) -> tuple[Floats, float]:
        m = floor + periods * (1 - level.tau[0]) / (1 + level.tau[0])
        return columns / np.sqrt(m), float((len(columns) - self._centred) * np.log(m))


class _Spectral:
    """With W = RΛR⁻¹ and K = (R′R)⁻¹, C = R [K_ij (d_i − 1)(d_j − 1)/(1 − d_i d_j)] R′."""

    def __init__(self, omega: Floats, vectors: Floats, centred: bool) -> None:
        if centred:
            constant = np.abs(np.linalg.solve(vectors, np.ones(len(omega)))).argmax()
            omega, vectors = np.delete(omega, constant), np.delete(vectors, constant, axis=1)
            vectors = vectors - vectors.mean(axis=0)
        gram = vectors.T @ vectors
        self._omega, self._K = omega, np.linalg.inv(gram)
        self._coordinates, self._logdet = self._K @ vectors.T, np.linalg.slogdet(gram)[1]

    def whiten(
        self, level: Level, floor: float, periods: int, columns: Floats
    ) -> tuple[Floats, float]:
        d = (level.tau[0] + level.eta[0] * self._omega) / (1 - level.delta * self._omega)
        M = np.outer(periods * (d - 1), d - 1)
        M /= 1 - np.outer(d, d)
        M += floor
        M *= self._K
        whitened, logdet = _whiten(M, self._coordinates @ columns)
        return whitened, float(logdet + self._logdet)


class _Doubling:
    """C by repeated squaring of A, since a nearest-neighbour W seldom has N eigenvectors."""

    def __init__(self, W: Floats, centred: bool) -> None:
        self._W, self._centred = W, centred

    def whiten(
        self, level: Level, floor: float, periods: int, columns: Floats
    ) -> tuple[Floats, float]:
        W, eye = self._W, np.eye(len(self._W))
        A = np.linalg.solve(eye - level.delta * W, level.tau[0] * eye + level.eta[0] * W)
        first = A - eye
        if self._centred:
            A, first = A - A.mean(axis=0), first - first.mean(axis=0)
        C = first @ first.T
        for _ in range(40):
            C += A @ C @ A.T
            if np.abs(A := A @ A).max() < 1e-8:
                break
        whitened, logdet = _whiten(floor * eye + periods * C, columns)
        return whitened, float(logdet - self._centred * np.log(floor))


def _whiten(M: Floats, columns: Floats) -> tuple[Floats, float]:
    root = linalg.cholesky(M.T, lower=True, overwrite_a=True, check_finite=False)
    whitened = linalg.solve_triangular(root, columns, lower=True, check_finite=False)
    return whitened, float(2 * np.log(root.diagonal()).sum())


def first_differences(design: Design, terms: Dynamics) -> tuple[Floats, Floats]:
    """Δy_1, and the ΔX_1, ..., ΔX_T that predict it, on a balanced panel.

    ΔX_1 needs the initial period, which is no row of the design. It is left out for a regressor
    that is not known there.
    """
    size, coder = design.panel.n_units, _initial_period(design)
    recipe = design.recipe
    assert isinstance(recipe, StoredFormula)
    static = np.delete(design.X, terms.columns, axis=1)
    parts = [np.diff(column.reshape(size, -1, order="F")) for column in static.T]
    position = {c.name: j for j, c in enumerate(design.columns) if not c.dynamic}
    for run in recipe.assembled.plan.regressors:
        if coder is None:
            break
        try:
            values, columns, _ = fill((run,), False, recipe.model, coder)
        except DataError:
            continue
        for column, before in zip(columns, values.T, strict=True):
            if column.name in position:
                parts.append(design.X[:size, [position[column.name]]] - before[:, None])
    if terms.own is not None:
        past = design.X[:, terms.own] / terms.lags[~terms.spatial][0, 1]
        change = past[size : 2 * size] - past[:size]
    elif coder is not None and not terms.growth:
        change = design.y[:size] - coder.remaining(coder.factor(recipe.model.response))
    else:
        raise ModelError("The unconditional likelihood needs the level's own lag in the formula.")
    return change, np.column_stack([np.ones(size), *parts])


def _initial_period(design: Design) -> Coder | None:
    """An evaluator of the formula on the period before the design's first."""
    recipe, size = design.recipe, design.panel.n_units
    assert isinstance(recipe, StoredFormula)
    every, keep = recipe.sample.panel, recipe.assembled.keep
    rows = every.earlier(1)[np.flatnonzero(keep)[:size]] if keep is not None else np.array([-1])
    if rows.min() < 0:
        return None
    chosen = np.zeros(every.n_rows, dtype=bool)
    chosen[rows] = True
    panel, only = every.subset(chosen), np.zeros(1, dtype=np.int64)
    weights = {
        name: PanelWeights(w.blocks[:1], only, panel.starts, w.whole)
        for name, w in design.weights.items()
    }
    return Coder(recipe.sample, recipe.learned, chosen, panel, weights)
