"""Quasi-ML with a λ, slopes and a variance for each unit (Aquaro, Bailey and Pesaran 2021).

    y_it = λ_i (W y_t)_i + x_it′β_i + ε_it,    Var ε_it = σ_i²

With β_i and σ_i² concentrated out, ℓ = Σ_t log|I − ΛW_t| − Σ_i (T_i/2) log SSR_i(λ_i) + const.
Its score has mean zero at any T if the regressors are strictly exogenous, so the unit's other
coefficients cost only degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spatialpanel._typing import Booleans, Floats
from spatialpanel.estimators.unitwise.blocks import transposed
from spatialpanel.estimators.unitwise.coefficients import UnitCoefficients
from spatialpanel.estimators.unitwise.columns import UnitColumns
from spatialpanel.estimators.unitwise.equality import null_text
from spatialpanel.estimators.unitwise.filters import REACH, limit, unit_filters
from spatialpanel.estimators.unitwise.regressions import UnitRegressions
from spatialpanel.inference import HypothesisTest, chi_squared_test
from spatialpanel.progress import step

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class Peak:
    lams: Floats  #: for each unit
    ssr: Floats
    value: float  #: ℓ without its constants
    converged: bool
    bound: Booleans  #: which λ_i are at an end of their range


class Surface:
    """ℓ when the columns ``common`` of the regressions have one coefficient for all units.

    Its argument x holds those coefficients, and then λ_i for each unit or, if Wy is among the
    common columns, one λ.
    """

    def __init__(
        self, columns: UnitColumns, regressions: UnitRegressions, common: Sequence[int] = ()
    ) -> None:
        model, last = columns.model, regressions.size - 1
        assert model.lag is not None
        self._lag, self._periods, self._one = model.lag, regressions.left, last in common
        self.filters, self._end = unit_filters(model.lag, model.design.panel), limit(model.lag)
        kept = [*(j for j in common if j != last), last, last + 1]
        free = [j for j in range(last) if j not in kept]
        r = np.asarray(np.linalg.qr(regressions.triangles[..., free + kept], mode="r"))
        self._r, self._k = r[:, len(free) :, len(free) :], len(kept) - 2
        if self._k:  # Only the span of the common columns matters.
            slopes = self._r[..., : self._k]
            slopes[:] = np.linalg.qr(slopes.reshape(-1, self._k))[0].reshape(slopes.shape)

    def _lams(self, x: Floats) -> Floats:
        return np.broadcast_to(x[self._k :], len(self._r))

    def _errors(self, x: Floats) -> Floats:
        r, k = self._r, self._k
        return r[..., -1] - r[..., :k] @ x[:k] - r[..., k] * self._lams(x)[:, None]

    def value(self, x: Floats) -> float:
        logdet = sum(len(f.periods) * f.factor(self._lams(x)).logdet for f in self.filters)
        return float(logdet - self._periods @ np.log((self._errors(x) ** 2).sum(axis=1)) / 2)

    def derivatives(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The gradient, minus the Hessian, and a positive scale for the latter's diagonal."""
        e, columns, k = self._errors(x), self._r[..., :-1], self._k
        ssr = (e**2).sum(axis=1)
        weight, cross = self._periods / ssr, np.einsum("iab,ia->ib", columns, e)
        gram = weight[:, None, None] * (transposed(columns) @ columns)
        own = gram - (2 * weight / ssr)[:, None, None] * cross[:, :, None] * cross[:, None]
        slope, bend = self._jacobian(self._lams(x))
        gradient = self._gathered(weight[:, None] * cross)
        gradient[k:] += slope
        curvature = np.zeros((len(x), len(x)))
        curvature[:k, :k] = own[:, :k, :k].sum(axis=0)
        curvature[k:, :k] = self._over_lams(own[:, k, :k])
        curvature[:k, k:] = curvature[k:, :k].T
        curvature[k:, k:] = bend + np.diag(self._over_lams(own[:, k, k]))
        return gradient, curvature, self._gathered(gram.diagonal(axis1=1, axis2=2))

    def _over_lams(self, values: Floats) -> Floats:
        return values.sum(axis=0, keepdims=True) if self._one else values

    def _gathered(self, values: Floats) -> Floats:
        return np.append(values[:, :-1].sum(axis=0), self._over_lams(values[:, -1]))

    def _jacobian(self, lams: Floats) -> tuple[Floats, Floats]:
        if self._one:
            _, slope, bend = self._lag.derivatives(float(lams[0]))
            return np.array([slope]), np.array([[-bend]])
        slope, bend = np.zeros(len(lams)), np.zeros((len(lams), len(lams)))
        for f in self.filters:
            G = f.multiplier(lams)
            slope[f.units] -= len(f.periods) * G.diagonal()
            cells = np.s_[:] if len(G) == len(lams) else np.ix_(f.units, f.units)
            bend[cells] += len(f.periods) * G * G.T
        return slope, bend

    def climb(self, lams: Floats) -> Peak:
        """Projected Newton ascent, from these λ_i."""
        x = np.append(np.zeros(self._k), lams.mean() if self._one else lams)
        x[: self._k] = np.einsum("iab,ia->b", self._r[..., : self._k], self._errors(x))
        end = np.where(np.arange(len(x)) < self._k, np.inf, REACH * self._end)
        value, gain = self.value(x), np.inf
        for count in range(_MOST_STEPS):
            step(f"a lambda for each unit, step {count + 1}")
            gradient, curvature, scale = self.derivatives(x)
            free, move = (np.abs(x) < end) | (gradient * x < 0), np.zeros(len(x))
            if free.any():
                factor = definite(curvature[np.ix_(free, free)], scale[free])[0]
                move[free] = linalg.cho_solve(factor, gradient[free])
            gain, rounding = float(gradient @ move), 1e-13 * abs(value)
            for _ in range(40):
                trial = np.clip(x + move, -end, end)
                if (height := self.value(trial)) >= value - rounding:
                    x, value = trial, height
                    break
                move /= 2
            if gain < 1e-8 + rounding:
                break
        ssr, bound = (self._errors(x) ** 2).sum(axis=1), np.abs(self._lams(x)) >= end[-1]
        return Peak(self._lams(x).copy(), ssr, value, gain < 1e-4, bound)


