"""Elhorst's unconditional ML on first differences, and his mixed estimator.

The density of Δy_1, ..., Δy_T is that of the last T − 1, which is the likelihood with the unit
effects transformed away, times that of the first given them (see `initial`):

    ℓ = −(n/2) log SSR + T log|I − δW| − ½ log|M|,     SSR = ũ′ũ + T r′M⁻¹r,

where r = (I − δW)Δy_1 − Zπ − ũ_1 and ũ is the demeaned error. The static coefficients, π and σ²
are concentrated out. Autoregressive errors with the same W filter ũ and r alike.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy import linalg

from spatialpanel._core.likelihood import triangle
from spatialpanel._typing import Floats
from spatialpanel.errors import ModelError
from spatialpanel.estimators.axes import Axis, Interval, Ratio
from spatialpanel.estimators.dynamic.analytic import irregularity
from spatialpanel.estimators.dynamic.chart import Chart, Tie, invert
from spatialpanel.estimators.dynamic.initial import first_differences, first_variance
from spatialpanel.estimators.dynamic.roots import Roots, largest_root
from spatialpanel.estimators.dynamic.surface import Surface
from spatialpanel.estimators.dynamic.terms import Dynamics
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.model import Model
from spatialpanel.estimators.robust.settings import Vcov
from spatialpanel.estimators.search import climb

_STEP = 5e-4
_INSTEAD = "Use method=DynamicML('recentred') or method='gmm'."


def check_unconditional(model: Model, terms: Dynamics, lag: SpatialLag | None, vcov: Vcov) -> None:
    errors, reason = model.errors, irregularity(model, lag)
    used = lag or errors.weights
    if "unit" not in model.fixed.roles or model.design.random:
        reason = "effects other than fe(unit) and fe(unit, time)"
    elif terms.order > 1:
        reason = "more than one lag of the response"
    elif errors.spec.serial:
        raise ModelError(
            "The unconditional likelihood does not cover AR(1) errors; the default does."
        )
    elif errors.spec.spatial not in (None, "sar"):
        reason = "spatial errors other than error='sar'"
    elif lag and errors.weights and errors.weights.weights is not lag.weights:
        reason = "a separate W_error"
    elif not reason and "time" in model.fixed.roles and used and used.row_sum is None:
        reason = "time effects with a W whose rows have different sums"
    elif type(vcov) is not Vcov:
        reason = "any vcov but 'classical', because it models the variance of the first difference"
    if reason:
        raise ModelError(f"The unconditional likelihood does not cover {reason}. {_INSTEAD}")


@dataclass(frozen=True, eq=False)
class _Fit:
    height: float
    values: Floats
    sigma2: float
    triangle: Floats  #: of the static regressors, with Z partialled out


class Unconditional:
    """ℓ in x: the dynamic coefficients on the level's scale, λ, ρ and last log(1 + Tξ)."""

    def __init__(
        self, surface: Surface, terms: Dynamics, lag: SpatialLag | None, tie: Tie | None
    ) -> None:
        self._surface, self._terms, self._lag = surface, terms, lag
        self._model = model = surface.model
        size = len(surface.start)
        self._chart = Chart(np.ones(size, dtype=bool), tie)
        self._static = np.delete(np.arange(len(model.design.columns)), terms.columns)
        self._searched = np.setdiff1d(np.flatnonzero(self._chart.free), self._static)
        scale = np.ones(size)
        scale[terms.columns] = terms.lags[:, 1]
        self._roots = [] if lag is None else [Roots(lag.filters[0])]
        # The search takes steps of a fixed size, so W's scale must not matter.
        if lag is not None:
            scale[terms.columns[terms.spatial]] *= self._roots[0].top
            scale[len(model.design.columns) : surface.linear] = self._roots[0].top
        if model.errors.weights is not None:
            scale[-1] = Roots(model.errors.weights.filters[0]).top
        self._scale = scale[self._searched]
        self._centred = "time" in model.fixed.roles
        self._variance = first_variance(lag and lag.filters[0].matrix, self._centred)
        self._seen: dict[bytes, _Fit | None] = {}

    def estimate(self, first: Estimate, mixed: bool) -> Estimate:
        """Search from ``first``; if ``mixed``, keep its λ."""
        start = self._start(first.values)
        held = np.append(self._searched == self._terms.lam, False) & mixed
        # Only the limits of these axes are used: the region of stability bounds the search.
        axes: list[Axis] = [*[Interval(-1.0, 1.0)] * int((~held).sum() - 1), Ratio(1.0)]

        def placed(free: Floats) -> Floats:
            x = start.copy()
            x[~held] = free
            return x

        peak = climb(lambda free: self.height(placed(free)), axes, start[~held])
        x = placed(peak.x)
        hessian, slopes = self._derivatives(x, edge=x[-1] < 2 * _STEP)
        fit, held = self.at(x), held[: len(hessian)]
        assert fit is not None
        inner = hessian[np.ix_(~held, ~held)]
        if not peak.converged or np.linalg.eigvalsh(inner)[0] <= 0:
            raise _not_stationary()
        bread = invert(inner)
        covariance = slopes[:, ~held] @ bread @ slopes[:, ~held].T
        inverse = np.linalg.inv(fit.triangle)
        covariance[np.ix_(self._static, self._static)] += fit.sigma2 * inverse @ inverse.T
        if held.any():
            # The scores of the others are uncorrelated with any regular estimate of λ.
            moved = slopes[:, held] - slopes[:, ~held] @ bread @ hessian[np.ix_(~held, held)]
            lam = self._terms.lam
            covariance += moved @ moved.T * first.covariance[lam, lam] * self._roots[0].top ** 2
        note = (
            "The first difference is modelled as in Bhargava and Sargan, for a stationary process."
        )
        return replace(
            first,
            method="Mixed ML/bias-corrected" if mixed else "Unconditional ML",
            values=fit.values,
            covariance=covariance,
            covariance_name="classical (observed information)",
            sigma2=fit.sigma2,
            residuals=self._surface.solution(fit.values).residuals,
            llf=None,
            boundary=(),
            converged=first.converged or not mixed,
            notes=(note, *(("lambda is that of the bias-corrected estimator.",) * mixed)),
        )

    def height(self, x: Floats) -> float:
        fit = self.at(x)
        return -np.inf if fit is None else fit.height

    def at(self, x: Floats) -> _Fit | None:
        """The fit with the rest concentrated out; None where the process is not stationary."""
        if x.tobytes() not in self._seen:
            values = np.zeros(len(self._surface.start))
            values[self._searched] = x[:-1] / self._scale
            values = self._chart.complete(values)
            level = self._terms.level(values)
            usable = not self._surface.outside(values) and largest_root(level, self._roots)[0] < 1
            self._seen[x.tobytes()] = self._fit(values, np.exp(x[-1])) if usable else None
        return self._seen[x.tobytes()]

    def _fit(self, values: Floats, floor: float) -> _Fit:
        model, k, static = self._model, self._surface.linear, self._static
        periods, (Z, first) = model.design.panel.n_periods, self._first
        given = np.append(-values[:k], 1.0)
        columns = np.column_stack([Z, first[:, static], first @ given])
        if model.errors.weights is not None:
            columns -= values[-1] * (model.errors.weights.filters[0].matrix @ columns)
        columns -= self._centred * columns.mean(axis=0)
        level = self._terms.level(values)
        whitened, logdet = self._variance.whiten(level, floor, periods, columns)
        within = self._surface.reduced(values[k:])[0]
        within = np.column_stack([within[:, static], within @ given])
        start = triangle(np.asfortranarray(np.sqrt(periods) * whitened), None)[
            Z.shape[1] :, Z.shape[1] :
        ]
        r = triangle(np.asfortranarray(np.vstack([within, start])), None)
        values[static] = linalg.solve_triangular(r[:-1, :-1], r[:-1, -1]) if len(static) else 0.0
        n = model.n_effective + len(Z) - self._centred
        height = -n * np.log(abs(r[-1, -1])) - logdet / 2
        for lag, value in ((model.lag, level.delta), (model.errors.weights, values[-1])):
            if lag is not None:
                lost = np.log1p(-value * (lag.row_sum or 0.0)) if self._centred else 0.0
                height += periods * (lag.filters[0](value) - lost)
        return _Fit(float(height), values, float(r[-1, -1] ** 2 / (n - Z.shape[1])), r[:-1, :-1])

    @cached_property
    def _first(self) -> tuple[Floats, Floats]:
        """A basis of Z, and the columns that make r + Zπ with the weights of [X, Wy, y]."""
        model, sample = self._model, self._surface.peak.sample
        change, Z = first_differences(model.design, self._terms)
        lengths = np.linalg.norm(Z, axis=0)
        Z = (Z - self._centred * Z.mean(axis=0)) / np.where(lengths > 0, lengths, 1.0)
        left, singular, _ = np.linalg.svd(Z, full_matrices=False)
        if 2 * (rank := int((singular > 1e-9).sum())) > len(Z):
            raise ModelError(
                f"The unconditional likelihood is for short panels: it predicts the first "
                f"difference of {len(Z):,} units from every period's regressors, here {rank:,} or "
                "more. Use the default method."
            )
        first = -sample.values[: len(Z)] @ sample.basis
        first[:, -1] += change
        if model.lag is not None:
            first[:, -2] += model.lag.filters[0].matrix @ change
        return left[:, :rank], first

    def _start(self, values: Floats) -> Floats:
        """The given estimates, with the dynamics shrunk until they are well inside the region."""
        x = np.append(values[self._searched] * self._scale, 0.5)
        dynamic = np.append(np.isin(self._searched, self._terms.columns), False)
        spatial = np.isin(self._searched, self._terms.columns[self._terms.spatial])
        # The coefficients at which the level has no memory.
        calm = self._terms.response[1] * np.where(spatial, -values[self._terms.lam or 0], 1.0)
        calm[spatial] *= self._roots[0].top * (self._terms.lam is not None) if self._roots else 0.0
        calm = np.append(calm, 0.0)
        for _ in range(60):
            if self.at(np.where(dynamic, calm + 1.03 * (x - calm), x)) and self.at(x):
                return x
            x = np.where(dynamic, calm + 0.95 * (x - calm), x)
        raise _not_stationary()

    def _derivatives(self, x: Floats, edge: bool) -> tuple[Floats, Floats]:
        """Minus the Hessian, and ∂values/∂x; without ξ if that is at the ``edge`` of zero."""
        steps = _STEP * np.eye(len(x))[: len(x) - edge]

        def fit(step: Floats) -> _Fit:
            if (found := self.at(x + step)) is None:
                raise _not_stationary()
            return found

        def bend(step: Floats) -> float:
            return (2 * fit(0 * step).height - fit(step).height - fit(-step).height) / _STEP**2

        hessian = np.diag([bend(step) for step in steps])
        for i, j in combinations(range(len(steps)), 2):
            cross = (bend(steps[i] + steps[j]) - hessian[i, i] - hessian[j, j]) / 2
            hessian[i, j] = hessian[j, i] = cross
        slopes = [(fit(step).values - fit(-step).values) / (2 * _STEP) for step in steps]
        return hessian, np.column_stack(slopes)


def _not_stationary() -> ModelError:
    return ModelError(
        f"The unconditional likelihood has no peak where the process is stationary. {_INSTEAD}"
    )
