"""The likelihood of a system, and its highest peak (Anselin, Le Gallo and Jayet 2008, §4.1).

    ℓ = −(nG/2)(log 2π + 1) − (n/2) log|Σ̂| + Σ_g log|I − λ_g W| + Σ_g log|I − ρ_g M|

Σ is concentrated out, and Newton's method moves all other parameters at once. As for one
equation, it runs on cheap curves for the log-determinants, which are then made exact at the peak.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np

from spatialpanel._typing import Booleans, Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.algebra import independent
from spatialpanel.estimators.axes import Interval
from spatialpanel.estimators.jacobian import Jacobian, lag_jacobian
from spatialpanel.estimators.moments.iv import REDUNDANT
from spatialpanel.estimators.search import Peak
from spatialpanel.estimators.strata import Covariance
from spatialpanel.estimators.system.columns import Columns, Stacked, norms
from spatialpanel.estimators.system.equations import SINGULAR, System, precision_of
from spatialpanel.estimators.system.layer import Layer
from spatialpanel.progress import step

_MOST_STEPS, _MOST_ROUNDS, _PATIENCE = 200, 40, 8
#: Logits of a spatial parameter's place in its range: near an end, and at it.
_NEAR, _EDGE = 5.0, 10.0


@dataclass(frozen=True, eq=False)
class Solution:
    values: Floats
    innovations: Floats  #: a column for each equation, on the rows of `Columns`
    llf: float
    converged: bool
    boundary: tuple[str, ...]
    rivals: tuple[tuple[float, Floats], ...]  #: other peaks, as ℓ and the values


def maximise(system: System, columns: Columns, start: Floats | None = None) -> Solution:
    if system.covariance == "free":
        _check_bounded(system, columns)
    for wide in (False, True):
        surface = _Surface(system, columns, wide)
        peaks = surface.peaks(start)
        # The cheap range may end before a pole, and what is lost lies beyond its ends.
        if all(np.abs(surface.logits(peak.x)).max(initial=0.0) < _NEAR for peak in peaks):
            break
    best, spatial = peaks[0], system.parts.parameters[surface.first :]
    at_edge = zip(spatial, np.abs(surface.logits(best.x)) > _EDGE, strict=True)
    return Solution(
        values=best.x,
        innovations=surface.innovations(best.x),
        llf=best.value,
        converged=best.converged,
        boundary=tuple(p.name for p, edge in at_edge if edge),
        rivals=tuple((p.value, p.x) for p in peaks if p.converged and p.value < best.value - 1e-3),
    )


def _check_bounded(system: System, columns: Columns) -> None:
    """ℓ is infinite if some Σ a_g ε_g can be made zero: n equations, whose unknowns are a, the
    span of the equations' own columns, and the other parameters."""
    holders = np.bincount(np.concatenate(columns.places))
    own = [
        b[:, :-1][:, holders[at] == 1] for b, at in zip(columns.plain, columns.places, strict=True)
    ]
    values = np.hstack([*own, *(block[:, -1:] for block in columns.plain)])
    kept = independent(values, range(values.shape[1]), REDUNDANT * norms(values))
    rank = sum(j < values.shape[1] - system.size for j in kept)
    needed = rank + int((holders > 1).sum()) + system.count("error") + system.size
    rows = system.models[0].design.panel.n_rows - system.models[0].fixed.rank
    if rows < needed:
        raise ModelError(
            f"With {system.size} equations and these terms, {rows:,} rows in each are too few: the "
            "coefficients can make the covariance singular, so the likelihood has no maximum. Use "
            "fewer equations, SUR(equal='slopes') or SUR(covariance='diagonal')."
        )
    if len(kept) < rank + system.size:
        raise ModelError(SINGULAR)


@dataclass(frozen=True, eq=False)
class _Term:
    """One equation's log-Jacobian in one parameter."""

    position: int
    jacobian: Jacobian
    omega: Covariance  #: read only by the adjusted Jacobian, which goes without spatial errors


def _terms(system: System, wide: bool) -> Iterator[_Term]:
    for model, places in zip(system.models, system.parts.places, strict=True):
        layer, M = Layer(model), model.errors.weights
        share = layer.copies / model.design.panel.n_periods if layer.separable else 1.0
        omega = model.errors.at([0.0] * system.filtered)
        if (jacobian := lag_jacobian(model, wide, share)) is not None:
            yield _Term(int(places[len(model.design.columns)]), jacobian, omega)
        if M is not None:
            jacobian = Jacobian(M, wide, share, layer.copies * layer.centred)
            yield _Term(int(places[-1]), jacobian, omega)


