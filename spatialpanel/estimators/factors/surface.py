"""The sum of squares with loadings and factors concentrated out (Bai 2009; Shi and Lee 2017).

Let E be (I − ρW)(y − λWy − Xβ) as periods × units, less the observed factors and time effects.
Its first r principal components are the best factors, and SSR is the sum of its other squared
singular values.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError, listing
from spatialpanel.estimators.factors.observed import Observed
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import TOLERANCE, reduce_rows


@dataclass(frozen=True, eq=False)
class Components:
    """E ≈ F diag(``sizes``) C′, where F and C have orthonormal columns."""

    factors: Floats  #: F, periods × r
    loadings: Floats  #: C, units × r
    sizes: Floats
    spectrum: Floats  #: all squared singular values, the largest first


@dataclass(frozen=True, eq=False)
class Point:
    """SSR and its derivatives at the coordinates ``x``."""

    x: Floats
    errors: Floats  #: the innovations
    ssr: float
    slopes: Floats  #: −∂E/∂x
    regressors: Floats  #: ``slopes`` less their parts along F and along C
    curvature: Floats  #: half the Hessian of SSR, without the terms that vanish as N and T grow
    hessian: Floats  #: half the Hessian of SSR
    components: Components | None

    @property
    def score(self) -> Floats:
        """Minus half the gradient of SSR."""
        return self.regressors @ self.errors


@dataclass(frozen=True, eq=False)
class Surface:
    """The data, in the coordinates x = (Rβ, λ, ρ), where R′R = X′X.

    Orthonormal regressors keep collinearity from costing digits twice.
    """

    model: Model
    observed: Observed
    data: Floats  #: [XR⁻¹, Wy, y] less the observed factors and each period's mean
    to_values: Floats  #: the parameters are ``to_values`` @ x

    @classmethod
    def build(cls, model: Model, observed: Observed) -> Surface:
        design = model.design
        columns, names = [design.X], [column.name for column in design.columns]
        if model.lag is not None:
            columns.append(model.lag.lag(design.y))
            names.append(f"W({design.response})")
        names.append(design.response)
        within = reduce_rows([*columns, design.y], names, model.fixed).values.T
        data = observed.remove(within)
        r, k = triangle(data.T), len(design.columns)
        lost = np.abs(r.diagonal()) <= 10 * TOLERANCE * np.linalg.norm(within, axis=1)
        if lost.any():
            raise ModelError(
                f"The averages absorb {listing([names[j] for j in np.flatnonzero(lost)])}, alone "
                "or with the regressors before it. A variable that is the same for all units in a "
                "period is a common factor itself: list it in csa() and not among the regressors."
            )
        to_values = np.eye(len(model.parameters))
        if k:
            to_values[:k, :k] = linalg.solve_triangular(r[:k, :k], np.eye(k))
            data[:k] = to_values[:k, :k].T @ data[:k]
        return cls(model, observed, data, to_values)

    @property
    def by_time(self) -> bool:
        return "time" in self.model.fixed.roles

    @property
    def centred(self) -> bool:
        """Whether the units' mean error is lost, to time effects or to the response's average."""
        common = self.model.design.common
        return self.by_time or (common is not None and common.response)

    @property
    def spatial(self) -> list[tuple[int, SpatialLag]]:
        """The positions of λ and ρ, with their weights."""
        lags = [lag for lag in (self.model.lag, self.model.errors.weights) if lag is not None]
        return list(enumerate(lags, start=len(self.model.design.columns)))

    @cached_property
    def _lagged(self) -> Floats:
        assert self.model.errors.weights is not None
        return self.model.errors.weights.lag(self.data.T).T

    def grid(self, values: Floats) -> Floats:
        panel = self.observed.panel
        return values.reshape(*values.shape[:-1], panel.n_periods, panel.n_units)

    def ones(self, x: Floats) -> tuple[Floats, Floats]:
        """(I − ρW)1, the direction of time effects among the innovations, and W1."""
        ones, lag = np.ones(self.observed.panel.n_units), self.model.errors.weights
        if lag is None:
            return ones, 0 * ones
        sums = lag.period.lag(ones)
        return ones - x[-1] * sums, sums

    def combination(self, x: Floats) -> Floats:
        """The weights of ``data`` in y − λWy − Xβ."""
        return np.append(-x[: len(self.data) - 1], 1.0)

    def at(self, x: Floats, r: int) -> Point:
        weights = self.combination(x)
        if self.model.errors.weights is None:
            errors, slopes, lagged = weights @ self.data, self.data[:-1], None
        else:
            errors, slopes, lagged = self._filtered(x, weights)
        components, regressors = None, slopes
        if r:
            E, Z = self.grid(errors), self.grid(slopes)
            components, hessian = _principal(E, Z, r)
            F, C = components.factors, components.loadings
            errors = (E - F @ (F.T @ E)).ravel()
            Z = Z - F @ (F.T @ Z)
            Z -= (Z @ C) @ C.T
            regressors = Z.reshape(slopes.shape)
        curvature = regressors @ regressors.T
        cross = np.zeros_like(curvature)
        if lagged is not None:
            cross[-1, :-1] = cross[:-1, -1] = lagged @ errors
        curvature += cross
        hessian = hessian + cross if r else curvature
        ssr = float(errors @ errors)
        return Point(x, errors, ssr, slopes, regressors, curvature, hessian, components)

    def _filtered(self, x: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
        """E, −∂E/∂x and ∂²E/∂ρ∂(β, λ), with time effects fitted by GLS."""
        lagged = self._lagged
        filtered = self.data - x[-1] * lagged
        if self.by_time:
            ones, sums = self.ones(x)
            effects = (self.grid(filtered) @ ones / (ones @ ones))[..., None]
            filtered -= (effects * ones).reshape(filtered.shape)
            lagged = lagged - (effects * sums).reshape(filtered.shape)
        errors = weights @ filtered
        filtered[-1] = weights @ lagged
        if self.by_time:
            filtered[-1] -= np.outer(self.grid(filtered[-1]) @ ones, ones).ravel() / (ones @ ones)
        return errors, filtered, lagged[:-1]


def _principal(E: Floats, Z: Floats, r: int) -> tuple[Components, Floats]:
    """The first r components, from the Gram matrix of the shorter side, and half SSR's Hessian.

    That follows from the second-order perturbation of the Gram matrix's eigenvalues.
    """
    if flipped := E.shape[0] > E.shape[1]:
        E, Z = E.T, Z.swapaxes(1, 2)
    spectrum, vectors = np.linalg.eigh(E @ E.T)
    spectrum, vectors = spectrum[::-1].clip(min=0.0), vectors[:, ::-1]
    if spectrum[r] <= 1e-14 * spectrum[0]:
        raise ModelError(
            f"{r} factors leave nothing of the response to explain, so the likelihood has no "
            "maximum. Use fewer."
        )
    top, rest, sizes = vectors[:, :r], vectors[:, r:], np.sqrt(spectrum[:r])
    other, along = E.T @ top, Z.swapaxes(1, 2) @ top
    gaps = np.maximum(spectrum[:r] - spectrum[r:, None], 1e-14 * spectrum[0])
    turns = rest.T @ (Z @ other + E @ along) / np.sqrt(gaps)
    hessian = inner(Z) - inner(along) - inner(turns)
    factors, loadings = (other / sizes, top) if flipped else (top, other / sizes)
    return Components(factors, loadings, sizes, spectrum), hessian


def inner(stack: Floats) -> Floats:
    """The inner products of a stack of matrices."""
    flat = stack.reshape(len(stack), stack.shape[1] * stack.shape[2])
    return flat @ flat.T
