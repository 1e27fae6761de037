"""The expected information of a `Family`, and the robust variance of its scores.

Each parameter p of λ, θ and κ may change B, Ω and Xβ. With G_p = B_p A⁻¹, it changes the mean of
Ay by h_p = G_p(Xβ + Dα) + X_pβ and its covariance by S_p = G_pΩ + ΩG_p′ + Ω_p. The scores have
the variance h_p′Πh_q/σ² + ½ tr(ΠS_pΠS_q), with Ω⁻¹ for Π in the traces under
``correction="none"``. Centred scores are no likelihood's: minus their expected derivative has the
further term tr(ΠG_p P(G_qΩ + Ω_q)), with P = I − ΩΠ, and their covariance is a sandwich.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from spatialpanel._typing import Booleans, Floats
from spatialpanel.estimators.information import Information
from spatialpanel.estimators.lag import SpatialLag
from spatialpanel.estimators.lags.filter import combine
from spatialpanel.estimators.lags.search import Solution
from spatialpanel.estimators.mixed import Mixed
from spatialpanel.estimators.probes import is_exact, probe_count, signed_probes
from spatialpanel.estimators.probing import row_colours
from spatialpanel.estimators.robust.meat import MOST_PROBES, meat
from spatialpanel.estimators.robust.sandwich import quadratic_forms
from spatialpanel.estimators.robust.settings import Dependence
from spatialpanel.estimators.robust.whiten import Whitener
from spatialpanel.estimators.sample import stack
from spatialpanel.estimators.strata import Covariance
from spatialpanel.estimators.traces import neighbours

#: The numbers in the probes that are worked on at one time.
_BATCH = 2_000_000


@dataclass(frozen=True, eq=False)
class Change:
    """The derivatives in one parameter; None for zero."""

    lag: SpatialLag | None = None  #: B_p
    omega: tuple[Covariance, Covariance, float] | None = None  #: Ω a step up and down; the width
    trend: Floats | None = None  #: X_pβ


@dataclass(frozen=True, eq=False)
class View:
    """The operators on the rows of one stratum, or with None on all rows."""

    solution: Solution
    covariance: Covariance
    stratum: int | None = None

    def _of(self, covariance: Covariance) -> Covariance | Mixed:
        return covariance if self.stratum is None else covariance.strata[self.stratum].model

    def _lag(self, lag: SpatialLag | None) -> SpatialLag:
        assert lag is not None
        return lag if self.stratum is None else lag.period

    @property
    def omega(self) -> Covariance | Mixed:
        return self._of(self.covariance)

    def precision(self, values: Floats) -> Floats:
        return (self.omega.project if self.solution.model.restricted else self.omega.solve)(values)

    def spread(self, values: Floats, transpose: bool = False) -> Floats:
        """A⁻¹ values."""
        lag = self.solution.model.lag
        return values if lag is None else self._lag(lag).solve(1.0, values, transpose)

    def backward(self, change: Change, values: Floats) -> Floats:
        """G_p′ values."""
        return self.spread(self._lag(change.lag).lag(values, transpose=True), transpose=True)

    def slopes(self, changes: list[Change], values: Floats) -> tuple[list[Floats], list[Floats]]:
        """(G_pΩ + Ω_p) values and S_p values, for each parameter and then log σ²."""
        own = self.omega.apply(values)
        reached, halves, wholes = self.spread(own), [], []
        for change in changes:
            half = np.zeros_like(own)
            if change.omega is not None:
                above, below, width = change.omega
                half += (self._of(above).apply(values) - self._of(below).apply(values)) / width
            whole = half
            if change.lag is not None:
                half += self._lag(change.lag).lag(reached)
                whole = half + self.omega.apply(self.backward(change, values))
            halves.append(half)
            wholes.append(whole)
        return [*halves, own], [*wholes, own]


class Scores:
    """Those of β, λ, θ, κ and log σ², in the form that ``Information`` describes."""

    def __init__(self, solution: Solution) -> None:
        self._solution, self._model = solution, solution.model
        self._all = View(solution, self._model.errors.at(solution.family.split(solution.values)[1]))
        self._changes = [self._change(j) for j in range(len(solution.values))]
        k = len(solution.beta)
        self._inverse = (
            linalg.solve_triangular(solution.triangle[:k, :k], np.eye(k)) if k else np.eye(0)
        )
        self._linear, self._slopes = self._instruments()

    def _change(self, j: int) -> Change:
        solution, model, family = self._solution, self._model, self._solution.family
        if j < len(family.lags):
            return Change(SpatialLag.build(family.matrices(model.design)[j]))
        *ends, width = neighbours(solution.values, j, solution.axes[j])
        (lam, theta_up, up), (_, theta_down, down) = map(family.split, ends)
        if (up == down).all():
            return Change(omega=(model.errors.at(theta_up), model.errors.at(theta_down), width))
        above, below = family.at(up), family.at(down)
        change = Change(trend=(above.design.X - below.design.X) @ solution.beta / width)
        if above.errors is not below.errors:
            pair = above.errors.at(theta_up), below.errors.at(theta_up)
            change = replace(change, omega=(*pair, width))
        if family.lag_state(up) != family.lag_state(down):
            matrices = family.matrices(above.design) + family.matrices(below.design)
            slope = combine(matrices, np.append(lam, -lam) / width)
            change = replace(change, lag=SpatialLag.build(slope))
        return change

    def _instruments(self) -> tuple[Floats, Floats]:
        """X R⁻¹ beside each h_p less its fit on X; and the coefficients of those fits."""
        solution, model = self._solution, self._model
        mean = model.design.y - self._all.spread(solution.residuals)
        h = np.zeros((len(mean), len(self._changes)), order="F")
        for column, change in zip(h.T, self._changes, strict=True):
            column += 0.0 if change.lag is None else change.lag.lag(mean)
            column += 0.0 if change.trend is None else change.trend
        model.fixed.demean(h)
        basis = solution.sample.combine(self._inverse)
        fits = basis.T @ self._all.covariance.project(h)
        return stack([basis, h - basis @ fits]), self._inverse @ fits

    def _traces(self) -> tuple[Floats, Floats]:
        """The quadratic parts' variance, and what the Hessian has beyond it."""
        model, covariance = self._model, self._all.covariance
        views, across = [(1, self._all)], bool(model.fixed or model.design.random)
        by_stratum = model.errors.separable and not model.errors.spec.serial
        if by_stratum:
            views = [
                (stratum.copies, replace(self._all, stratum=index))
                for index, stratum in enumerate(covariance.strata)
                if stratum in covariance.kept(model.restricted)
            ]
        colours = row_colours(model, across or model.errors.spec.serial, strata=by_stratum)
        z, total = signed_probes(colours, model.seed), np.zeros((2, *(len(self._changes) + 1,) * 2))
        for part in np.array_split(z, min(1 + z.size // _BATCH, z.shape[1]), axis=1):
            total += sum(copies * self._probed(view, part) for copies, view in views)
        return (total[0] + total[0].T) / 2, total[1]

    def _probed(self, view: View, z: Floats) -> Floats:
        projected = view.precision(z)
        halves, wholes = view.slopes(self._changes, z)
        left = np.array([v.ravel("F") for v in view.slopes(self._changes, projected)[1]])
        variance = left @ np.array([view.precision(v).ravel("F") for v in wholes]).T / 2
        gap = np.zeros_like(variance)
        if self._model.restricted and self._model.lag is not None:
            soaked = np.array([(v - view.omega.residual(v)).ravel("F") for v in halves])
            for row, change in zip(gap, self._changes, strict=False):
                if change.lag is not None:
                    row += soaked @ view.backward(change, projected).ravel("F")
        return np.array([variance, gap])

    def information(self) -> Information:
        solution, k = self._solution, len(self._solution.beta)
        variance, gap = self._traces()
        h = self._linear[:, k:]
        variance[:-1, :-1] += h.T @ self._all.covariance.project(h) / solution.sigma2
        pairs = zip(solution.axes, solution.values, strict=True)
        stretch = np.array([*(axis.slope(axis.coordinate(value)) for axis, value in pairs), 1.0])
        bread, known = _invert(variance + gap, stretch)
        influence = linalg.block_diag(solution.sigma2 * self._inverse, bread)
        influence[:k, k:] = -self._slopes @ bread[:-1]
        full = linalg.block_diag(np.eye(k) / solution.sigma2, variance)
        return Information(influence[:-1], full, None, np.append(np.ones(k, bool), known[:-1]))

    def robust(self, dependence: Dependence) -> Floats:
        """The scores' variance under a kernel, as in ``robust.sandwich``."""
        model, covariance = self._model, self._all.covariance
        whiten, sigma = Whitener(covariance), np.sqrt(self._solution.sigma2)
        errors = whiten(self._solution.residuals) / sigma

        def derivative(change: Change, values: Floats) -> Floats:
            return self._all.slopes([change], values)[1][0]

        forms = quadratic_forms(model, whiten, [partial(derivative, c) for c in self._changes])
        rows = len(errors)
        count = rows if is_exact(rows, rows) else min(probe_count(rows), MOST_PROBES)
        z = signed_probes(row_colours(model, True, strata=False, count=count), model.seed)
        # The residuals are Qε for a projector Q, so ε_i (Mε)_i has the mean (MQ)_ii.
        kept = whiten(covariance.residual(covariance.apply(whiten.transposed(z))))
        linear = whiten(covariance.residual(self._linear)) * errors[:, None] / sigma
        scores = stack([linear, np.zeros(rows)])
        for column, M in zip(scores.T[-len(forms) :], forms, strict=True):
            column += (errors * M(errors[:, None])[:, 0] - (z * M(kept)).sum(axis=1)) / 2
        return meat(model, dependence, scores - scores.mean(axis=0), errors, forms)


def _invert(hessian: Floats, stretch: Floats) -> tuple[Floats, Booleans]:
    """The inverse on the parameters that are identified, and which those are. ``stretch`` is
    the size of a step that should matter in each."""
    known = hessian.diagonal() * stretch**2 > 1e-13
    scale = np.where(known, hessian.diagonal(), np.inf) ** -0.5
    scales = np.outer(scale, scale)
    left, values, right = np.linalg.svd(hessian * scales)
    flat = values <= 1e-10
    known &= np.abs(right[flat]).max(axis=0, initial=0.0) < 1e-3
    return (right.T / np.where(flat, np.inf, values)) @ left.T * scales * known[:, None], known
