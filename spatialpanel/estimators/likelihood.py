"""The one Gaussian likelihood, and the search for its highest peak.

    ℓ = −(n/2)(log(2π SSR/n) + 1) − ½ log|Ω(θ)| + log|I − λW|,   SSR = u′Π(θ)u

β and σ² are concentrated out. For each θ a compiled kernel finds the best λ from the triangle
of [X, Wy, y], so the numerical search is over θ alone.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._core.likelihood import retriangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Axis, Interval
from spatialpanel.estimators.gram import Reducer
from spatialpanel.estimators.jacobian import AdjustedJacobian, Jacobian, lag_jacobian
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.sample import Sample, reduce_leanly
from spatialpanel.estimators.search import Peak, climb, find_peaks
from spatialpanel.estimators.strata import Covariance
from spatialpanel.linalg import Singular
from spatialpanel.progress import step

_MAX_ROUNDS, _PATIENCE = 60, 8
#: Up to this many units, models with several spatial parameters always get W's exact range.
_WIDE_UNITS = 20_000


@dataclass(frozen=True, eq=False)
class Solution:
    """The likelihood at one of its peaks."""

    model: Model
    sample: Sample
    axes: list[Axis]
    beta: Floats
    lam: float
    theta: Floats
    sigma2: float
    llf: float
    triangle: Floats  #: of [X, Wy, y] under Π
    residuals: Floats
    converged: bool
    boundary: tuple[str, ...]
    rivals: tuple[tuple[float, float, Floats], ...]  #: other peaks, as ℓ, λ and θ

    @cached_property
    def covariance(self) -> Covariance:
        return self.model.errors.at(self.theta)

    def project(self, values: Floats) -> Floats:
        """Π values."""
        if len(self.theta) and values.size:
            return self.covariance.project(values)
        return self.model.weighted(self.residual(values))

    def residual(self, values: Floats) -> Floats:
        """ΩΠ values."""
        if values.size and not _is_demeaning(self.model):
            return self.covariance.residual(values)
        return self.model.fixed.demeaned(values)


def maximise(model: Model) -> Solution:
    design, errors = model.design, model.errors
    columns, names = [design.X], [column.name for column in design.columns]
    if model.lag is not None:
        columns.append(model.lag.lag(design.y))
        names.append(f"W({design.response})")
    columns.append(design.y)
    step("reducing the rows")
    sample = reduce_leanly(columns, [*names, design.response], model.fixed, bool(errors.parameters))
    del columns
    step("analysing the weights")
    spatial = (model.lag is not None) + sum(p.name.startswith("rho") for p in errors.parameters)
    wide = spatial > 1 and design.panel.n_units <= _WIDE_UNITS
    likelihood = Likelihood(model, sample, wide)
    peaks = likelihood.peaks()
    if not wide and likelihood.confined(peaks[0]):
        likelihood = Likelihood(model, sample, wide=True)
        peaks = likelihood.peaks()
    return likelihood.solution(peaks)


@dataclass(frozen=True, eq=False)
class _Polished:
    peak: Peak
    lam: float
    llf: float


class Likelihood:
    """ℓ as a function of the coordinates x of θ."""

    def __init__(self, model: Model, sample: Sample, wide: bool) -> None:
        errors = model.errors
        self.model, self.sample, self.n = model, sample, model.n_effective
        self.axes = errors.axes(wide)
        self._reducer = None
        if self.axes:
            self._reducer = Reducer(errors.layout, sample.values, model.restricted)
        self._reduced: dict[bytes, tuple[Floats | None, float]] = {}
        share = 1.0
        if model.restricted and errors.separable and "unit" in model.fixed.roles:
            share -= 1.0 / model.design.panel.n_periods
        self.lag = lag_jacobian(model, wide, share)
        self._rho = errors.position("rho")
        self.filter = None
        if errors.spec.spatial == "sar" and errors.weights is not None:
            self.filter = Jacobian(errors.weights, wide, share)

    def theta(self, x: Floats) -> Floats:
        return np.array([axis.value(at) for axis, at in zip(self.axes, x, strict=True)])

    def reduced(self, x: Floats) -> tuple[Floats | None, float]:
        """The triangle of [X, Wy, y] under Π, and log|Ω| but for the error filter."""
        key = x.tobytes()
        if key not in self._reduced:
            step(f"searching the likelihood, evaluation {len(self._reduced) + 1}")
            self._reduced[key] = self._reduce(x)
        return self._reduced[key]

    def _reduce(self, x: Floats) -> tuple[Floats | None, float]:
        errors = self.model.errors
        if self._reducer is None:
            if self.model.design.row_weights is None:
                return self.sample.triangle, 0.0
            return self.sample.triangle, errors.at([]).strata[0].model.logdet(self.model.restricted)
        try:
            gram, logdet = self._reducer(errors.unpack(self.theta(x)))
        except (Singular, np.linalg.LinAlgError):
            return None, np.inf  # Ω is singular to working precision: no peak lies here.
        return retriangle(gram, self.sample.triangle), logdet

    def profile(self, x: Floats) -> tuple[float, float]:
        """The best λ at x, and ℓ there up to a constant, on the Jacobians' curves."""
        r, logdet = self.reduced(x)
        if r is None:
            return 0.0, -np.inf
        if self.lag is None:
            lam, value = 0.0, -self.n * float(np.log(abs(r[-1, -1])))
        else:
            lam, value = self.lag.curve.maximise(r, self.n)
        if self.filter is not None and self._rho is not None:
            value += self.filter.curve(self.axes[self._rho].value(x[self._rho]))
        return lam, value - logdet / 2

    def __call__(self, x: Floats) -> float:
        return self.profile(x)[1]

    def peaks(self) -> list[_Polished]:
        """The local maxima on exact log-determinants, the highest first."""
        design, errors = self.model.design, self.model.errors
        if not self.axes:
            return [self._polish(Peak(np.empty(0), 0.0, True))]
        # λ and ρ can trade places, and so can a high ψ and the unit effects.
        cheap, rivals = self._reducer and self._reducer.cheap, self.lag and self._rho is not None
        density = 8 if cheap and rivals else 2 if rivals else 1
        both_ways = errors.spec.serial or errors.effects_process is not None
        found = find_peaks(self, self.axes, density, both_ways)
        if not np.isfinite(found[0].value):
            raise ModelError(
                "The error covariance is singular at every parameter value tried. Check the "
                "weights or coordinates, or use a simpler error structure."
            )
        found = [peak for peak in found if not self._is_pole(peak.x)] or found
        margin = 10.0 + 0.02 * design.panel.n_rows
        polished = [self._polish(p) for p in found[:3] if p.value > found[0].value - margin]
        return sorted(polished, key=lambda p: -p.llf)

    def _is_pole(self, x: Floats) -> bool:
        """Whether ℓ grows without limit at this end of ρ's range.

        It does where Ω turns singular in a direction that the regressors or dummies can absorb,
        as a moving average's may. Any proper peak is then the consistent one, however low.
        """
        j = self._rho
        if j is None or not _at_end(self.axes[j], x[j]) or not isinstance(self.axes[j], Interval):
            return False
        inside = x.copy()
        inside[j] -= np.sign(x[j])
        return self(x) - self(inside) > 0.5

    def _polish(self, peak: Peak) -> _Polished:
        """Make the curves exact at the peak and climb again, until it stays put."""
        lam, errors = self.profile(peak.x)[0], self.model.errors
        # An anchored curve is right to second order, so a move of d leaves an error of d².
        # But b changes with θ, which converges only linearly.
        tolerance = 1e-6 if isinstance(self.lag, AdjustedJacobian) and self.axes else 2e-4
        settled = self.lag is None and self.filter is None
        for done in range(0 if settled else _MAX_ROUNDS):
            step("refining on exact log-determinants")
            covariance = errors.at(self.theta(peak.x))
            if self.lag is not None:
                if done == _PATIENCE:
                    self.lag.sharpen(covariance)
                self.lag.anchor(lam, covariance)
            if self.filter is not None:
                self.filter.anchor(covariance.theta.rho, covariance)
            before = self._spatial(lam, peak.x)
            peak = climb(self, self.axes, peak.x, peak.centre) if self.axes else peak
            lam = self.profile(peak.x)[0]
            if np.abs(self._spatial(lam, peak.x) - before).max() < tolerance:
                settled = True
                break
        return _Polished(
            Peak(peak.x, peak.value, peak.converged and settled), lam, self._exact(lam, peak)
        )

    def _spatial(self, lam: float, x: Floats) -> Floats:
        """The coordinates of the parameters that have a Jacobian."""
        first = 0.0 if self.lag is None else self.lag.axis.coordinate(lam)
        return np.array([first, 0.0 if self.filter is None else x[self._rho]])

    def _exact(self, lam: float, peak: Peak) -> float:
        r, logdet = self.reduced(peak.x)
        assert r is not None
        llf = -self.n / 2 * (np.log(2 * np.pi * self._ssr(r, lam) / self.n) + 1) - logdet / 2
        if self.lag is not None or self.filter is not None:
            covariance = self.model.errors.at(self.theta(peak.x))
            for term, value in ((self.lag, lam), (self.filter, covariance.theta.rho)):
                llf += 0.0 if term is None else term.height(value, covariance)
        return float(llf)

    def _ssr(self, r: Floats, lam: float) -> float:
        gap = 0.0 if self.lag is None else r[-2, -1] - lam * r[-2, -2]
        return float(gap**2 + r[-1, -1] ** 2)

    def confined(self, best: _Polished) -> bool:
        """Whether the peak is near an end of a range that may really be wider."""
        names = [p.name for p in self.model.errors.parameters]
        near = [
            abs(x) > 5
            for name, axis, x in zip(names, self.axes, best.peak.x, strict=True)
            if name.startswith("rho") and isinstance(axis, Interval)
        ]
        return any(near) or (self.lag is not None and abs(self.lag.axis.coordinate(best.lam)) > 5)

    def solution(self, peaks: list[_Polished]) -> Solution:
        model, best = self.model, peaks[0]
        x, lam, k = best.peak.x, best.lam, len(model.design.columns)
        r, theta = self.reduced(x)[0], self.theta(x)
        assert r is not None
        response = np.array([1.0] if self.lag is None else [-lam, 1.0])
        beta = linalg.blas.dtrsv(r[:k, :k], r[:k, k:] @ response) if k else np.empty(0)
        residuals = self.sample.combine(np.concatenate([-beta, response]))  # already demeaned
        if not _is_demeaning(model):
            residuals = model.errors.at(theta).residual(residuals)
        boundary = [
            p.name
            for p, axis, at in zip(model.errors.parameters, self.axes, x, strict=True)
            if _at_end(axis, at)
        ]
        if self.lag is not None and _at_end(self.lag.axis, self.lag.axis.coordinate(lam)):
            boundary.insert(0, "lambda")
        rivals = [p for p in peaks[1:] if p.llf < best.llf - 1e-3 and p.peak.converged]
        return Solution(
            model=model,
            sample=self.sample,
            axes=self.axes,
            beta=beta,
            lam=lam,
            theta=theta,
            sigma2=self._ssr(r, lam) / self.n,
            llf=best.llf,
            triangle=r,
            residuals=residuals,
            converged=best.peak.converged,
            boundary=tuple(boundary),
            rivals=tuple((p.llf, p.lam, self.theta(p.peak.x)) for p in rivals),
        )


def _is_demeaning(model: Model) -> bool:
    """Whether generalised least squares on the dummies is plain demeaning, whatever θ is."""
    errors = model.errors
    alike = errors.separable and not errors.spec.serial and not model.design.random
    return not errors.parameters or not model.fixed or (alike and "time" not in model.fixed.roles)


def _at_end(axis: Axis, x: float) -> bool:
    if isinstance(axis, Interval):
        # The logit flattens the likelihood there, so a search stops a little short of the end.
        return abs(x) > axis.reach - 2.0
    return min(x - axis.limits[0], axis.limits[1] - x) < 1e-7