class _Surface:
    """ℓ as a function of all parameters but Σ. The spatial ones are those from ``first`` on."""

    def __init__(self, system: System, columns: Columns, wide: bool) -> None:
        self.system, self.columns, self.terms = system, columns, list(_terms(system, wide))
        self.first, self.count = system.count("regressor"), len(system.parts.parameters)
        ends = [
            [term.jacobian.axis for term in self.terms if term.position == j]
            for j in range(self.first, self.count)
        ]
        self.axes = [Interval(max(a.lower for a in e), min(a.upper for a in e)) for e in ends]
        self.lower, self.upper = np.array([(a.lower, a.upper) for a in self.axes]).reshape(-1, 2).T

    def logits(self, x: Floats) -> Floats:
        return np.asarray(np.log((x[self.first :] - self.lower) / (self.upper - x[self.first :])))

    def innovations(self, x: Floats) -> Floats:
        return self.columns.combine(self.columns.filtered(self.system, x), x)

    def gaussian(self, x: Floats) -> float:
        system = self.system
        logdet = np.linalg.slogdet(system.sigma(self.innovations(x)))[1]
        return float(-system.n / 2 * (system.size * (np.log(2 * np.pi) + 1) + logdet))

    def __call__(self, x: Floats) -> float:
        return self.gaussian(x) + sum(t.jacobian.curve(x[t.position]) for t in self.terms)

    def peaks(self, start: Floats | None) -> list[Peak]:
        """Local maxima on exact log-determinants, the highest first."""
        found = [self._from(np.zeros(self.count) if start is None else start)]
        if self.system.lagged and self.system.filtered:
            found += self._rivals(found[0])
        distinct: list[Peak] = []
        for peak in sorted(found, key=lambda p: -p.value):
            if not any(
                np.allclose(self.logits(peak.x), self.logits(p.x), 0, 1e-2) for p in distinct
            ):
                distinct.append(peak)
        floor = distinct[0].value - 10.0 - 0.002 * self.system.n
        return sorted(
            (self.polish(p) for p in distinct[:3] if p.value > floor), key=lambda p: -p.value
        )

    def _rivals(self, best: Peak) -> list[Peak]:
        """λ and ρ can trade places: in all equations at once, and then in each in turn, until a
        whole round finds nothing higher."""
        system, high = self.system, 0.7 * self.upper.min()
        pairs = [at[-2:] for at, m in zip(system.parts.places, system.models, strict=True) if m.lag]
        lams, rhos = np.unique(pairs, axis=0).T
        moves = [(best.x[rhos], best.x[lams]), (high, -high / 2), (-high / 2, high)]
        found = [self._from(best.x, (lams, lam), (rhos, rho)) for lam, rho in moves]
        best, idle = max([best, *found], key=lambda p: p.value), 0
        for lam, rho in cycle(zip(lams, rhos, strict=True)):
            if idle == len(lams):
                break
            # The other peak has the other order, and may be far off even where the two are close.
            gap = np.copysign(max(abs(best.x[lam] - best.x[rho]), high), best.x[lam] - best.x[rho])
            middle = (best.x[lam] + best.x[rho]) / 2
            found.append(self._from(best.x, (lam, middle - gap / 2), (rho, middle + gap / 2)))
            best, idle = (found[-1], 0) if found[-1].value > best.value + 1e-3 else (best, idle + 1)
        return found

    def _from(self, x: Floats, *changes: tuple[Any, Any]) -> Peak:
        """The peak above x, with other values at some positions."""
        x = x.copy()
        for positions, values in changes:
            x[positions] = values
        x[self.first :] = x[self.first :].clip(0.98 * self.lower, 0.98 * self.upper)
        return self.climb(self._with_slopes(x))

    def _with_slopes(self, x: Floats) -> Floats:
        """The spatial parameters of x, with β by least squares."""
        columns, x = self.columns, x.copy()
        x[: self.first] = 0.0
        blocks = columns.filtered(self.system, x)
        places = [at[at < self.first] for at in columns.places]
        regressors = [block[:, : len(at)] for block, at in zip(blocks, places, strict=True)]
        stacked = Stacked(regressors, places, self.first, columns.scale)
        x[: self.first] = stacked.linear(np.diag(columns.scale**-2.0))(columns.combine(blocks, x))
        return x

    def polish(self, peak: Peak) -> Peak:
        """Make the curves exact at the peak and climb again, until it stays put."""
        settled = not self.terms
        for done in range(0 if settled else _MOST_ROUNDS):
            step("refining on exact log-determinants")
            for term in self.terms:
                if done == _PATIENCE:
                    term.jacobian.sharpen(term.omega)
                term.jacobian.anchor(float(peak.x[term.position]), term.omega)
            before, peak = self.logits(peak.x), self.climb(peak.x)
            # An anchored curve is right to second order, so a move of d leaves an error of d².
            if settled := bool(np.abs(self.logits(peak.x) - before).max() < 2e-4):
                break
        heights = (t.jacobian.height(float(peak.x[t.position]), t.omega) for t in self.terms)
        return Peak(peak.x, self.gaussian(peak.x) + sum(heights), peak.converged and settled)

    def climb(self, x: Floats) -> Peak:
        value = self(x)
        for _ in range(_MOST_STEPS if self.count else 0):
            step("searching the likelihood")
            move, gain = self._ascent(x)
            # No step goes more than nine tenths of the way to an end of a range.
            spatial = move[self.first :]
            room = np.where(spatial > 0, self.upper, self.lower) - x[self.first :]
            move = move / max(1.0, (spatial / room).max(initial=0.0) / 0.9)
            # So near the peak, the gain may be less than the rounding error of ℓ.
            floor = value - 1e-3 * (gain < 1e-4)
            for _ in range(30):
                if (reached := self(x + move)) >= floor:
                    break
                move /= 3
            else:
                return Peak(x, value, False)
            x, value = x + move, reached
            if gain < 1e-7:
                break
        else:
            return Peak(x, value, not self.count)
        return Peak(x, value, True)

    def _ascent(self, x: Floats) -> tuple[Floats, float]:
        """Newton's step, made uphill where ℓ is not concave, and twice the gain it promises. A
        parameter at an end of its range stays there if the step points beyond."""
        gradient, curvature, inverse = self._derivatives(x)
        logits = self.logits(x)
        held: Booleans = np.zeros(len(logits), dtype=bool)
        free = np.eye(self.count)
        while True:
            values, vectors = np.linalg.eigh(free.T @ curvature @ free)
            slopes = vectors.T @ (free.T @ gradient)
            sizes = slopes / np.maximum(np.abs(values), 1e-8)
            move = inverse @ (free @ (vectors @ sizes))
            move[self.first :][held] = 0.0
            beyond = (np.abs(logits) > _EDGE) & (logits * move[self.first :] > 0)
            if not beyond.any():
                return move, float(slopes @ sizes)
            held |= beyond
            rows = inverse[self.first :][held]
            free = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]

    def _derivatives(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient and minus the Hessian in the coordinates of `Stacked`, and its T⁻¹."""
        system, columns = self.system, self.columns
        filtered = columns.filtered(system, x)
        E = columns.combine(filtered, x)
        precision = precision_of(system.sigma(E))
        weighted = E @ precision
        slopes, bends = self._jacobians(x)
        blocks, rest = [block[:, :-1] for block in filtered], np.diag(bends)
        if system.filtered:
            # −∂ε/∂ρ = Mu, which depends on β and λ in turn.
            Mu = columns.combine(columns.lagged, x)
            blocks = [np.column_stack([block, Mu[:, g]]) for g, block in enumerate(blocks)]
            for g, at in enumerate(system.parts.places):
                cross = weighted[:, g] @ columns.lagged[g][:, :-1]
                rest[at[:-1], at[-1]] += cross
                rest[at[-1], at[:-1]] += cross
        ridge = np.abs(bends[self.first :]) + 1.0
        scale = np.sqrt(system.sigma(E).diagonal())
        stacked = Stacked(blocks, system.parts.places, self.count, scale, ridge)
        L, inverse, V = stacked.loadings, stacked.inverse, stacked.basis.T @ weighted
        gradient = L.T @ V[:, stacked.equation].diagonal() + inverse.T @ slopes
        through_sigma = L.T @ self._through_sigma(stacked, V, E, precision) @ L
        curvature = stacked.normal(precision) - through_sigma + inverse.T @ rest @ inverse
        return gradient, curvature, inverse

    def _through_sigma(self, stacked: Stacked, V: Floats, E: Floats, precision: Floats) -> Floats:
        """The curvature that is lost because Σ̂ follows the parameters; V is basis′EΣ⁻¹."""
        system, across = self.system, V[:, stacked.equation]
        if system.covariance == "free":
            inner = stacked.spread(precision) * (V @ (E.T @ stacked.basis))
            return np.asarray((inner + across * across.T) / system.n)
        pooled = (
            1 / system.size
            if system.covariance == "scalar"
            else stacked.spread(np.eye(system.size))
        )
        return np.asarray(2 * pooled * np.outer(across.diagonal(), across.diagonal()) / system.n)

    def _jacobians(self, x: Floats) -> tuple[Floats, Floats]:
        """The slope of the curves in each parameter, and minus their second derivative."""
        slopes, bends = np.zeros((2, self.count))
        for term in self.terms:
            value, curve = x[term.position], term.jacobian.curve
            h = 1e-4 * min(value - curve.lower, curve.upper - value)
            below, here, above = curve(value - h), curve(value), curve(value + h)
            slopes[term.position] += (above - below) / (2 * h)
            bends[term.position] += (2 * here - above - below) / h**2
        return slopes, bends
