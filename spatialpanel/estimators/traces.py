"""The part of the information matrix that comes from the covariance of y.

With Ω_λ = GΩ + ΩG′ and Ω_σ = Ω (for log σ²), every entry is ½ tr(Ω⁻¹Ω_i Ω⁻¹Ω_j), summed over
the strata. With ``correction="auto"``, Π stands in place of Ω⁻¹. Parameters are ordered as λ
(if any), θ, log σ².
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from spatialpanel._typing import Floats
from spatialpanel.estimators.axes import Axis
from spatialpanel.estimators.gram import is_scalar, scalar
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.mixed import Mixed
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.probes import signed_probes
from spatialpanel.estimators.probing import effect_probes, row_colours
from spatialpanel.estimators.strata import Covariance
from spatialpanel.linalg import SpatialFilter

Map = Callable[[Floats], Floats]

_STEP = 1e-4


def spatial_derivative(lag: SpatialLag, value: float, apply: Map, v: Floats) -> Floats:
    """(GΩ + ΩG′)v."""
    return lag.multiply(value, apply(v)) + apply(lag.multiply(value, v, transpose=True))


def difference(above: Map, below: Map, width: float, v: Floats) -> Floats:
    return (above(v) - below(v)) / width


def neighbours(theta: Floats, j: int, axis: Axis) -> tuple[Floats, Floats, float]:
    """θ a small step up and down its j-th axis, and the distance between the two."""
    x = axis.coordinate(float(theta[j]))
    above, below = theta.copy(), theta.copy()
    above[j], below[j] = axis.value(x + _STEP), axis.value(max(x - _STEP, axis.limits[0]))
    return above, below, float(above[j] - below[j])


def covariance_derivatives(
    model: Model, lam: float, theta: Floats, axes: Sequence[Axis], covariance: Covariance
) -> list[Map]:
    """Ω_j on all rows, for λ and θ."""
    found: list[Map] = []
    if model.lag is not None:
        found.append(partial(spatial_derivative, model.lag, lam, covariance.apply))
    for j, axis in enumerate(axes):
        *ends, width = neighbours(theta, j, axis)
        above, below = (model.errors.at(end).apply for end in ends)
        found.append(partial(difference, above, below, width))
    return found


class Traces:
    """The variance of the quadratic parts of the scores, and minus their expected Hessian."""

    def __init__(
        self, model: Model, lam: float, theta: Floats, axes: Sequence[Axis], at: Covariance
    ) -> None:
        self._model, self._lam, self._theta, self._axes, self._at = model, lam, theta, axes, at
        self._first = int(model.lag is not None)
        self._order = self._first + len(theta) + 1
        #: In strata, ψ first stands for the scale of the remainder errors; see ``_serial``.
        self._psi = model.errors.position("psi") if at.layout.serial else None

    def compute(self) -> tuple[Floats, Floats]:
        restricted = self._model.restricted
        each: dict[int, tuple[Floats, Floats]] = {}
        parts = []
        for index, stratum in enumerate(self._at.strata):
            if restricted and stratum.absorbed:
                parts.append((np.zeros((self._order,) * 2), np.zeros(self._order)))
                continue
            if id(stratum.model) not in each:
                each[id(stratum.model)] = self._stratum(index)
            parts.append(each[id(stratum.model)])
        rates, rest = self._serial([traces for traces, _ in parts])
        variance, gap = rest, np.zeros(self._order)
        for stratum, (traces, extra), rate in zip(self._at.strata, parts, rates, strict=True):
            variance = variance + stratum.copies * rate[:, None] * traces * rate
            gap += stratum.copies * extra * rate
        hessian = variance.copy()
        hessian[0] += gap
        return variance, hessian

    def _stratum(self, index: int) -> tuple[Floats, Floats]:
        mixed = self._at.strata[index].model
        traces, soaks = (
            self._closed_form(mixed),
            self._model.restricted and mixed.layer.D is not None,
        )
        derivatives = self._derivatives(index) if traces is None or soaks else []
        if traces is None and self._is_outside(mixed):
            traces = self._probed_outside(mixed)
        elif traces is None:
            traces = self._probed(mixed, derivatives)
        if not soaks:
            return traces, np.zeros(self._order)
        soaked, gap = self._effects(mixed, derivatives)
        return traces - soaked, gap

    def _derivatives(self, index: int) -> list[Map]:
        """Ω_i for each parameter. Differences of Ω spare each process its own derivative."""
        mixed, errors = self._at.strata[index].model, self._model.errors
        layer, found = mixed.layer, list[Map]()
        if self._first:
            found.append(partial(spatial_derivative, self._model.layer_lag, self._lam, mixed.apply))
        outermost = layer.filtered and all(term.spatial == "same" for term in layer.random)
        for j, axis in enumerate(self._axes):
            if j == self._psi:
                bare = replace(mixed.theta, phi=(0.0,) * len(mixed.theta.phi))
                found.append(Mixed(layer, bare).apply)
            elif j < len(mixed.theta.phi) and all(t.spatial == "none" for t in layer.random):
                found.append(partial(mixed.variance_slope, j))
            elif outermost and j == errors.position("rho"):
                rho = mixed.theta.rho
                found.append(partial(spatial_derivative, layer.space.lag, rho, mixed.apply))
            else:
                *ends, width = neighbours(self._theta, j, axis)
                above, below = (errors.at(end).strata[index].model.apply for end in ends)
                found.append(partial(difference, above, below, width))
        return [*found, mixed.apply]

    def _closed_form(self, mixed: Mixed) -> Floats | None:
        """Where Ω is a multiple of I but for a filter in λ's own W, traces of G give it all."""
        layer = mixed.layer
        if not is_scalar(layer) or any(term.role == "time" for term in layer.random):
            return None
        filters = [(0, self._model.layer_lag, self._lam)] if self._first else []
        if layer.filtered:
            filters.append((self._first + len(mixed.theta.phi), layer.space.lag, mixed.theta.rho))
        if len({lag for _, lag, _ in filters}) > 1:
            return None
        rate = np.zeros(self._order)  # Ω_i = rate_i Ω
        rate[-1] = 1.0
        for term in layer.random:
            rate[self._first + term.slot] = mixed.loading / scalar(mixed)
        if self._psi is not None:
            rate[self._first + self._psi] = 1.0 / scalar(mixed)
        traces = 0.5 * layer.space.size * rate[:, None] * rate
        for j, lag, value in filters:
            _, f1, f2 = lag.derivatives(value)
            traces[j] = traces[:, j] = -f1 * rate
            if len(filters) == 1:
                traces[j, j] = lag.total(partial(SpatialFilter.gram_trace, lam=value)) - f2
        if len(filters) == 2:
            (i, lag, lam), (j, _, rho) = filters
            traces[np.ix_([i, j], [i, j])] = self._commuting(lag, lam, rho)
        return traces

    def _commuting(self, lag: SpatialLag, lam: float, rho: float) -> Floats:
        """tr GH + tr G′H = 2 tr GH + ½ tr (G − G′)′(H − H′), for G and H at λ and at ρ.

        The first term is exact, since (λ − ρ)GH = G − H. Only the small second one is probed,
        which matters because λ and ρ are often nearly collinear.
        """
        (_, f1, f2), (_, g1, g2) = lag.derivatives(lam), lag.derivatives(rho)
        close = abs(lam - rho) < 1e-4 * lag.room(lam)
        cross = (f2 + g2) / 2 if close else (f1 - g1) / (lam - rho)
        z = signed_probes(row_colours(self._model, False), self._model.seed)
        skew = [lag.multiply(v, z) - lag.multiply(v, z, transpose=True) for v in (lam, rho)]
        return _products(skew, skew) / 2 - 2 * np.array([[f2, cross], [cross, g2]])

    def _probed(self, mixed: Mixed, derivatives: list[Map]) -> Floats:
        across = bool(mixed.layer.random) or mixed.layer.space.serial is not None
        z = signed_probes(row_colours(self._model, across), self._model.seed)
        # Probing the filtered errors gives the same traces from matrices that decay faster.
        first, last = mixed.unfilter(z), mixed.filter(z, transpose=True)
        solved = mixed.solve(first)
        left = [*(d(solved) for d in derivatives[:-1]), first]
        right = [*(mixed.solve(d(last)) for d in derivatives[:-1]), last]
        traces = 0.5 * _products(left, right)
        return (traces + traces.T) / 2

    def _is_outside(self, mixed: Mixed) -> bool:
        """Whether θ is ρ and the variances of effects that lie outside the errors' filter."""
        layer = mixed.layer
        plain = layer.filtered and layer.space.white and not self._first and self._psi is None
        outside = all(term.spatial == "none" for term in layer.random)
        return plain and outside and len(self._axes) == len(mixed.theta.phi) + 1

    def _probed_outside(self, mixed: Mixed) -> Floats:
        """``_probed`` for the filtered errors, where LΩ_ρL′ = G + G′ spares most of the solves."""
        lag, rho = mixed.layer.space.lag, mixed.theta.rho
        z = signed_probes(row_colours(self._model, bool(mixed.layer.random)), self._model.seed)

        def slopes(v: Floats) -> list[Floats]:
            back = mixed.filter(v, transpose=True)
            phis = (mixed.variance_slope(j, back) for j in range(len(mixed.theta.phi)))
            return [*map(mixed.filter, phis), spatial_derivative(lag, rho, np.asarray, v)]

        left = [*slopes(mixed.solve_inner(z)), z]
        right = [*map(mixed.solve_inner, slopes(z)), z]
        traces = 0.5 * _products(left, right)
        return (traces + traces.T) / 2

    def _effects(self, mixed: Mixed, derivatives: list[Map]) -> tuple[Floats, Floats]:
        """What Π takes from the traces, and by how much λ's row of the Hessian exceeds them.

        With P = DK⁻¹D′Ω⁻¹ the excess is tr(ΠGPΩ_j). It vanishes where W maps the span of D into
        itself; elsewhere the centred score is no likelihood's, and needs a sandwich.
        """
        z = effect_probes(self._model)
        spread = mixed.layer.spread(z)
        first, last = mixed.through_effects(z)[0], mixed.solve(spread)
        left = [d(first) for d in derivatives]
        right = [mixed.solve(v) + mixed.project(v) for v in (d(last) for d in derivatives)]
        soaked = 0.5 * _products(left, right)
        gap = np.zeros(self._order)
        if self._first:
            lag = self._model.layer_lag
            left[0] = mixed.apply(lag.multiply(self._lam, first, transpose=True))
            gap = _products(left, [mixed.project(lag.multiply(self._lam, spread))])[:, 0]
        return (soaked + soaked.T) / 2, gap

    def _serial(self, traces: list[Floats]) -> tuple[list[Floats], Floats]:
        """Turn the scale of the remainder S into ψ, for which Ω_ψ = H ⊗ S with H = C V_ψ C′.

        Within a stratum, the mean diagonal of H acts as a change of scale. The rest of H links
        different strata, and adds to ψ's own entry alone.
        """
        rates = [np.ones(self._order) for _ in traces]
        rest = np.zeros((self._order,) * 2)
        serial = self._at.layout.serial
        if serial is None or self._psi is None:
            return rates, rest
        j, psi = self._first + self._psi, self._at.theta.psi
        above, below, width = neighbours(self._theta, self._psi, self._axes[self._psi])
        slope = serial.covariance(above[self._psi]) - serial.covariance(below[self._psi])
        H = serial.root(psi) @ (serial.root(psi) @ slope.toarray()).T / width
        trace, squares, copies = np.trace(H), (H**2).sum(), self._at.strata[0].copies
        if len(traces) == 2:
            column = H @ self._at.direction
            rates[1][j] = corner = column @ self._at.direction
            edge = column @ column - corner**2
            trace, squares = trace - corner, squares - corner**2 - 2 * edge
            rest[j, j] = 2 * edge * traces[1][j, -1]
        rates[0][j] = trace / copies
        rest[j, j] += (squares - trace**2 / copies) * traces[0][j, j]
        return rates, rest


def _products(left: Sequence[Floats], right: Sequence[Floats]) -> Floats:
    return np.array([[np.einsum("ij,ij->", a, b) for b in right] for a in left])