def definite(curvature: Floats, scale: Floats) -> tuple[tuple[Floats, bool], bool]:
    """Its Cholesky factor, after adding as much of ``scale`` to the diagonal as that takes; and
    whether it took none."""
    ridge = 0.0
    while True:
        try:
            return linalg.cho_factor(curvature + np.diag(ridge * scale)), not ridge
        except np.linalg.LinAlgError:
            ridge = max(4 * ridge, 0.01)


def sandwich(
    columns: UnitColumns, regressions: UnitRegressions, surface: Surface, peak: Peak, counted: bool
) -> tuple[UnitCoefficients, bool]:
    """The coefficients with H⁻¹JH⁻¹, where J sums the outer products of the periods' scores; and
    whether H was positive definite.

    The error is Σ_t H⁻¹s_t, and these terms are kept in place of the covariance. With β_i and
    σ_i² partialled out, H is the concentrated curvature, and the score of λ_i is
    ε_it ỹ_it/σ_i² − G_ii − (ε_i′ỹ_i/SSR_i)(ε_it²/σ_i² − 1), where ỹ_i is Wy less its fit on X_i.
    If the degrees of freedom are ``counted``, each term is divided by √(1 − leverage).
    """
    wide, lams, periods, m = columns.wide(), peak.lams, regressions.left, regressions.size - 1
    root, R = regressions.root[:, :m, :m], regressions.triangles
    Q, lean = wide[..., :m] @ root, (root @ R[:, :m, m : m + 1])[..., 0]
    rest = wide[..., m:] - Q @ R[:, :m, m:]
    lagged, variances = rest[..., 0], (peak.ssr / periods)[:, None]
    e = rest[..., 1] - lams[:, None] * lagged
    present, diagonal = np.zeros((2, *e.shape))
    for f in surface.filters:
        cells = np.ix_(f.units, f.periods)
        present[cells], diagonal[cells] = 1.0, f.multiplier(lams).diagonal()[:, None]
    tilt = ((e * lagged).sum(axis=1) / peak.ssr)[:, None]
    excess = e**2 / variances - present
    scores = e * lagged / variances - diagonal - tilt * excess
    # At an end of its range a λ_i has a score that is not zero.
    scores -= present * (scores.sum(axis=1) / periods)[:, None]
    stretch, inflate = np.ones(e.shape), np.ones(len(e))
    if counted:
        leverage = (Q**2).sum(axis=2) + (lagged / R[:, m, m, None]) ** 2
        stretch, inflate = np.maximum(1 - leverage, 1e-8) ** -0.5, periods / regressions.dof
    _, curvature, scale = surface.derivatives(lams)
    factor, regular = definite(curvature, scale)
    of_lam = linalg.cho_solve(factor, scores * stretch)[:, None]
    of_beta = root @ transposed(Q * (e * stretch)[..., None]) - lean[..., None] * of_lam
    of_variance = variances * (excess * stretch / periods[:, None] - 2 * tilt * of_lam[:, 0])
    beta, skip = (root @ R[:, :m, -1:])[..., 0] - lams[:, None] * lean, columns.skip
    found = UnitCoefficients(
        values=np.column_stack([beta[:, skip:], lams]),
        levels=beta[:, :skip],
        variances=variances[:, 0] * inflate,
        variance_errors=np.linalg.norm(of_variance, axis=1) * inflate,
        dof=regressions.dof,
        shared=np.concatenate([of_beta[:, skip:], of_lam], axis=1),
    )
    return found, regular


def equality_test(
    columns: UnitColumns,
    regressions: UnitRegressions,
    peak: Peak,
    tested: Sequence[int],
    names: Sequence[str],
) -> HypothesisTest:
    """The likelihood ratio against the fit with these columns' coefficients common to all units.

    T periods cannot estimate the sandwich of N coefficients, so there is no Wald test. The ratio
    has Bartlett's factor for k restrictions on a regression, (dof + k/2 − 1)/T, without which
    its bias would add up over the units.
    """
    small, k = Surface(columns, regressions, tested).climb(peak.lams), len(tested)
    factor = float(np.mean(regressions.left / (regressions.dof + k / 2 - 1)))
    ratio = 2 * (peak.value - small.value)
    notes = [f"It is the ratio {ratio:.6g} over Bartlett's factor."]
    if not (small.converged and peak.converged):
        notes.append("A search did not converge, so the test is unreliable.")
    df, null = (len(peak.lams) - 1) * k, null_text(names)
    return chi_squared_test("Likelihood ratio", null, ratio / factor, df, notes=tuple(notes))
